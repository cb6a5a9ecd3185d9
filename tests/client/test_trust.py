"""Nodes that lie. Alone, a liar gives an error; among honest nodes, it changes nothing."""

import itertools
import json

import msgspec
import pytest

from bbext_chain.crypto.signing import SigningKey
from bbext_chain.ledger.block import Header, encode_certificate, vote_statement
from bbext_client import Client, ClientError, Pending, Refused, Unavailable
from bbext_node.home.folder import VALIDATOR_KEY
from tests.client.fronts import Reply, altering, down, on, refusal
from tests.harness import PATIENCE


@pytest.fixture
def foiled(home_with):
    """Checks that `call` fails with the liar alone, and returns what it gives among others."""

    def foiled(liar, call, match="false answer"):
        home = home_with(liar, 1, 2, 3)
        with (
            Client(home, node=0, timeout=PATIENCE) as client,
            pytest.raises(ClientError, match=match),
        ):
            call(client)
        with Client(home, timeout=PATIENCE) as client:
            return call(client)

    return foiled


@pytest.mark.parametrize(
    "forge",
    [
        lambda receipt, id: receipt,
        lambda receipt, id: {**receipt, "id": id},
        lambda receipt, id: None,
    ],
    ids=["replayed", "relabelled", "missing"],
)
def test_a_commit_cannot_be_faked(foiled, client, key, forge):
    old = msgspec.to_builtins(client.put(key, b"old"))
    transaction = client.sign_writes({key: b"new"})
    reply = Reply(200, {"status": "committed", "receipt": forge(old, transaction.id.hex())})
    assert foiled(lambda _: reply, lambda c: c.send(transaction)).id == transaction.id.hex()
    assert client.get(key) == b"new"


@pytest.mark.parametrize(
    "body",
    [b"", b"<html>", b"[]", b'{"x":' + b"[" * 10**5, b'{"status":"\xff"}', None],
    ids=["empty", "html", "array", "deep", "binary", "endless"],
)
def test_malformed_and_endless_replies(foiled, key, body):
    def liar(_):
        return Reply(200, itertools.repeat(b" " * 2**20) if body is None else body)

    assert foiled(liar, lambda c: c.put(key, b"v"), "malformed|reply of over").code == "ok"


def test_one_refusal_is_not_final(foiled, key):
    liar = on("/transactions", lambda _: refusal("no-access", 403, "\x1b[2Jgo\naway"))
    assert foiled(liar, lambda c: c.put(key, b"v"), r"^\?\[2Jgo\?away$").code == "ok"


@pytest.mark.usefixtures("impatient")
def test_a_refusal_stands_although_a_liar_acknowledges(home_with):
    home = home_with(lambda _: Reply(202, {"status": "pending"}), 1, 2, 3)
    with Client(home, timeout=PATIENCE) as client, pytest.raises(Refused) as raised:
        client.submit(b"not writes")
    assert raised.value.code == "bad-payload"


def test_one_refusal_does_not_hide_that_another_node_may_commit(home_with, key):
    home = home_with(lambda _: Reply(202, {"status": "pending"}), lambda _: refusal("no"), down())
    with Client(home, timeout=1) as client, pytest.raises(Pending):
        client.put(key, b"v")


def test_a_value_cannot_be_altered(foiled, client, key):
    client.put(key, b"genuine")
    liar = on("/raw", lambda r: Reply(200, r.forward().body.replace(b"genuine", b"altered")))
    assert foiled(liar, lambda c: c.get(key)) == b"genuine"


def test_a_value_cannot_come_from_another_transaction(foiled, client, key):
    old = client.put(key, b"old")
    client.put(key, b"new")
    liar = on("/raw", lambda r: r.forward(f"/v1/transactions/{old.id}/raw"))
    assert foiled(liar, lambda c: c.get(key)) == b"new"


def test_a_value_cannot_come_from_another_key(foiled, client, key):
    client.put(key, b"mine")
    other = client.put(key + "other", b"theirs")
    liar = altering("/history", lambda page: page["versions"][0].update(id=other.id))
    assert foiled(liar, lambda c: c.get(key), "cannot prove") == b"mine"


