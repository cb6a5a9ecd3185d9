"""A common coin: one bit of the threshold signature on the instance's name.

No party learns the bit before an honest party has asked for it. Shares are combined first and
checked one by one only if the result is wrong, so a coin usually costs one signature check.
"""

from hashlib import sha256

from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.machine import Machine
from bbext_chain.core.step import NOTHING, Fault, Message, Step
from bbext_chain.core.wire import Short
from bbext_chain.crypto import threshold


class CoinShare(Message, tag=0):
    share: Short


class ThresholdCoin(Machine[None, bool]):
    messages = (CoinShare,)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._statement = b"bbext/coin/1" + context.name
        self._heard: set[PartyId] = set()
        self._shares: dict[PartyId, bytes] = {}
        self._checked = {self.me}
        self._wanted = False

    def input(self, value: None) -> Step[bool]:
        self._wanted = True
        if (secret := self.context.keys.coin_share) is None:
            return self._try_flip()
        return Step.broadcast(
            CoinShare(threshold.sign(secret, self._statement, self.context.keys.curve))
        )

    def on_message(self, peer: PartyId, message: CoinShare) -> Step[bool]:
        if peer in self._heard:
            return Step.fault(peer, Fault.REPEATED)
        self._heard.add(peer)
        self._shares[peer] = message.share
        return self._try_flip() if self._wanted else NOTHING

    def _try_flip(self) -> Step[bool]:
        key, curve = self.context.keys.coin_key, self.context.keys.curve
        step = NOTHING
        while len(self._shares) >= self.committee.one_honest:
            chosen = dict(list(self._shares.items())[: self.committee.one_honest])
            signature = threshold.combine(chosen, curve)
            if threshold.verify(key.joint, self._statement, signature, curve):
                self._wanted = False
                return step + Step.output(bool(sha256(signature).digest()[0] & 1))
            unchecked = sorted(chosen.keys() - self._checked)
            if not unchecked:
                raise ValueError("this party's coin share does not belong to the coin's key")
            self._checked.update(unchecked)
            for peer in unchecked:
                if not threshold.verify(key.shares[peer], self._statement, chosen[peer], curve):
                    del self._shares[peer]
                    step += Step.fault(peer, Fault.BAD_COIN_SHARE)
        return step
