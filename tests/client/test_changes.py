"""A client whose validators change."""

import os
import shutil
from contextlib import ExitStack

import pytest
from msgspec import to_builtins

from bbext_chain.ledger import motions
from bbext_chain.ledger.block import Result
from bbext_chain.ledger.card import Card
from bbext_chain.ledger.documents import to_json
from bbext_chain.ledger.transaction import Kind, Transaction
from bbext_chain.ledger.validators import ValidatorHistory
from bbext_client import Client, Unavailable
from bbext_client.home import (
    CLIENT_KEY,
    GENESIS,
    VALIDATORS,
    read_key,
    read_validator_history,
    save_validator_history,
    write_client_config,
)
from bbext_tools.ceremony import enrolment
from bbext_tools.cluster import free_base_port
from bbext_tools.launch import node_command, spawn
from tests.client.fronts import Front, Reply, configure, down, refusal, serving
from tests.harness import PATIENCE, Author
from tests.node.api.rig import TOKEN, first_node
from tests.vectors import history
from tests.vectors.history import FOUNDERS, HEIRS

ID = bytes(range(32))
PEER = {"connected": True, "height": 99, "faults": {}, "bytes_sent": 0, "bytes_received": 0}
STATUS = {
    **dict.fromkeys(("name", "engine", "mode", "accumulator", "app", "app_info", "hash"), ""),
    **dict.fromkeys(("node", "time", "transactions", "refused_handshakes"), 0),
    "nodes": 4,
    "height": 99,
    "voting": True,
    "mempool": {"transactions": 0, "bytes": 0},
    "bandwidth": {"ratio": None, "nodes": 0},
    "peers": [PEER | {"node": node} for node in (1, 2, 3)],
}


def test_clients_cross_the_replacement_of_every_validator(tmp_path, run):
    dealt, heir = tmp_path / "dealt", tmp_path / "heir"
    with first_node(dealt, protected=True, accumulator="merkle") as api, ExitStack() as stack:
        awake, asleep = homes = tmp_path / "awake", tmp_path / "asleep"
        for home in homes:
            home.mkdir()
            for name in (GENESIS, CLIENT_KEY):
                shutil.copy(dealt / name, home)
            write_client_config(home, [api.url], with_token=True)
            (home / "api.token").write_text(TOKEN)

        genesis, card = api.cluster.genesis, enrolment.enrol(heir, "127.0.0.1", free_base_port(2))
        url = card.api.replace("http:", "https:")
        card = Card.make(
            enrolment.signing_key(heir), bytes.fromhex(card.certificate), card.address, url
        )
        enrolment.write_node(heir, card, genesis, api.cluster.configs[0].peers.addresses, {})
        shutil.copy(dealt / GENESIS, heir)
        log = stack.enter_context((heir / "node.log").open("wb"))
        stack.callback(stack.enter_context(spawn(node_command(heir), log)).terminate)

        client = stack.enter_context(Client(awake, timeout=PATIENCE))
        first = client.put("k", b"old")
        blocks = client.follow(first.height)
        next(blocks)
        founder = Author(dealt, read_key(api.folder / "validator.key"))
        proposal = founder.sign(motions.encode(motions.Propose(0, (card,), (0,))), Kind.VALIDATORS)
        client.send(proposal)
        last = next(block for block in blocks if bytes.fromhex(block.header).startswith(b"BBH2"))
        assert api.process.wait(PATIENCE) == 0

        receipt = client.put("k", b"new")
        receipt.verify(genesis)
        following = next(block for block in blocks if block.height == receipt.height)
        assert following.certified(genesis).height > last.height
        assert client.get("k", first.id) == b"old"
        assert [member["api"] for member in client.validators()["validators"]] == [url]
        assert [remote.route.may_carry_token for remote in client._client._nodes.remotes] == [False]

        assert run("get", "k", home=asleep).exit_code == 1
        assert run("get", "k", "--node", url, home=asleep).stdout == "new"
        assert run("get", "k", home=asleep).stdout == "new"
        with Front("", lambda _: Reply(200, {}), serving(api.folder / "tls.key")) as retired:
            assert "not trusted" in run("status", "--node", retired.url, home=asleep).stderr


