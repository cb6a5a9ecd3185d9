"""Several transactions under way: in order through any node, and each key's whatever nodes do."""

import msgspec
import pytest
import trio

from bbext_chain.ledger.transaction import Kind, Transaction
from bbext_client import AsyncClient, Client, Pending, Refused
from bbext_client.checks import Checker
from bbext_client.directory import Directory
from bbext_client.failover import Nodes
from bbext_client.pipeline import MOST_UNDER_WAY, Pipeline
from tests.client.fronts import PENDING, hoarding, on, refusal
from tests.harness import PATIENCE, Author


@pytest.fixture
def writes(client, key):
    """A transaction for each letter, which is its key. The value is its place."""
    return lambda keys: [client.sign_writes({key + k: str(i)}) for i, k in enumerate(keys)]


def send_all(home, transactions):
    with Client(home, timeout=PATIENCE) as client:
        receipts = list(client.send_many(transactions))
    assert [receipt.id for receipt in receipts] == [tx.id.hex() for tx in transactions]
    return [(receipt.height, receipt.index) for receipt in receipts]


def test_transactions_do_not_wait_for_each_others_commits(home_with, writes):
    posts = []
    places = send_all(home_with(hoarding(list, posts)), writes("abcdef"))
    assert (posts, places) == ([6], sorted(places))


def test_a_node_that_reverses_what_it_holds_cannot_reorder_a_key(home_with, writes, client, key):
    posts = []
    send_all(home_with(hoarding(reversed, posts)), writes("xabxcxx"))
    assert posts == [3, 2, 1, 1]
    values = [client.get(key + "x", version.id) for version in client.history(key + "x")]
    assert values == [b"6", b"5", b"3", b"0"]


def under_way(home, genesis, transactions):
    """How many a pipeline takes on at first. It reads one more."""
    taken = []
    source = (taken.append(tx) or tx for tx in transactions)
    nodes = Nodes(Directory(home, genesis, None, home), 1)
    Pipeline(nodes, Checker(nodes), source).refill()
    return len(taken) - 1


def test_only_writes_of_kv_are_under_way_together(chain, client, writes):
    a, b, c, d = writes("abcd")
    grant = Author(chain.home).sign(bytes(32), Kind.GRANT)
    assert under_way(chain.home, client.genesis, [a, b, grant, c, d]) == 2
    assert under_way(chain.home, client.genesis, [grant, a, b]) == 1
    assert under_way(chain.home, client.genesis, [a, client.sign(b"\xc1"), b]) == 1
    assert (
        under_way(chain.home, msgspec.structs.replace(client.genesis, app="bank:Bank"), [a, b, c])
        == 1
    )


def test_an_endless_series_is_read_only_a_little_ahead(chain, client):
    def endless(size):
        return (client.sign_writes({str(i): bytes(size)}) for i in range(10**9))

    assert under_way(chain.home, client.genesis, endless(1)) == MOST_UNDER_WAY
    assert under_way(chain.home, client.genesis, endless(2**20)) == 7


@pytest.mark.parametrize(
    ("forwarded", "acknowledged", "then"),
    [(2, 2, None), (3, 2, None), (0, 4, None), (1, 99, PENDING)],
    ids=["dies", "dies-before-its-reply", "dies-with-all-that-it-holds", "withholds"],
)
def test_the_next_node_takes_over_in_order(home_with, writes, forwarded, acknowledged, then):
    posts, taken_over = [], []

    def failing(request):
        if request.command == "POST":
            posts.append(request.body)
            if len(posts) <= forwarded:
                request.forward()
        if len(posts) > acknowledged:
            return then
        # It reports what others have committed, and no later than they do.
        reply = request.forward() if request.command == "GET" else PENDING
        return PENDING if reply.status == 404 else reply

    def next_node(request):
        if "wait=0" in request.path and request.command == "POST":
            taken_over.append(request.body)
        elif then and request.command == "POST":
            return request.forward() and PENDING
        return request.forward()

    transactions = writes("abcdef")
    places = send_all(home_with(failing, next_node, 2, 3), transactions)
    assert places == sorted(places)
    assert transactions[-1].raw in taken_over


def test_nothing_overtakes_what_a_full_mempool_turned_away(home_with, writes):
    transactions, turned_away = writes("abcdef"), []

    def full_twice(request):
        if request.body == transactions[2].raw and len(turned_away) < 2:
            turned_away.append(request)
            return refusal("mempool-full", 429)._replace(headers=[("Retry-After", "0")])
        return request.forward()

    places = send_all(home_with(full_twice), transactions)
    assert (len(turned_away), places) == (2, sorted(places))


def test_a_node_that_has_lost_a_transaction_gets_it_again(home_with, writes, monkeypatch):
    monkeypatch.setattr("bbext_client.delivery._LOOK_SECONDS", 0)
    posts = []

    def forgetful(request):
        posts.extend([request.body] * (request.command == "POST"))
        return PENDING if request.command == "POST" and len(posts) == 3 else request.forward()

    send_all(home_with(forgetful), transactions := writes("abc"))
    assert posts.count(transactions[2].raw) == 2


def test_an_error_comes_in_its_place(client, writes, key):
    a, b, c = writes("abc")
    receipts = client.send_many([a, Transaction(b.raw[:-64] + bytes(64)), c])
    assert next(receipts).id == a.id.hex()
    with pytest.raises(Refused, match="signature"):
        next(receipts)
    assert client.keys(key) == [key + "a"]


def test_a_timeout_is_pending_for_the_oldest(home_with, writes):
    transactions = writes("abc")
    home = home_with(on("/transactions", lambda _: PENDING))
    with Client(home, timeout=0.5) as stuck, pytest.raises(Pending) as raised:
        next(stuck.send_many(transactions))
    assert raised.value.transaction is transactions[0]


def test_the_window_closes_on_a_slow_chain(home_with, writes, monkeypatch):
    transactions, posts = writes("abcdef"), []
    monkeypatch.setattr("bbext_client.pipeline._SLOW_SECONDS", 0)
    monkeypatch.setattr("bbext_client.pipeline._FIRST_WINDOW_BYTES", 3 * len(transactions[0].raw))
    send_all(home_with(hoarding(list, posts)), transactions)
    assert posts == [3, 1, 1, 1]


def test_the_async_client_sends_many(chain, writes):
    async def main():
        async with AsyncClient(chain.home, timeout=PATIENCE) as client:
            assert [r async for r in client.send_many([])] == []
            return [receipt.id async for receipt in client.send_many(transactions)]

    transactions = writes("aba")
    assert trio.run(main) == [tx.id.hex() for tx in transactions]
