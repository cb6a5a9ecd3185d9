"""What a release's client wrote and proved, as the current client finds it."""

from pathlib import Path

from bbext_client import Client, Receipt
from tests.release.installations import PATIENCE


def use(release, nodes, name):
    """Run `user.py` with the release's client. Returns the folder of its records and receipts."""
    folder = nodes.home.with_name(name)
    release.python(Path(__file__).with_name("user.py"), nodes.home, folder)
    return folder


def require_records(nodes, folder):
    """Its receipts verify, and the chain gives the same values and proofs now."""
    saved = sorted(folder.glob("*.receipt"))
    assert saved
    with Client(nodes.home, timeout=PATIENCE) as client:
        for path in saved:
            key, file = f"{folder.name}/{path.stem}", path.with_suffix("")
            old = Receipt.parse(path.read_bytes())
            again = client.prove(old.id, key)
            assert (again.header, again.index, again.data) == (old.header, old.index, old.data)
            for receipt in (old, again):
                with file.open("rb") as content:
                    assert receipt.verify_file(client.genesis, content).key == key
            assert path.stem == "notarised" or client.get(key) == file.read_bytes()
        assert client.get(f"{folder.name}/deleted") is None
