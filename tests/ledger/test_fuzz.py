"""No signed transaction makes execution raise, though the API would have turned it away."""

from random import Random

import msgspec

from bbext_chain.crypto import dealing
from bbext_chain.crypto.signing import SigningKey
from bbext_chain.ledger import council, motions, rights, rules
from bbext_chain.ledger.motions import Acknowledge, Approve, Complain, Multiply, Propose
from bbext_chain.ledger.transaction import Kind, Transaction
from tests.ledger.council import new_card

ROUNDS, PER_BLOCK = 12, 40

ODD_VALUES = (None, True, -1, 0, 255, 2**64 - 1, 0.5, "", "\0", "é" * 600, b"", bytes(32), [], {})
ODD_BYTES = (b"", b"\xdd\xff\xff\xff\xff", b"\xc6\xff\xff\xff\xff", b"\x91" * 5000, b"\xa1\xff")


def with_odd_value(random, value):
    """`value`, with one part of it replaced, repeated or left out."""
    if isinstance(value, dict) and value and random.random() < 0.9:
        name = random.choice(list(value))
        return value | {name: with_odd_value(random, value[name])}
    if isinstance(value, list) and value and random.random() < 0.9:
        at = random.randrange(len(value))
        part = [with_odd_value(random, value[at])] * random.choice((0, 1, 1, 1, 2))
        return [*value[:at], *part, *value[at + 1 :]]
    if isinstance(value, bytes) and random.random() < 0.7:
        return with_odd_bytes(random, value)
    return random.choice(ODD_VALUES)


def with_odd_bytes(random, data):
    at = random.randrange(len(data) + 1)
    if random.random() < 0.6:
        size = min(random.choice((1, 32)), len(data) - at)
        filling = random.choice((bytes(size), b"\xff" * size, random.randbytes(size)))
        return data[:at] + filling + data[at + size :]
    return data[:at] + random.choice(ODD_BYTES) + random.choice((b"", data[at:]))


def spoil(random, kind, payload):
    if random.random() < 0.25:
        return payload
    if kind in (Kind.APPLICATION, Kind.VALIDATORS) and random.random() < 0.7:
        return msgspec.msgpack.encode(with_odd_value(random, msgspec.msgpack.decode(payload)))
    return with_odd_bytes(random, payload)


def client_payloads(random, other, last_id):
    manifest = {"sha256": bytes(32), "size": 1, "chunks": last_id * random.choice((1, 300))}
    records = (
        [["a", b"v"], ["b", b""]],
        {"writes": [["a", None], ["c", manifest]], "if": [["a", last_id], ["b", None]]},
        {"writes": [["a", manifest]]},
        {"chunk": ["a", b"x"]},
    )
    terms = rights.Terms(("a", "é")), rights.Terms(read_only=True), rights.Terms(admin=True)
    return [
        *((Kind.APPLICATION, msgspec.msgpack.encode(record)) for record in records),
        *((Kind.GRANT, other + each.encode()) for each in (rights.Terms(), *terms)),
        (Kind.REVOKE, other),
        (Kind.UPGRADE, b"\0\1"),
    ]


def member_moves(random, chain):
    """Steps of the session. A spoilt dealing is signed again, so that its contents are read."""
    session = chain.dkg_session
    member = random.choice(session.committee.members)
    key, deal = chain.deal(member, victims=random.sample(range(4), 1))
    end = dealing.dealing_bytes(session.committee.n, session.committee.t)
    body, context = (
        with_odd_bytes(random, deal.dealing[: end - 64]),
        council.context(chain.genesis, session.id),
    )
    signature = key.sign(dealing.dealing_statement(context, key.public, body))
    steps = [
        deal,
        msgspec.structs.replace(deal, dealing=body + signature + deal.dealing[end:]),
        Acknowledge(session.id, frozenset(session.dealers)),
        Multiply(session.id, 0, bytes(8448)),
        Complain(session.id, 0, bytes(96)),
    ]
    if session.dealers and council.takes_complaints(chain.store):
        steps.append(chain.complain(member, random.choice(session.dealers))[1])
    return [(key, step) for step in steps]


def test_execution_gives_every_transaction_a_result(version, chain, admin, stranger, run, seed):
    random, store, genesis = Random(seed), chain.store, chain.genesis
    _, card = new_card(SigningKey(random.randbytes(32)), random.randbytes(9), "[:::]:1")
    codes, last_id = set(), bytes(32)
    for number in range(ROUNDS):
        if version >= rules.CHANGES and number % 3 == 0:
            chain.approve()
        validator = random.choice(chain.founders)
        moves = [(validator, Propose(0, (card,), (1,), (admin.key.public,)))]
        moves += [(validator, Approve(last_id))]
        moves += member_moves(random, chain) if chain.dkg_session else []
        sources = [(key, Kind.VALIDATORS, motions.encode(motion)) for key, motion in moves]
        payloads = client_payloads(random, stranger.key.public, last_id)
        sources += [(admin.key, kind, payload) for kind, payload in payloads]
        transactions = []
        for key, kind, payload in random.choices(sources, k=PER_BLOCK):
            spoilt, nonce = spoil(random, kind, payload), random.randbytes(16)
            signer = random.choice((key, key, key, stranger.key, validator))
            # An upgrade would take all the versions to the newest within a few blocks.
            if kind == Kind.UPGRADE and len(spoilt) == 2 and number < ROUNDS - 2:
                spoilt = payload
            transactions.append(Transaction.sign(signer, genesis.chain_id, nonce, spoilt, kind))
        block = run(transactions)
        codes |= {outcome.code for outcome in block.outcomes}
        last_id = random.choice(block.transactions).id
        assert len(council.proposals(store)) <= len(chain.founders)
        session = chain.dkg_session
        assert not session or len(session.barred) == len(set(session.barred))
    assert {"ok", "bad-payload"} <= codes
    assert run([admin.put("k", b"v")]).outcomes[0].code == "ok"
