"""How much of a busy author's uplink another party may spend."""

from bbext_chain.core.committee import PartyId


class Allowance:
    """Each party gets `burst` bytes, and `share` of a byte for each that the author sends."""

    def __init__(self, share: float, burst: int) -> None:
        self._share = share
        self._burst = burst
        self._spent: dict[PartyId, float] = {}

    def earn(self, size: int) -> None:
        earned = size * self._share
        self._spent = {p: spent - earned for p, spent in self._spent.items() if spent > earned}

    def spend(self, party: PartyId, size: int) -> bool:
        """False, with nothing counted, if `party` has none left."""
        spent = self._spent.get(party, 0)
        if spent < self._burst:
            self._spent[party] = spent + size
        return spent < self._burst

    def renew(self, party: PartyId) -> None:
        self._spent.pop(party, None)
