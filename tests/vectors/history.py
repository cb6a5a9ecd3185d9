"""A chain's history, signed by hand with keys from fixed seeds. No node runs it."""

from hashlib import sha256

from bbext_chain.crypto.signing import SigningKey
from bbext_chain.ledger import block as blocks
from bbext_chain.ledger.genesis import MIB, Genesis, Validator
from bbext_chain.ledger.receipt import Receipt
from bbext_chain.ledger.validators import Change, Member, ValidatorHistory, ValidatorSet


def key_of(name):
    return SigningKey(sha256(name.encode()).digest())


WRITER = key_of("writer")
FOUNDERS = tuple(key_of(f"founder {n}") for n in range(4))
HEIRS = tuple(key_of(f"heir {n}") for n in range(4))
GENESIS = Genesis(
    version=2,
    rules=2,
    name="Vectors \u00e9\U0001f511",
    engine="fast",
    mode="relay",
    accumulator="merkle",
    broadcast="bracha",
    agreement="mmr",
    app="kv",
    app_options={},
    max_value_bytes=8 * MIB,
    max_proposal_bytes=16 * MIB,
    admins=[WRITER.public.hex()],
    writers=[WRITER.public.hex()],
    validators=[
        Validator(key=key.public.hex(), coin_key="", certificate=f"{n:02x}")
        for n, key in enumerate(FOUNDERS)
    ],
    coin_key="",
    accumulator_key=None,
)


def header_at(height, results=(), successors=b""):
    """`results` are pairs of a transaction's id and its result."""
    time, root = 1_800_000_000_000_000 + height, blocks.results_tree(results).root
    other = bytes(32)
    return blocks.Header(
        GENESIS.chain_id, height, time, other, len(results), 0, other, root, other, successors
    )


def certify(header, keys):
    """Those of `keys` sign that are not None."""
    votes = {n: blocks.sign_vote(key, header.hash) for n, key in enumerate(keys) if key}
    return blocks.encode_certificate(votes)


def change(number, height, old, new, urls=()):
    apis = urls or [""] * len(new)
    members = tuple(
        Member(key=key.public.hex(), certificate="00", api=api)
        for key, api in zip(new, apis, strict=True)
    )
    header = header_at(height, successors=ValidatorSet(number, height + 1, members).digest)
    certificate = certify(header, old).hex()
    return Change(header=header.encode().hex(), certificate=certificate, members=members)


def handovers(*changes):
    return ValidatorHistory(GENESIS, changes).handovers(2**62)


def receipt(height, results, index, keys, changes=()):
    header, (id, result) = header_at(height, results), results[index]
    return Receipt(
        version=2 if changes else 1,
        id=id.hex(),
        code=result.code,
        data=result.data.hex(),
        height=height,
        index=index,
        time=header.time,
        block_hash=header.hash.hex(),
        header=header.encode().hex(),
        certificate=certify(header, keys).hex(),
        proof=[sibling.hex() for sibling in blocks.results_tree(results).proof(index)],
        changes=handovers(*changes),
    )
