"""Makes the test vectors of docs/vectors.json. Cases may be added there, and none may change.

python -m tests.vectors.make
"""

import json
from pathlib import Path

from msgspec import to_builtins
from msgspec.structs import replace

from bbext_chain.ledger import record_proofs
from bbext_chain.ledger.block import Result
from bbext_chain.ledger.operations import Operations, encode_writes
from bbext_chain.ledger.rights import Terms
from bbext_chain.ledger.transaction import Kind, Transaction
from bbext_client.login import Proof
from tests.vectors.history import FOUNDERS, GENESIS, HEIRS, WRITER, change, handovers, receipt

PUBLISHED = Path(__file__).parents[2] / "docs/vectors.json"

ABOUT = (
    "Bytes are in hex. A receipt is `valid` if it verifies against `genesis`, agrees with any "
    "`pinned` changes, and shows any `record` as written by `key`. The genesis has stand-ins for "
    "its certificates and coin keys, so no node can run it."
)
NONCE = bytes(range(16))
PUTS = {
    "a short record": ("greeting", b"hello"),
    "an empty value": ("empty", b""),
    "a long key beyond ASCII, and a longer value": ("\u00e9\U0001f511" * 8, bytes(range(256))),
}
SEVERAL = [(key, b"%d" % number) for number, key in enumerate("abcdefghij", 1)]


def sign(payload, kind=Kind.APPLICATION):
    return Transaction.sign(WRITER, GENESIS.chain_id, NONCE, payload, kind)


def transactions():
    def case(name, tx, **more):
        parts = {"nonce": NONCE.hex(), "kind": tx.kind, "payload": tx.payload.hex()}
        return {"name": name, **more, **parts, "id": tx.id.hex(), "raw": tx.raw.hex()}

    for name, (key, value) in PUTS.items():
        yield case(
            name, sign(encode_writes([(key, value)])), put={"key": key, "value": value.hex()}
        )
    yield case("several records", sign(encode_writes(SEVERAL)))
    delete = Operations([("a", None)], [("a", sign(encode_writes(SEVERAL)).id), ("z", None)])
    yield case("a deletion with conditions", sign(delete.encode()))
    grant = HEIRS[0].public + Terms(prefixes=("a/",)).encode()
    yield case("a grant with a prefix", sign(grant, Kind.GRANT))


def receipts():
    def case(name, valid, proof, pinned=(), record=None):
        shown = {"record": {"key": record[0], "content": record[1].hex()}} if record else {}
        shown |= {"pinned": handovers(*pinned)} if pinned else {}
        return {"name": name, "valid": valid, **shown, "receipt": to_builtins(proof)}

    put = PUTS["a short record"]
    single, several = sign(encode_writes([put])), sign(encode_writes(SEVERAL))
    envelope = record_proofs.envelope_of(single, put[1])
    results = [
        (single.id, Result(data=record_proofs.envelope_commitment(envelope))),
        (several.id, Result(data=record_proofs.commitment(WRITER.public, SEVERAL))),
        (bytes(32), Result("no-access")),
    ]
    three = (FOUNDERS[0], None, *FOUNDERS[2:])
    plain = receipt(1, results, 0, three)
    yield case("a commit", True, plain)
    yield case("a failure, in a leaf with no sibling", True, receipt(1, results, 2, three))
    yield case("another result", False, replace(receipt(1, results, 2, three), code="ok"))
    yield case("another time", False, replace(plain, time=plain.time + 1))
    yield case("a proof that is too long", False, replace(plain, proof=[*plain.proof, "00" * 32]))
    yield case("too few signers", False, receipt(1, results, 0, FOUNDERS[:2]))
    yield case("one signer thrice", False, replace(plain, certificate=plain.certificate[:132] * 3))
    yield case("a stranger's signature", False, receipt(1, results, 0, (*FOUNDERS[:2], WRITER)))

    enveloped = plain.with_record(GENESIS, single)
    yield case("a record with its envelope", True, enveloped, record=put)
    yield case("another value in an envelope", False, enveloped, record=(put[0], b"hellO"))
    one_of_three = receipt(1, results, 1, three).with_record(GENESIS, several, "b")
    yield case("one record of several", True, one_of_three, record=SEVERAL[1])
    yield case("another value of several", False, one_of_three, record=("b", b"3"))

    first, second = change(1, 5, three, HEIRS), change(2, 9, HEIRS[:3], HEIRS[:1])
    latest = receipt(10, results, 0, HEIRS[:1], [first, second])
    yield case("after two changes", True, latest)
    yield case("later than the pin", True, latest, [first])
    yield case("earlier than the pin", True, plain, [first, second])
    yield case("a change left out", False, replace(latest, changes=latest.changes[1:]))
    swapped = handovers(first)[0].replace(HEIRS[3].public.hex(), WRITER.public.hex())
    later = receipt(6, results, 0, HEIRS[:3], [first])
    yield case("a change with other keys", False, replace(later, changes=[swapped]))
    yield case("before its own change", False, receipt(5, results, 0, HEIRS[:3], [first]))
    retired = receipt(6, results, 0, three)
    yield case("retired validators, with genesis alone", True, retired)
    yield case("retired validators, with a pin", False, retired, [first])
    yield case("another last block, with a pin", False, receipt(5, results, 0, three), [first])
    rival = receipt(6, results, 0, [WRITER], [change(1, 5, three, [WRITER])])
    yield case("a rival change, with a pin", False, rival, [first])


def vectors():
    challenge, names = bytes(range(32)), "https://a.example:7701"
    proof = Proof.sign(WRITER, GENESIS.chain_id, challenge, [names]).encode()
    return {
        "version": 1,
        "about": ABOUT,
        "genesis": to_builtins(GENESIS),
        "chain_id": GENESIS.chain_id.hex(),
        "key": {"version": 1, "public": WRITER.public.hex(), "secret": WRITER.seed.hex()},
        "login": {"challenge": challenge.hex(), "names": names, "proof": proof},
        "transactions": list(transactions()),
        "receipts": list(receipts()),
    }


if __name__ == "__main__":
    PUBLISHED.write_text(json.dumps(vectors(), indent=1) + "\n")
