"""Ownership, conditions, deletions and documents, as blocks judge them."""

import os
import random
from hashlib import sha256

import msgspec
import pytest

from bbext_chain import Application, Outcome, Rejected
from bbext_chain.ledger.execution import Ledger
from bbext_chain.ledger.operations import Operations
from bbext_chain.ledger.transaction import Kind
from bbext_chain.ledger.values import Manifest
from tests.ledger.test_execution import codes
from tests.ledger.test_rights import grant


def write(author, writes, conditions={}):  # noqa: B006
    return author.sign(Operations([*writes.items()], [*conditions.items()]).encode())


def chunk(author, key, piece):
    return author.sign(Operations(chunk=(key, piece)).encode())


def manifest(content, *chunks):
    return Manifest(sha256(content).digest(), len(content), b"".join(tx.id for tx in chunks))


def keys(store):
    return store.keys("", None, 100)[0]


def test_a_prefix_binds_every_kind_of_write_from_its_place_in_the_block(
    admin, stranger, run, store, ledger
):
    run([grant(admin, stranger), admin.put("b/1", b"the admin's")])
    outside = [
        write(stranger, {"a/2": b"", "b/2": b""}),
        write(stranger, {"b/1": None}),
        write(stranger, {"a": Manifest(bytes(32))}),
        chunk(stranger, "b/3", b"piece"),
    ]
    inside = [stranger.put("c/1", b""), chunk(stranger, "a/3", b"piece")]
    limit = grant(admin, stranger, prefixes=("a/", "c/"))
    block = run([stranger.put("free", b""), limit, *outside, *inside])
    assert codes(block) == ["ok", "ok", *["no-access"] * 4, "ok", "ok"]
    assert keys(store) == ["b/1", "c/1", "free"]
    with pytest.raises(Rejected, match="may not write 'b/3', but only under 'a/' or 'c/'"):
        ledger.authorise(chunk(stranger, "b/3", b"piece"))
    assert codes(run([grant(admin, stranger), stranger.put("b/1", b"")])) == ["ok", "ok"]


def test_of_rivals_in_one_block_the_first_wins(admin, run, store):
    claims = [write(admin, {"k": b"%d" % i}, {"k": None}) for i in range(2)]
    first = claims[0].id
    edits = [write(admin, {"k": value, "other": b""}, {"k": first}) for value in (None, b"late")]
    block = run([*claims, *edits])
    assert codes(block) == ["ok", "conflict", "ok", "conflict"]
    assert [block.outcomes[i].data for i in (1, 3)] == [first + b"k", bytes(32) + b"k"]
    assert (keys(store), store.get("k"), store.version("other")) == (["other"], None, edits[0].id)
    assert len(store.history("k", 99, 9)) == 2


def test_a_false_condition_or_an_absent_key_stops_all_of_a_transaction(admin, run, store):
    run([old := admin.put("k", b"same"), new := admin.put("k", b"same")])
    stale = write(admin, {"a": b""}, {"k": old.id})
    missing = write(admin, {"a": b"", "k": None, "never": None})
    assert (codes(run([stale, missing])), keys(store)) == (["conflict", "not-found"], ["k"])
    run([write(admin, {"k": None}, {"k": new.id})])
    again = [write(admin, {"k": None}), write(admin, {"k": b"anew"}, {"k": None})]
    assert codes(run(again)) == ["not-found", "ok"]


def test_a_manifest_names_only_its_signers_whole_chunks_for_that_key(admin, stranger, run, store):
    run([grant(admin, stranger)])
    a, b = chunk(admin, "doc", b"ab"), chunk(admin, "doc", b"cd")
    foreign, elsewhere = chunk(stranger, "doc", b"cd"), chunk(admin, "other", b"cd")
    unsent, plain = chunk(admin, "doc", b"cd"), admin.put("plain", b"cd")
    run([a, foreign, elsewhere, plain])
    false = [manifest(b"abcd", a, second) for second in (foreign, elsewhere, unsent, plain, a, b)]
    false += [manifest(b"abc", a), manifest(b"ab", a, unsent)]
    assert set(codes(run([write(admin, {"doc": m}) for m in false]))) == {"bad-chunks"}
    assert keys(store) == ["plain"]
    assert codes(run([b, write(admin, {"doc": manifest(b"abcd", a, b)})])) == ["ok", "ok"]
    assert store.value("doc") == manifest(b"abcd", a, b)
    assert len(store.history("doc", 99, 9)) == 1


def test_bytes_that_spell_a_manifest_stay_bytes(admin, run, store):
    imitation = msgspec.msgpack.encode(Manifest(bytes(32), 5, bytes(32)))
    run([admin.put("a", imitation), write(admin, {"b": imitation}, {"b": None})])
    assert store.scan("", None, 9).records == [("a", imitation), ("b", imitation)]


