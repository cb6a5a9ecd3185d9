"""The types of validators' keys that CometBFT 0.38 knows, and their names in each of its forms."""

import hashlib
from typing import NamedTuple

from bbext_comet import blocks
from bbext_comet.schema import Message


class KeyType(NamedTuple):
    field: str
    """In protobuf."""
    name: str
    """In the parameter `validator.pub_key_types`."""
    json_name: str
    """In genesis, and in a list of validators."""
    update_name: str
    """In a block's results, where the Go client needs it to the letter."""
    size: int


ED25519 = KeyType("ed25519", "ed25519", "tendermint/PubKeyEd25519", "Ed25519", 32)
SECP256K1 = KeyType("secp256k1", "secp256k1", "tendermint/PubKeySecp256k1", "Secp256K1", 33)
ML_DSA = KeyType("mldsa65", "ml_dsa_65", "cometbft/PubKeyMlDsa65", "Mldsa65", 1952)
TYPES = ED25519, SECP256K1, ML_DSA


def unpack(key: Message) -> tuple[KeyType, bytes]:
    """The type and the bytes of a key. One of an unknown type counts as an empty Ed25519 key."""
    kind = next((kind for kind in (SECP256K1, ML_DSA) if getattr(key, kind.field)), ED25519)
    return kind, getattr(key, kind.field)


def address_of(key: Message) -> bytes:
    kind, public = unpack(key)
    if kind is SECP256K1:
        return hashlib.new("ripemd160", hashlib.sha256(public).digest()).digest()
    return blocks.address_of(public)
