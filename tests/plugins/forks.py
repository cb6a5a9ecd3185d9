"""Sources of stand-in hosts. Their leader just sends its value to all; only the contract varies."""

import sys
from importlib import import_module, invalidate_caches

import pytest

from bbext_honeybadger import _install

PLAIN, PROVABLE = "reliablebroadcast", "provablereliablebroadcast"
HONEYBADGER = f"honeybadgerbft.core.{PLAIN}"
DUMBO = f"dumbobft.core.{PROVABLE}"
MPC = f"honeybadgermpc.broadcast.{PLAIN}"
ADKG = "adkg.broadcast.optqrbc"

USUAL = "sid, pid, N, f, leader, input, receive, send"
TEXT_AS_BYTES = "m.encode() if isinstance(m, str) else m + b''"


def plain(parameters=USUAL, first="pass", sent=TEXT_AS_BYTES, returned="m"):
    return f"""
def {PLAIN}({parameters}):
    {first}
    if pid == leader:
        m = input()
        send(-1, {sent})
    m = receive()[1]
    return {returned}
"""


def provable(signed="(sid, b'root')", returned="m, (sid, b'root', signatures[: N - f])"):
    return f"""
import pickle
from hashlib import sha256

def {PROVABLE}(sid, pid, N, f, PK2s, SK2, leader, input, receive, send, logger=None):
    if pid == leader:
        m = input()
        send(-1, {TEXT_AS_BYTES})
    m = receive()[1]
    send(-1, SK2.sign(sha256(sha256(pickle.dumps({signed})).digest()).digest()))
    signatures = tuple(receive() for _ in range(N))
    return {returned}
"""


def aio(more=", client_mode=False", value="input", returned="m"):
    return f"""
async def {PLAIN}(sid, pid, n, f, leader, input, receive, send{more}):
    if pid == leader:
        m = {value}
        send(-1, {TEXT_AS_BYTES})
    m = (await receive())[1]
    return {returned}
"""


def validated(check="await predicate(m)"):
    return f"""
async def optqrbc(sid, pid, n, f, leader, predicate, input, output, send, receive):
    if pid == leader:
        assert isinstance(input, (str, bytes))
        send(-1, input)
    m = (await receive())[1]
    if {check}:
        output(m)
    await receive()
"""


@pytest.fixture
def lay_out(tmp_path, monkeypatch):
    packages = {"honeybadgerbft"}

    def lay_out(sources):
        for module, source in sources.items():
            packages.add(module.partition(".")[0])
            path = tmp_path.joinpath(*module.split(".")).with_suffix(".py")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(source)
        invalidate_caches()

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(_install, "_latest", _install._latest)
    yield lay_out
    for module in [name for name in sys.modules if name.partition(".")[0] in packages]:
        del sys.modules[module]


def at(module, name):
    return getattr(import_module(module), name)
