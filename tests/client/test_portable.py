import subprocess
import sys
from pathlib import Path


def test_the_client_needs_neither_posix_nor_the_native_backends(chain):
    script = Path(__file__).with_name("without_posix.py")
    command = [sys.executable, "-W", "error::RuntimeWarning", script, chain.home]
    ended = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (ended.returncode, ended.stderr) == (0, "")
    assert ended.stdout.startswith("ok:")
