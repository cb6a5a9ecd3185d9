"""A faulty validator of an ABCI chain: `python -m tests.comet.traitor FOLDER BEHAVIOUR`.

Beside the behaviours of `bbext_lab.chaos.traitor`, it has some that abuse bundles and certificates.
"""

import sys
from pathlib import Path

import trio
from msgspec.structs import replace

from bbext_chain.lanes import entries
from bbext_chain.ledger.transaction import NONCE_BYTES, Transaction
from bbext_comet import bundles
from bbext_lab.chaos.traitor import BEHAVIOURS
from bbext_lab.chaos.traitor.__main__ import run
from bbext_lab.chaos.traitor.authors import Writes
from bbext_lab.chaos.traitor.trait import Trait, flip_last
from bbext_node import frames
from bbext_node.validator import replica

GAS = 100
NEVER_VOID = 2**64 - 1


class Bundles(Writes):
    pause = 0.1

    def bundle(self, *payloads):
        home, nonce = self.traitor.home, self.traitor.random.randbytes
        key, chain_id = home.key, home.genesis.chain_id
        self.send([Transaction.sign(key, chain_id, nonce(NONCE_BYTES), p) for p in payloads])


class ClaimsEveryBlock(Bundles):
    """By its gas, or with a note that the application accepts only in a block of its own."""

    def act(self):
        if self.turns % 2:
            self.bundle(bundles.pack(NEVER_VOID, GAS, [b"hog:1:%d" % self.turns]))
        else:
            self.bundle(bundles.pack(NEVER_VOID, 0, [b"hog:1:jealous %d" % self.turns]))


class SendsJunk(Bundles):
    def act(self):
        whole = bundles.pack(self.chain.tip.height, 0, [b"junk:1:x"] * 2)
        choices = [
            b"",
            whole[:-1],
            whole,
            bundles.pack(0, 0, []),
            bundles.pack(0, 2**64 - 1, [b"junk:1:x"]),
            bundles.pack(NEVER_VOID, 0, [b"", b"\xff"]),
            bundles.pack(NEVER_VOID, 0, [b"junk:1:poison"]),
            bundles.pack(NEVER_VOID, 0, [b""] * (bundles.MAX_TXS + 1)),
        ]
        self.bundle(*self.traitor.random.sample(choices, 3))


class FalsifiesCertificates(Trait):
    """Those in its proposals, and its own signature on CometBFT's vote."""

    def start(self):
        seen = []

        def pack(certificate, proposal, room):
            seen.append(certificate)
            cut = certificate[:-130]
            false = [b"", b"\xff\xff\xff", seen[0], cut, flip_last(b"\0" + certificate)[1:]]
            false.append(cut + b"\xff\xfe" + certificate[-128:])
            return entries.pack_with_certificate(false[len(seen) % len(false)], proposal, room)

        replica.pack_with_certificate = pack

    def filter(self, peer, frame):
        is_vote = isinstance(frame, frames.Vote)
        return replace(frame, signature=flip_last(frame.signature)) if is_vote else frame


if __name__ == "__main__":
    BEHAVIOURS["hog"] = (ClaimsEveryBlock,)
    BEHAVIOURS["abuser"] = (ClaimsEveryBlock, SendsJunk, FalsifiesCertificates)
    trio.run(run, Path(sys.argv[1]), sys.argv[2], 1)
