"""Uses the client and each of its commands with none of what Windows lacks.

    python without_posix.py HOME

HOME is the client's folder of a running chain.
"""

import asyncio
import json
import os
import signal
import socket
import sys
import tempfile
from pathlib import Path

MODULES = ("pyeclib", "zksnake", "fcntl", "resource", "pwd", "grp", "termios", "tty", "pty")
CALLS = {
    os: "fork register_at_fork getuid geteuid fchmod chown pread pwrite writev fdatasync setsid "
    "killpg sched_getaffinity statvfs uname O_DIRECTORY O_CLOEXEC O_NOFOLLOW O_NONBLOCK",
    signal: "SIGHUP SIGKILL SIGPIPE SIGSTOP SIGCONT SIGALRM alarm setitimer",
    socket: "TCP_CONGESTION TCP_INFO TCP_NOTSENT_LOWAT TCP_USER_TIMEOUT SO_REUSEPORT",
}


def use_commands(home, files):
    from typer.testing import CliRunner

    from bbext_tools.cli import app

    def bbext(*arguments):
        words, environment = list(map(str, arguments)), {"BBEXT_HOME": home}
        ended = CliRunner().invoke(app, words, env=environment, catch_exceptions=False)
        assert ended.exit_code == 0, f"{arguments}: {ended.output}"
        return ended.stdout

    key = files / "own.key"
    public = bbext("keygen", key).strip()
    bbext("grant", public)
    put = json.loads(bbext("put", "portable/value", "hello", "--key", key, "--json"))
    bbext("revoke", public)
    assert bbext("get", "portable/value") == "hello"
    (files / "rows.csv").write_text("id,name\nportable/row,Ann\n")
    bbext("submit", files / "rows.csv", "--key-field", "id")
    assert bbext("keys", "portable/").split() == ["portable/row", "portable/value"]
    assert put["id"] in bbext("history", "portable/value", "--json")
    assert put["id"] in bbext("tx", put["id"])
    assert put["id"] in bbext("block", put["height"], "--json")
    assert bbext("query", "portable/value") == "hello"
    assert json.loads(bbext("status", "--json"))["app"] == "kv"
    (files / "receipt.json").write_text(bbext("receipt", put["id"]))
    bbext("verify", files / "receipt.json")


async def use_python(home):
    from bbext_client import AsyncClient

    async with AsyncClient(home) as client:
        receipt = await client.put("portable/value", "again")
        async for block in client.follow(receipt.height):
            assert block.hash == receipt.block_hash
            break


def main(home):
    # httpx imports trio, which chooses its calls by the system's name, and that is still Linux.
    import trio  # noqa: F401

    sys.modules.update(dict.fromkeys(MODULES))
    for module, names in CALLS.items():
        for name in names.split():
            vars(module).pop(name, None)
    with tempfile.TemporaryDirectory() as files:
        use_commands(home, Path(files))
    asyncio.run(use_python(home))
    assert not {"bbext_node", "bbext_storage"} & sys.modules.keys()
    print("ok: the client needs neither POSIX nor the native backends")


main(sys.argv[1])
