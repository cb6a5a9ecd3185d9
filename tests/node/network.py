"""The lab's in-memory network as a test uses it: any problem that it sees fails the test."""

import os
import random
from contextlib import ExitStack

import trio

from bbext_lab import memory
from bbext_tools.dealer import Plan
from tests.harness import Author

LATENCY = memory.LATENCY


async def hold(exits):
    with exits:
        await trio.sleep_forever()


class Network(memory.Network):
    def __init__(self, home, nursery, monkeypatch, **plan):
        seed = int(os.environ.get("BBEXT_SEED") or random.SystemRandom().randrange(2**32))
        print(f"BBEXT_SEED={seed}")
        exits = ExitStack()
        nursery.start_soon(hold, exits)
        plan = Plan(**{"accumulator": "merkle", **plan})
        super().__init__(home, nursery, exits, plan, random.Random(seed))
        self.author = Author(home)

    async def close(self):
        assert await self.problems() == []
