"""What the founders of a chain choose. With their keys, it makes the genesis."""

from collections.abc import Sequence
from typing import Any

from msgspec import convert, structs

from bbext_chain.crypto.bilinear import AccumulatorKey
from bbext_chain.crypto.curves import Curve
from bbext_chain.crypto.threshold import ThresholdKey
from bbext_chain.ledger.documents import Document, Hex32
from bbext_chain.ledger.genesis import BilinearKey, Genesis, Validator


class Terms(Document, kw_only=True, omit_defaults=True):
    """The fields of `Genesis` that have these names."""

    name: str
    rules: int
    engine: str
    mode: str
    accumulator: str
    broadcast: str
    agreement: str
    app: str
    app_options: dict[str, Any]
    max_value_bytes: int
    max_proposal_bytes: int
    admins: list[Hex32]
    writers: list[Hex32]
    curve: Curve = Curve.BN254

    def genesis(
        self,
        keys: Sequence[bytes],
        certificates: Sequence[bytes],
        coin_key: ThresholdKey,
        accumulator_key: AccumulatorKey,
    ) -> Genesis:
        """Make the genesis, with these TLS certificates. Raises ValueError, naming the field."""
        validators = [
            Validator(key=key.hex(), coin_key=coin.hex(), certificate=certificate.hex())
            for key, coin, certificate in zip(keys, coin_key.shares, certificates, strict=True)
        ]
        powers = BilinearKey(
            powers=[power.hex() for power in accumulator_key.powers],
            g2_power=accumulator_key.g2_power.hex(),
        )
        made = {
            "version": 2 if self.curve is Curve.BN254 else 3,
            "validators": validators,
            "coin_key": coin_key.joint.hex(),
            "accumulator_key": powers,
        }
        return convert(structs.asdict(self) | made, Genesis)