@pytest.fixture
def scripted(tmp_path):
    """Makes a folder for four mock nodes that know these changes. Node 0 serves `receipt`."""
    with ExitStack() as stack:

        def scripted(receipt, changes, confirming=(), heard=None):
            def conduct(node, request):
                if heard is not None:
                    heard.append(request.headers["Authorization"])
                if "/changes" in request.path:
                    return Reply(
                        200,
                        {"changes": [{"change": to_builtins(c)} for c in changes], "next": None},
                    )
                if "/status" in request.path:
                    chain_id, count = history.GENESIS.chain_id.hex(), len(changes)
                    return Reply(200, STATUS | {"chain_id": chain_id, "validator_changes": count})
                if "/blocks" in request.path:
                    return Reply(200, {"blocks": [block_of(receipt)] if node in confirming else []})
                if node == 0:
                    return Reply(200, {"status": "committed", "receipt": to_builtins(receipt)})
                return refusal("not-found", 404)

            fronts = [Front("", lambda request, n=n: conduct(n, request)) for n in range(4)]
            urls = [stack.enter_context(front).url for front in fronts]
            (home := tmp_path / os.urandom(4).hex()).mkdir()
            (home / GENESIS).write_bytes(to_json(history.GENESIS))
            changes = changes(urls)
            return home, urls

        yield scripted


def block_of(receipt):
    names = (
        "previous",
        "transactions_root",
        "results_root",
        "writes_hash",
        "header",
        "certificate",
    )
    numbers = dict.fromkeys(("height", "time", "transaction_count", "size"), 0)
    return {**dict.fromkeys(names, ""), **numbers, "signers": [], "hash": receipt.block_hash}


def signed_at(height, keys):
    return history.receipt(height, [(ID, Result())], 0, keys)


def replacing(new):
    return lambda urls: [history.change(1, 5, FOUNDERS, new, urls)]


@pytest.mark.parametrize(
    ("height", "new", "confirming", "believed"),
    [
        (6, HEIRS, range(4), False),
        (4, HEIRS, [0], False),
        (4, HEIRS, [0, 3], True),
        (4, (*FOUNDERS[:2], *HEIRS[2:]), [], True),
        (4, (FOUNDERS[0], *HEIRS[1:]), [0], False),
    ],
    ids=["new-block", "unconfirmed", "confirmed", "two-signers-stay", "one-signer-stays"],
)
def test_what_retired_keys_sign_needs_an_honest_validator_of_today(
    scripted, height, new, confirming, believed
):
    receipt = signed_at(height, FOUNDERS)
    home, urls = scripted(receipt, replacing(new), confirming)
    write_client_config(home, urls, with_token=False)
    with Client(home, timeout=PATIENCE) as client:
        assert client.receipt(ID.hex()) == (receipt if believed else None)


def test_a_node_that_only_the_chain_names_is_found_and_gets_no_token(scripted):
    heard = []
    home, urls = scripted(signed_at(6, FOUNDERS), replacing(HEIRS), heard=heard)
    write_client_config(home, [urls[0], down(), down(), down()], with_token=False)
    (home / "token").write_text("sesame")
    configure(home, 'token_file = "token"')
    with Client(home) as client:
        client.status()
    assert set(heard) == {"Bearer sesame"}
    heard.clear()
    with Client(home, node=3) as client:
        client.status()
    assert heard == [None]


def test_a_write_that_leavers_refuse_goes_to_their_successors(tmp_path):
    (tmp_path / GENESIS).write_bytes(to_json(history.GENESIS))
    tx = Transaction.sign(history.WRITER, history.GENESIS.chain_id, bytes(16), b"")

    def leaver(request):
        if request.command == "POST":
            return refusal("not-serving", 503)
        return Reply(200, {"changes": [{"change": to_builtins(change)}], "next": None})

    def heir(_):
        receipt = history.receipt(6, [(tx.id, Result())], 0, HEIRS[:1], [change])
        return Reply(200, {"status": "committed", "receipt": to_builtins(receipt)})

    with Front("", leaver) as old, Front("", heir) as new:
        change = history.change(1, 5, FOUNDERS, HEIRS[:1], [new.url])
        write_client_config(tmp_path, [old.url, down(), down(), down()], with_token=False)
        with Client(tmp_path, timeout=PATIENCE) as client:
            assert client.send(tx).height == 6


def test_a_false_change_is_not_kept(scripted):
    forged = history.change(1, 5, FOUNDERS[:2], HEIRS)
    home, urls = scripted(signed_at(6, HEIRS), lambda _: [forged])
    with Client(home, node=urls[0]) as client, pytest.raises(Unavailable, match="false answer"):
        client.receipt(ID.hex())
    assert not (home / VALIDATORS).exists()


def test_the_folder_pins_verify_and_never_goes_back(tmp_path, run):
    (tmp_path / GENESIS).write_bytes(to_json(history.GENESIS))
    (path := tmp_path / "receipt.json").write_bytes(signed_at(6, FOUNDERS).to_json())
    assert run("verify", path, home=tmp_path).exit_code == 0
    for changes in (replacing(HEIRS)(()), []):
        save_validator_history(tmp_path, ValidatorHistory(history.GENESIS, changes))
    assert read_validator_history(tmp_path, history.GENESIS).newest.start == 6
    assert "had retired" in run("verify", path, "--genesis", tmp_path / GENESIS).stderr
