import json
import signal

from bbext_chain import Genesis
from tests.release.installations import CURRENT, FIRST, marks
from tests.release.nodes import Nodes

pytestmark = marks(FIRST)


def test_a_chain_with_options_that_are_now_refused_goes_on_and_serves_them(release, tmp_path):
    with Nodes(release, tmp_path / "chain", "--nodes", 1) as nodes:
        for file in nodes.home.rglob("genesis.json"):
            options = {"app_options": {"x": [float("nan"), float("inf"), "\ud800"]}}
            file.write_text(json.dumps(json.loads(file.read_text()) | options))
        nodes.start(release)
        release.bbext("put", "key", "value", "--home", nodes.home)
        chain_id = nodes.read(0, "/v1/status")["chain_id"]
        nodes.end(signal.SIGKILL)
        nodes.start(CURRENT)
        assert CURRENT.bbext("get", "key", "--home", nodes.home) == b"value"
        assert Genesis.parse(nodes.ask(0, "/v1/genesis").content).chain_id.hex() == chain_id
