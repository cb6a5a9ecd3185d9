"""`install()` on packages laid out like the hosts, and what importing the plugin loads."""

import subprocess
import sys
from importlib import import_module, invalidate_caches
from pathlib import Path

import pytest

import bbext_honeybadger
from bbext_honeybadger import Broadcasts, aio, install

PLAIN, PROVABLE = "reliablebroadcast", "provablereliablebroadcast"
HONEYBADGER = f"honeybadgerbft.core.{PLAIN}"
DUMBO = f"dumbobft.core.{PROVABLE}"
MPC = f"honeybadgermpc.broadcast.{PLAIN}"
FAST_PATH = "rbcbdtbft.core.rbcfastpath"
SOURCES = {
    HONEYBADGER: f"def {PLAIN}(): ...\ndef encode(): return 'theirs'",
    "honeybadgerbft.core.honeybadger": f"from {HONEYBADGER} import {PLAIN}",
    DUMBO: f"def {PROVABLE}(): ...",
    "dumbobft.core.dumbo": f"from {DUMBO} import {PROVABLE}",
    FAST_PATH: f"from {DUMBO} import {PROVABLE}",
    MPC: f"async def {PLAIN}(): ...",
    "bystander": f"def {PLAIN}(): return 'untouched'",
}


@pytest.fixture
def lay_out(tmp_path, monkeypatch):
    def lay_out(sources):
        for module, source in sources.items():
            path = tmp_path.joinpath(*module.split(".")).with_suffix(".py")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(source)
        invalidate_caches()

    monkeypatch.syspath_prepend(tmp_path)
    yield lay_out
    packages = {module.partition(".")[0] for module in SOURCES}
    for module in [name for name in sys.modules if name.partition(".")[0] in packages]:
        del sys.modules[module]


def at(module, name):
    return getattr(import_module(module), name)


def test_the_function_is_swapped_wherever_it_is_or_will_be_imported(lay_out):
    lay_out(SOURCES)
    theirs, bystander = at("honeybadgerbft.core.honeybadger", PLAIN), import_module("bystander")
    provable, mpc = at(DUMBO, PROVABLE), at(MPC, PLAIN)
    assert install() == {
        f"{HONEYBADGER}.{PLAIN}": theirs,
        f"honeybadgerbft.core.honeybadger.{PLAIN}": theirs,
        f"{DUMBO}.{PROVABLE}": provable,
        f"{FAST_PATH}.{PROVABLE}": provable,
        f"{MPC}.{PLAIN}": mpc,
    }
    assert at("honeybadgerbft.core.honeybadger", PLAIN) == bbext_honeybadger.reliablebroadcast
    assert at("dumbobft.core.dumbo", PROVABLE) == bbext_honeybadger.provablereliablebroadcast
    assert at(MPC, PLAIN) == aio.reliablebroadcast
    assert at(HONEYBADGER, "encode")() == "theirs"
    assert bystander.reliablebroadcast() == "untouched"


def test_other_settings_replace_the_first_and_the_fast_path_never_lingers(lay_out):
    lay_out(SOURCES)
    default = bbext_honeybadger.provablereliablebroadcast
    install()
    import_module("dumbobft.core.dumbo")
    other = Broadcasts(patience=7, linger=9)
    other.install()
    assert at("dumbobft.core.dumbo", PROVABLE) == other.provablereliablebroadcast
    assert bbext_honeybadger.provablereliablebroadcast is default
    fast = at(FAST_PATH, PROVABLE).__self__
    assert (fast._patience, fast._linger, other._linger) == (7, 0, 9)


def test_no_host_is_an_error_with_the_way_out():
    with pytest.raises(ImportError, match=r"no host can be imported: put a checkout .* PYTHONPATH"):
        install()


def test_a_host_that_does_not_load_is_named_with_the_cause(lay_out, caplog):
    lay_out({DUMBO: "import a_missing_library"})
    with pytest.raises(ImportError, match=f"{DUMBO} does not load.*a_missing_library"):
        install()
    lay_out({MPC: SOURCES[MPC]})
    assert list(install()) == [f"{MPC}.{PLAIN}"]
    assert f"{DUMBO} does not load" in caplog.text


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, timeout=120)


def test_importing_needs_no_extra_and_loads_nothing_of_the_node():
    script = """if True:
        import sys
        sys.modules["gevent"] = sys.modules["coincurve"] = None
        import bbext_honeybadger
        print(*{name.partition(".")[0] for name in sys.modules})
        bbext_honeybadger.reliablebroadcast("sid", 0, 1, 0, 0, None, None, None)
    """
    done = python("-c", script)
    loaded = set(done.stdout.split())
    assert "bbext_chain" in loaded
    assert not loaded & {"bbext_node", "bbext_storage", "bbext_client", "sqlalchemy", "trio"}
    assert "pip install bbext-chain[gevent]" in done.stderr.splitlines()[-1]


@pytest.mark.parametrize(
    ("example", "text"),
    [("gevent", "sent 1.00 times the least possible"), ("trio", "party 2 delivered 3 values")],
)
def test_the_examples_run(example, text):
    done = python(Path(__file__).parents[2] / "examples" / f"honeybadger_{example}.py")
    assert (done.returncode, done.stderr) == (0, "")
    assert text in done.stdout
