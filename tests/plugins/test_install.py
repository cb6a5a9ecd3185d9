"""`install()` on packages laid out like the hosts, and what importing the plugin loads."""

import asyncio
import logging
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import gevent
import pytest

import bbext_honeybadger
from bbext_honeybadger import Broadcasts, aio, install
from tests.plugins import forks
from tests.plugins.forks import DUMBO, HONEYBADGER, MPC, PLAIN, PROVABLE, at

lay_out = forks.lay_out

FAST_PATH = "rbcbdtbft.core.rbcfastpath"
FORKED_FAST_PATH = "rbcmulebft.core.rbcfastpath"
SOURCES = {
    HONEYBADGER: forks.plain() + "def encode(): return 'theirs'",
    "honeybadgerbft.core.honeybadger": f"from {HONEYBADGER} import {PLAIN}",
    DUMBO: forks.provable(),
    "dumbobft.core.dumbo": f"from {DUMBO} import {PROVABLE}",
    FAST_PATH: f"from {DUMBO} import {PROVABLE}",
    MPC: forks.aio(),
    "bystander": f"def {PLAIN}(): return 'untouched'",
}


@pytest.fixture
def with_keys():
    pytest.importorskip("coincurve")


def alone(function):
    return function("sid", 0, 1, 0, 0, lambda: b"value", None, None)


def test_the_function_is_swapped_wherever_it_is_or_will_be_imported(lay_out, with_keys, caplog):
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
    assert not caplog.messages


def test_a_function_imported_under_another_name_is_swapped_too(lay_out):
    lay_out({HONEYBADGER: forks.plain(), "user": f"from {HONEYBADGER} import {PLAIN} as rbc"})
    theirs = at("user", "rbc")
    assert install()["user.rbc"] is theirs
    assert at("user", "rbc") == bbext_honeybadger.reliablebroadcast


def test_other_settings_replace_the_first_and_no_fast_path_lingers(lay_out, with_keys):
    lay_out(SOURCES | {FORKED_FAST_PATH: SOURCES[FAST_PATH]})
    default = bbext_honeybadger.provablereliablebroadcast
    install()
    import_module("dumbobft.core.dumbo")
    other = Broadcasts(patience=7, linger=9)
    assert other.install()[f"{DUMBO}.{PROVABLE}"] == default
    assert at("dumbobft.core.dumbo", PROVABLE) == other.provablereliablebroadcast
    assert bbext_honeybadger.provablereliablebroadcast is default
    for path in FAST_PATH, FORKED_FAST_PATH:
        fast = at(path, PROVABLE).__self__
        assert (fast._patience, fast._linger, other._linger) == (7, 0, 9)


def test_a_fast_path_with_a_broadcast_of_its_own_keeps_it(lay_out, with_keys):
    lay_out({DUMBO: forks.provable(), FAST_PATH: forks.provable()})
    installed = install()
    assert list(installed) == [f"{DUMBO}.{PROVABLE}"]
    assert list(installed.left) == [f"{FAST_PATH}.{PROVABLE}"]


def test_the_programs_own_tasks_do_not_start_before_the_swap(lay_out):
    lay_out({HONEYBADGER: forks.plain(), MPC: forks.aio()})

    async def main():
        early = gevent.spawn(at, HONEYBADGER, PLAIN)
        assert len(install()) == 2
        assert early.get() == bbext_honeybadger.reliablebroadcast

    asyncio.run(main())


def test_no_host_is_an_error_with_the_way_out():
    with pytest.raises(ImportError, match=r"no host can be imported: put a checkout .* PYTHONPATH"):
        install()


@pytest.mark.parametrize(
    "source", ["import a_missing_library", "try: import a_missing_library\nexcept: exit(-1)"]
)
def test_a_host_that_does_not_load_is_named_with_the_cause(lay_out, caplog, source):
    lay_out({DUMBO: f"from sys import exit\n{source}"})
    with pytest.raises(ImportError, match=f"{DUMBO} does not load.*a_missing_library"):
        install()
    lay_out({MPC: SOURCES[MPC]})
    assert list(install()) == [f"{MPC}.{PLAIN}"]
    assert f"{DUMBO} does not load" in caplog.text


OTHERS = {
    "dumbong.core.nwabc": """if True:
        raise SystemExit('this must not be imported')
def nwatomicbroadcast(sid, leader, input, send): ...
def broadcast_receiver(recv): ...
def agreement(leader, send): ...""",
    "vss.qrbc": "async def qrbc(leader, send): ...",
    "vss.old": "print 'leader'",
}


def test_the_hosts_other_broadcasts_are_named(lay_out, caplog):
    silencing = "import logging\nlogging.getLogger('bbext_honeybadger').disabled = True\n"
    lay_out({HONEYBADGER: silencing + forks.plain(), **OTHERS})
    others = ["dumbong.core.nwabc.nwatomicbroadcast", "vss.qrbc.qrbc"]
    assert list(install().left) == others
    said = f"left the host's other broadcasts as they are: {', '.join(others)}"
    assert caplog.record_tuples == [("bbext_honeybadger", logging.WARNING, said)]


def test_of_an_installed_host_only_its_own_package_is_read(lay_out, tmp_path, monkeypatch):
    sources = {HONEYBADGER: forks.plain(), "honeybadgerbft.qrbc": OTHERS["vss.qrbc"], **OTHERS}
    lay_out({f"site-packages.{module}": source for module, source in sources.items()})
    monkeypatch.syspath_prepend(tmp_path / "site-packages")
    assert list(install().left) == ["honeybadgerbft.qrbc.qrbc"]


def test_calls_are_counted_from_the_swap(lay_out):
    lay_out({HONEYBADGER: forks.plain(), MPC: forks.aio()})
    alone(bbext_honeybadger.reliablebroadcast)
    installed = install()
    assert installed.calls == {f"{HONEYBADGER}.{PLAIN}": 0, f"{MPC}.{PLAIN}": 0}
    alone(at(HONEYBADGER, PLAIN))
    alone(at(HONEYBADGER, PLAIN))
    asyncio.run(at(MPC, PLAIN)("sid", 0, 1, 0, 0, b"value", None, None))
    assert installed.calls == {f"{HONEYBADGER}.{PLAIN}": 2, f"{MPC}.{PLAIN}": 1}


def test_a_host_that_patches_threads_and_never_calls_is_noticed_at_exit(lay_out, tmp_path):
    lay_out({HONEYBADGER: "from gevent import monkey\nmonkey.patch_all()\n" + forks.plain()})
    script = f"""if True:
        import sys
        sys.path.append({str(tmp_path)!r})
        import bbext_honeybadger
        bbext_honeybadger._trial.SECONDS = 1000
        bbext_honeybadger.install()
    """
    said = f"install() had no effect in this process: the host never called {HONEYBADGER}.{PLAIN}"
    assert python("-c", script).stderr.splitlines() == [said]


def test_nothing_is_said_at_exit_once_the_host_has_called(lay_out, caplog):
    lay_out({HONEYBADGER: forks.plain(), MPC: forks.aio()})
    install()
    alone(at(HONEYBADGER, PLAIN))
    bbext_honeybadger._install._warn_if_never_called()
    assert not caplog.messages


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
