"""A chain that the first release was running when it was killed goes on under the current code.

The tests of one engine share one chain. Only commands, HTTP and public names are used.
"""

import json
import shutil
import signal

import pytest

from bbext_client import Client, Receipt
from tests.release.installations import CURRENT, FIRST, PATIENCE, marks
from tests.release.load import require_committed
from tests.release.nodes import Nodes
from tests.release.operators import audit, require_clean_audits, restore
from tests.release.past import ROWS, Past

pytestmark = marks(FIRST)


@pytest.fixture(scope="module", params=["acs", "leader"])
def chain(request, release, tmp_path_factory):
    files = tmp_path_factory.mktemp(request.param)
    with Nodes(release, files / "chain", "--engine", request.param) as nodes:
        past = Past(release, nodes, files)
        nodes.start(CURRENT)
        nodes.settle()
        yield nodes, past
    shutil.rmtree(files)


@pytest.fixture
def nodes(chain):
    """The running nodes. No test may leave one of them reporting another."""
    yield chain[0]
    chain[0].settle()
    assert chain[0].faults() == {}


@pytest.fixture
def past(chain):
    return chain[1]


@pytest.fixture
def client(nodes):
    with Client(nodes.home, timeout=PATIENCE) as client:
        yield client


def test_every_acknowledged_transaction_commits_once_and_in_order(nodes, past):
    require_committed(nodes, past.killed.acknowledged)
    assert {result["code"] for result in nodes.results(0)} == {"ok"}


def test_the_open_height_is_finished_from_the_journals(nodes, past, client):
    """Nodes that all forgot it would agree too, but on proposals with later clocks."""
    assert client.block(past.killed.open_height).time < past.killed.time


def test_the_chain_keeps_its_id_and_its_values(nodes, past, client):
    assert {status["chain_id"] for status in nodes.statuses()} == {past.chain_id}
    assert {key: client.get(key) for key in past.values} == past.values


def test_old_receipts_verify_and_the_release_verifies_new_ones(release, nodes, past, client):
    for tx_id, file in past.receipts:
        old = Receipt.parse(file.read_bytes())
        old.verify(client.genesis)
        again = client.receipt(tx_id)
        assert (again.height, again.index, again.code) == (old.height, old.index, old.code)
    genesis = ("--genesis", nodes.home / "genesis.json")
    CURRENT.bbext("verify", past.receipts[0][1], *genesis)
    (past.files / "new.json").write_bytes(client.put("new", "value").to_json())
    release.bbext("verify", past.files / "new.json", *genesis)


def test_grants_and_revocations_hold(nodes, past):
    put = ("put", "later", "value", "--home", nodes.home, "--key")
    CURRENT.bbext(*put, past.files / "granted.key")
    assert b"access" in CURRENT.bbext(*put, past.files / "revoked.key", status=1)


@pytest.mark.parametrize("name", ["first", "second"], ids=["by the release", "by the current code"])
def test_an_interrupted_load_is_resumed(release, nodes, past, client, name):
    command = ("submit", past.files / f"{name}.csv", "--key-field", "id", "--home", nodes.home)
    summary = json.loads((release if name == "first" else CURRENT).bbext(*command, "--json"))
    assert 0 < summary["already_loaded"] < summary["rows"] == ROWS
    # The step is shorter than a batch, so a batch that ran twice or never would show.
    for row in (*range(0, ROWS, 400), ROWS - 1):
        assert len(list(client.history(f"{name}/{row:04}"))) == 1


def test_the_rules_move_on_once_every_validator_is_known_to_have_them(nodes):
    """The tests above meet the release's rules, and those below the new."""
    upgrade = ("upgrade", "--home", nodes.home)
    nodes.end(signal.SIGTERM, [3])
    nodes.wait_until(lambda: not nodes.read(0, "/v1/status")["peers"][2]["connected"], "3 is gone")
    assert b"node 3" in CURRENT.bbext(*upgrade, "--node", 0, status=1)
    nodes.start(CURRENT, [3])
    assert {status["rules"] for status in nodes.statuses()} == {1}
    assert b"from block" in CURRENT.bbext(*upgrade)
    nodes.settle()
    assert all(status["rules"] == status["known_rules"] > 1 for status in nodes.statuses())
    assert b"Nothing to do" in CURRENT.bbext(*upgrade)


def test_the_releases_commands_work(release, nodes, past):
    def bbext(*command, **options):
        return release.bbext(*command, "--home", nodes.home, **options)

    key = past.files / "newcomer.key"
    public = release.bbext("keygen", key).decode().strip()
    bbext("grant", public)
    put = bbext("put", "copy", "--file", past.files / "large", "--key", key, "--json")
    tx_id = json.loads(put)["id"]
    bbext("revoke", public)
    assert b"access" in bbext("put", "copy", "too late", "--key", key, status=1)
    assert bbext("get", "copy") == past.values["large"]
    assert tx_id.encode() in bbext("history", "copy", "--json")
    assert bbext("keys", "cop") == b"copy\n"
    height = json.loads(bbext("tx", tx_id, "--json"))["height"]
    assert json.loads(bbext("block", height, "--json"))["height"] == height
    assert past.chain_id.encode() in bbext("status")
    (past.files / "copy.json").write_bytes(bbext("receipt", tx_id))
    bbext("verify", past.files / "copy.json")


def test_the_releases_tour_works_with_its_own_client_and_the_current_one(release, nodes):
    for installation in (release, CURRENT):
        tour = release.source / "examples" / "client_tour.py"
        output = installation.python(tour, env={"BBEXT_HOME": str(nodes.home)}).decode()
        for line in ("now: b'goodbye'", "before: b'hello'", "receipt: valid", ": ['ok']"):
            assert line in output


def test_the_releases_client_checks_every_block(release, nodes):
    script = """if True:
        import sys
        from bbext_client import Client
        with Client(sys.argv[1]) as client:
            for block in client.follow(1):
                for result in client.results(block):
                    print(result.id)
                if block.height == int(sys.argv[2]):
                    break
    """
    ids = [result["id"] for result in nodes.results(0)]
    height = nodes.read(0, "/v1/status")["height"]
    assert release.python("-c", script, nodes.home, height, cwd=nodes.home).decode().split() == ids


def test_the_old_backup_restores_audits_and_catches_up(nodes, past, client):
    height, _ = audit(nodes.folder(3))
    restore(nodes, 3, past.backup)
    restored, block_hash = audit(nodes.folder(3))
    assert len(past.receipts) <= restored < height
    assert block_hash == client.block(restored).hash
    nodes.start(CURRENT, [3])
    nodes.settle()
    CURRENT.bbext("put", "restored", "yes", "--home", nodes.home, "--node", 3)


def test_every_node_audits(nodes):
    require_clean_audits(nodes)
