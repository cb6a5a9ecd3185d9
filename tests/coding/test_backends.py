import sys
from random import Random

import pytest

from bbext_chain.coding import erasure
from bbext_chain.coding.cauchy_reference import ReferenceCauchy


@pytest.mark.parametrize(("n", "k"), [(2, 1), (4, 3), (7, 5), (16, 6), (64, 43), (256, 171)])
def test_python_gives_the_bytes_of_pyeclib(n, k, seed):
    native = pytest.importorskip("bbext_chain.coding.cauchy_native").NativeCauchy(n, k)
    random, reference = Random(seed), ReferenceCauchy(n, k)
    for size in (1, 33):
        data = random.randbytes(size * k)
        assert reference.encode(data) == native.encode(data)
        shards = {index: random.randbytes(size) for index in random.sample(range(n), k)}
        assert reference.decode(shards) == native.decode(shards)


@pytest.mark.parametrize("lack", ["pyeclib", "ISA-L"])
def test_python_is_the_fallback_with_a_warning(monkeypatch, lack):
    monkeypatch.delitem(sys.modules, "bbext_chain.coding.cauchy_native", raising=False)
    if lack == "pyeclib":
        monkeypatch.setitem(sys.modules, "pyeclib.ec_iface", None)
    else:
        interface = pytest.importorskip("pyeclib.ec_iface")
        monkeypatch.setattr(interface, "check_backend_available", lambda _: False)
    monkeypatch.setattr(erasure, "default_cauchy", erasure.default_cauchy.__wrapped__)
    with pytest.warns(RuntimeWarning, match=f"{lack}.* runs in Python"):
        code = erasure.ErasureCode(4, 3)
    value = Random(0).randbytes(2**18)
    assert code.decode(dict(list(enumerate(code.encode(value)))[1:])) == value
