"""Real multi-signature keys from a fixed seed: for simulations only."""

from collections.abc import Sequence
from functools import cache, lru_cache
from random import Random

from bbext_chain.crypto.multisig import MultiSigner, PublicKey, Roster, generate_key


class _Remembering(Roster):
    """All parties share a process, so a signature that each of them checks is checked once."""

    def __init__(self, keys: Sequence[PublicKey]) -> None:
        super().__init__(keys)
        vars(self)["verify"] = lru_cache(maxsize=4096)(super().verify)


@cache
def simulated_signers(n: int) -> list[MultiSigner]:
    entropy = Random(f"multi-signature keys {n}").randbytes
    keys = [generate_key(party, entropy) for party in range(n)]
    roster = _Remembering([public for _, public in keys])
    return [MultiSigner(roster, party, secret) for party, (secret, _) in enumerate(keys)]