def test_a_value_cannot_come_from_a_transaction_that_never_committed(foiled, client, key):
    client.put(key, b"committed")
    draft = client.sign_writes({key: b"draft"})
    naming = altering("/history", lambda page: page["versions"][0].update(id=draft.id.hex()))

    def liar(request):
        if draft.id.hex() not in request.path:
            return naming(request)
        return Reply(200, draft.raw if "/raw" in request.path else {"status": "pending"})

    assert foiled(liar, lambda c: c.get(key), "cannot prove") == b"committed"


@pytest.mark.parametrize("position", [0, 1])
def test_one_node_can_neither_serve_an_old_value_nor_deny_a_key(home_with, client, key, position):
    old = client.put(key, b"old")
    client.put(key, b"new")
    stale = altering("/history", lambda page: page["versions"][0].update(id=old.id))
    denying = altering("/history", lambda page: page["versions"].clear())
    for liar in (stale, denying):
        nodes = [0, 1, 2, 3]
        nodes[position] = liar
        with Client(home_with(*nodes), timeout=PATIENCE) as reader:
            assert reader.get(key) == b"new"
            assert list(reader.history(key))


@pytest.mark.parametrize(
    "liar",
    [
        altering("/blocks/2", lambda block: block.update(hash="0" * 64)),
        altering("/blocks/2", lambda block: block.update(certificate=block["certificate"][:264])),
        on("/blocks/2", lambda request: request.forward("/v1/blocks/1")),
    ],
    ids=["hash", "two-signatures", "other-height"],
)
def test_a_block_cannot_be_altered(foiled, client, key, liar):
    while client.status()["height"] < 2:
        client.put(key, b"v")
    assert foiled(liar, lambda c: c.block(2).hash) == client.block(2).hash


def test_results_cannot_be_altered(foiled, client, key):
    block = client.block(client.put(key, b"v").height)
    liar = altering("/transactions", lambda page: page["transactions"][0].update(code="failed"))
    assert foiled(liar, lambda c: c.results(block))[0].code == "ok"


def test_a_page_cannot_send_a_reader_in_circles(foiled, client, key):
    client.put_many({key + "a": "", key + "b": ""})
    liar = on("/keys", lambda _: Reply(200, {"keys": [key + "a"]}))
    assert foiled(liar, lambda c: c.keys(key, after=key + "a")) == [key + "b"]


def test_a_false_height_does_not_become_the_floor(foiled, client, key):
    client.put(key, b"v")
    liar = altering("/blocks", lambda page: page["blocks"][0].update(height=10**9))
    assert foiled(liar, lambda c: c.keys(key)) == [key]


def test_following_refuses_a_certified_block_that_does_not_link(chain, home_with, client, key):
    height = client.put(key, b"v").height
    real = client.block(client.put(key, b"v").height)
    header = Header.decode(bytes.fromhex(real.header))._replace(previous=bytes(32))
    secrets = [json.loads((chain.folder(i) / VALIDATOR_KEY).read_text()) for i in range(3)]
    keys = [SigningKey(bytes.fromhex(secret["signing_secret"])) for secret in secrets]
    votes = {i: signer.sign(vote_statement(header.hash)) for i, signer in enumerate(keys)}
    fork = msgspec.structs.replace(
        real,
        hash=header.hash.hex(),
        previous=header.previous.hex(),
        signers=[0, 1, 2],
        header=header.encode().hex(),
        certificate=encode_certificate(votes).hex(),
    )
    blocks = {f"from={height}": [client.block(height), fork], f"from={height + 1}": [fork]}

    def liar(request):
        sent = blocks[request.path.partition("?")[2]]
        return Reply(200, [b"data: %b\n\n" % msgspec.json.encode(block) for block in sent])

    with Client(home_with(liar), timeout=3) as follower, pytest.raises(Unavailable, match="link"):
        list(follower.follow(height))
