"""Runs the commands of the manual, page by page: `python -m tests.guides.run [PAGE ...]`.

Each page starts in a fresh copy of the checkout, in namespaces of its own. There the default ports
are free, nothing outside can be reached, and a.example to h.example are this machine. Where the
system allows no namespaces, the ports must be free, and pages that name those hosts are left out.
`steps.py` lists the comments with which a page steers its run.
"""

import argparse
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.guides.reader import Reader
from tests.guides.steps import GuideError, Step, read_steps

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
_HOSTS = {f"{name}.example": f"192.0.2.{number}" for number, name in enumerate("abcdefgh", 1)}
_UNSHARE = ["unshare", "--map-root-user", "--net", "--pid", "--kill-child", "--mount-proc"]
_DEFAULT_PORTS = [*range(7700, 7716), *range(26656, 26700)]


class LeftOut(Exception):
    pass


def _copy_checkout(folder: Path) -> None:
    listing = ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"]
    for name in subprocess.check_output(listing, cwd=ROOT, text=True).split("\0"):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(ROOT / name, folder / name)
    # `make run` then finds its environment installed.
    (folder / ".venv").mkdir()
    (folder / ".venv/bin").symlink_to(Path(sys.executable).parent)
    (folder / ".venv/with-test").touch()
    for built in ("interop/bin", "interop/node_modules"):
        if (ROOT / built).exists():
            (folder / built).symlink_to(ROOT / built)


def _environment(home: Path) -> dict[str, str]:
    # Last, since CometBFT's test application is called `node` too.
    path = [str(Path(sys.executable).parent), os.environ["PATH"], str(ROOT / "interop/bin")]
    return {"PATH": ":".join(path), "HOME": str(home), "LANG": "C.UTF-8", "PYTHONUNBUFFERED": "1"}


def _make_network(scratch: Path) -> None:
    commands = ["link set lo up", *(f"address add {ip}/32 dev lo" for ip in _HOSTS.values())]
    ip = shutil.which("ip") or "/usr/sbin/ip"
    subprocess.run([ip, "-batch", "-"], input="\n".join(commands), text=True, check=True)
    hosts = {"localhost": "127.0.0.1", **_HOSTS}
    (scratch / "hosts").write_text("".join(f"{ip} {name}\n" for name, ip in hosts.items()))
    subprocess.run(["mount", "--bind", scratch / "hosts", "/etc/hosts"], check=True)


def _check_shared_network(steps: list[Step]) -> None:
    if any(re.search(r"\b[a-h]\.example\b", step.text) for step in steps):
        raise LeftOut("its hosts need a network namespace")
    for port in _DEFAULT_PORTS:
        try:
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            raise GuideError(1, f"port {port} is in use, and there are no namespaces") from None


def _follow(page: Path, options: argparse.Namespace) -> str:
    steps = read_steps(page.read_text())
    if not steps:
        return "has no commands"
    with tempfile.TemporaryDirectory(prefix="bbext-guide-") as name:
        scratch = Path(name)
        if options.in_namespaces:
            _make_network(scratch)
        else:
            _check_shared_network(steps)
        _copy_checkout(scratch / "bbext-chain")
        environment = _environment(scratch)
        with Reader(scratch / "bbext-chain", scratch, environment, options.patience) as reader:
            for step in steps:
                if step.kind != "needs":
                    output = reader.take(step)
                    if options.verbose:
                        print(f"--- line {step.line}\n{step.text}\n{output}", flush=True)
                elif not shutil.which(step.text, path=environment["PATH"]):
                    raise LeftOut(f"from line {step.line} on, it needs {step.text}")
    return "ok"


def _passes(page: Path, options: argparse.Namespace) -> bool:
    try:
        print(f"{page.name}: {_follow(page, options)}", flush=True)
    except LeftOut as reason:
        print(f"{page.name}: LEFT OUT: {reason}", flush=True)
        return not options.strict
    except GuideError as error:
        print(f"{page.name}: FAILED at {error}", flush=True)
        return False
    return True


def _passes_in_namespaces(page: Path, options: argparse.Namespace) -> bool:
    flags = [f"--{name}" for name in ("verbose", "strict") if getattr(options, name)]
    flags += ["--in-namespaces", f"--patience={options.patience}"]
    command = [*_UNSHARE, sys.executable, "-m", __spec__.name, *flags, page.resolve()]
    return subprocess.run(command, cwd=ROOT, check=False).returncode == 0


def _has_namespaces() -> bool:
    if shutil.which("unshare") is None:
        return False
    return subprocess.run([*_UNSHARE, "true"], capture_output=True, check=False).returncode == 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, default=PAGES)
    parser.add_argument("-v", "--verbose", action="store_true", help="show each step's output")
    parser.add_argument("--strict", action="store_true", help="fail if anything is left out")
    parser.add_argument("--patience", type=float, default=180, help="seconds for one step")
    parser.add_argument("--in-namespaces", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    direct = options.in_namespaces or not _has_namespaces()
    passes = _passes if direct else _passes_in_namespaces
    return sum(not passes(page, options) for page in options.pages)


if __name__ == "__main__":
    sys.exit(main())