@pytest.mark.parametrize(
    ("payload", "words"),
    [
        ([["k", "text"]], "is a string"),
        ([["k", "text" * 20_000]], "is a string"),
        ({"writes": [["k", "text"]]}, "is a string"),
        ([["k", None]], "not a list of writes"),
        ({"writes": [["k", b""], ["k", None]]}, "each key once"),
        ({"writes": [["k", {"sha256": bytes(32), "size": 1}]]}, "or neither"),
        ({"if": [["k", b"short"]]}, "length"),
        ({"chunk": ["k", b""], "writes": [["k", b""]]}, "alone"),
        ({"unless": []}, "unknown field"),
    ],
    ids=range(9),
)
def test_a_bad_payload_is_told_its_fault(admin, ledger, payload, words):
    with pytest.raises(Rejected, match=words):
        ledger._application.check(admin.sign(msgspec.msgpack.encode(payload)))


def test_the_first_rules_run_as_they_did(first_rules, admin, run, store, ledger):
    new = [write(admin, {"a": None}), chunk(admin, "a", b"piece")]
    for tx in new:
        with pytest.raises(Rejected, match="bbext upgrade"):
            ledger.authorise(tx)
    old = [admin.put("a", b""), write(admin, {"b": b"", "c": b""})]
    block = run([*old, admin.sign((2).to_bytes(2), Kind.UPGRADE), *new])
    assert codes(block) == ["ok", "ok", "ok", "bad-payload", "bad-payload"]
    assert {outcome.data for outcome in block.outcomes} == {b""}
    assert codes(run([write(admin, {"a": None})])) == ["ok"]


class Scripted(Application):
    """A payload is `[writes, range]`, and its result is that range as it finds it."""

    def check(self, transaction):
        pass

    def finalize_block(self, block, state):
        for tx in block.transactions:
            writes, (start, stop, prefix) = msgspec.msgpack.decode(tx.payload)
            found = list(state.range(start, stop, prefix=prefix))
            yield Outcome(writes, data=msgspec.msgpack.encode(found))


def scripted(author, writes, start="", stop=None, prefix=""):
    return author.sign(msgspec.msgpack.encode([writes, [start, stop, prefix]]))


def test_ranges_agree_with_a_dict_through_writes_and_deletions(admin, run, store):
    print("seed", seed := int.from_bytes(os.urandom(4)))
    rng, model = random.Random(seed), {}
    ledger = Ledger(admin.genesis, Scripted(admin.genesis), store)

    def word(least):
        return "".join(rng.choices("a\0\ud7ff\ue000\U0010ffff", k=rng.randint(least, 3)))

    for _ in range(8):
        block, expected = [], []
        for _ in range(20):
            start, stop, prefix = word(0), rng.choice([None, word(0)]), word(0)[:1]
            start = rng.choice(["", start])
            inside = (k for k in sorted(model) if start <= k and (stop is None or k < stop))
            expected.append([[k, model[k]] for k in inside if k.startswith(prefix)])
            values = [None, b"", rng.randbytes(9), rng.randbytes(5000)]
            writes = [(word(1), rng.choice(values)) for _ in range(3)] + [("a", b"hot")]
            model = {k: v for k, v in (model | dict(writes)).items() if v is not None}
            block.append(scripted(admin, writes, start, stop, prefix))
        outcomes = run(block, ledger=ledger).outcomes
        assert [msgspec.msgpack.decode(outcome.data) for outcome in outcomes] == expected


def test_an_application_deletes_only_after_the_upgrade(first_rules, admin, run, store):
    ledger = Ledger(admin.genesis, Scripted(admin.genesis), store)
    block = [scripted(admin, [("k", b"v")]), scripted(admin, [("k", None)])]
    assert (codes(run(block, ledger=ledger)), store.get("k")) == (["ok", "needs-upgrade"], b"v")


class Eager(Scripted):
    """Gives each name to its first claimant, from its own memory of the block."""

    runs = 0

    def finalize_block(self, block, state):
        self.runs += 1
        claims = [tx.payload.decode().split("/") for tx in block.transactions]
        first = {name: i for i, (_, name) in reversed(list(enumerate(claims)))}
        return [
            Outcome([(f"{owner}/{name}", b"")]) if first[name] == i else Outcome(code="taken")
            for i, (owner, name) in enumerate(claims)
        ]


def test_an_application_never_builds_on_a_write_outside_the_prefixes(admin, stranger, run, store):
    ledger = Ledger(admin.genesis, application := Eager(admin.genesis), store)
    run([grant(admin, stranger, prefixes=("ann/",))])
    block = [stranger.sign(b"bob/x"), admin.sign(b"bob/x"), stranger.sign(b"ann/y")]
    assert codes(run(block, ledger=ledger)) == ["no-access", "ok", "ok"]
    application.runs = 0
    block = [*(stranger.sign(b"bob/z") for _ in range(50)), admin.sign(b"bob/z")]
    assert codes(run(block, ledger=ledger)) == [*["no-access"] * 50, "ok"]
    assert (application.runs, keys(store)) == (3, ["ann/y", "bob/x", "bob/z"])
