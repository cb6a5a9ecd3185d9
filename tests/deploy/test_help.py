import subprocess
import sys

HEAVY = {
    *("trio", "starlette", "h11", "httpx", "sqlalchemy", "prometheus_client", "bbext_storage"),
    *("cryptography", "nacl", "py_ecc", "zksnake", "pyeclib", "blake3"),
}


def test_help_loads_neither_the_server_nor_the_cryptography():
    command = [sys.executable, "-X", "importtime", "-m", "bbext_node", "--help"]
    ended = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip().split(".")[0] for line in ended.stderr.splitlines()}
    assert "devnet" in ended.stdout
    assert "typer" in loaded
    assert not loaded & HEAVY
