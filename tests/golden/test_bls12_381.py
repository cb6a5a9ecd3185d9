"""The bytes of BLS12-381 that are hashed, signed or stored. Never regenerate the vectors."""

import json
from hashlib import sha256
from pathlib import Path
from random import Random

from bbext_chain import deal, make_accumulator
from bbext_chain.crypto import dealing, multisig, powers, threshold
from bbext_chain.crypto.curves import Curve

CURVE = Curve.BLS12_381


def vectors():
    group = CURVE.group
    yield "generator of G1", group.encode_g1(group.g1)
    yield "generator of G2", group.encode_g2(group.g2)
    yield "hash to G1", group.encode_g1(group.hash_to_g1(b"message"))
    (keyring, *_), key = deal(4, 1, Random(0).randbytes, CURVE)
    yield "coin key", keyring.coin_key.joint
    yield "coin share", threshold.sign(keyring.coin_share, b"bbext/coin/1name", CURVE)
    commitment, witness = make_accumulator("bilinear", key).accumulate([b"a", b"b", b"c", b"d"])
    yield "commitment", commitment
    yield "witness", witness(1)
    yield "key with its proof", b"".join(multisig.generate_key(0, Random(0).randbytes, CURVE)[1])
    own, entropy = keyring.signing_key, Random(1).randbytes
    dealt = dealing.make_dealing(b"here", own, keyring.signers, 1, entropy, CURVE, contestable=True)
    yield "dealing", dealt
    yield "hash of powers", sha256(powers.contribute(b"here", own, b"", entropy, CURVE)).digest()


def test_vectors():
    pinned = json.loads(Path(__file__).with_name("vectors-bls12-381.json").read_text())
    assert {name: data.hex() for name, data in vectors()} == pinned
