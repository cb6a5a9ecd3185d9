"""What a release stored can be owned, corrected, proved and exported after `bbext upgrade`."""

import json
import random
import signal

from tests.release.installations import CURRENT, FIRST, marks
from tests.release.nodes import Nodes
from tests.release.operators import audit

pytestmark = marks(FIRST)


def test_the_upgrade_brings_every_feature_of_records(release, tmp_path):
    def bbext(*command, program=CURRENT, **options):
        return program.bbext(*command, "--home", nodes.home, cwd=tmp_path, **options)

    def put(*arguments, **options):
        return json.loads(bbext("put", *arguments, "--json", **options))["id"]

    def proved(file, *record):
        (tmp_path / "receipt").write_bytes(bbext("receipt", *record))
        return json.loads(bbext("verify", "receipt", "--file", file, "--json"))["key"]

    table = b"id,name\r\nrow/1,Ann\r\nrow/2,Bo\r\n"
    (tmp_path / "table.csv").write_bytes(table)
    (tmp_path / "deed").write_bytes(random.randbytes(50_000))
    (tmp_path / "large").write_bytes(large := random.randbytes(9 * 2**20))
    ann = CURRENT.bbext("keygen", tmp_path / "ann.key").decode().strip()
    with Nodes(release, tmp_path / "chain") as nodes:
        nodes.start(release)
        old = put("deed", "--file", "deed", program=release)
        bbext("submit", "table.csv", "--key-field", "id", program=release)
        nodes.end(signal.SIGTERM)
        nodes.start(CURRENT)
        features = [
            ("grant", ann, "--prefix", "ann/"),
            ("put", "large", "--file", "large"),
            ("put", "hash", "--file", "large", "--hash-only"),
            ("put", "new", "value", "--if-absent"),
            ("delete", "deed", "--if-version", old),
        ]
        for command in features:
            assert b"bbext upgrade" in bbext(*command, status=1)
        assert bbext("export", "row/", "--format", "csv") == table
        nodes.settle()
        bbext("upgrade")
        ids = [json.loads(bbext(*command, "--json"))["id"] for command in features]
        assert b"may not write" in bbext("put", "row/1", "mine", "--key", "ann.key", status=1)
        assert bbext("keys").split() == [b"hash", b"large", b"new", b"row/1", b"row/2"]
        assert bbext("get", "large") == large
        assert (proved("large", ids[1]), proved("large", ids[2])) == ("large", "hash")
        assert proved("deed", old, "deed") == "deed"
        nodes.settle()
        last = nodes.read(0, "/v1/status")
        assert audit(nodes.folder(0)) == (last["height"], last["hash"])
        assert nodes.faults() == {}
