"""One epoch of a ledger on trio: three of four parties are up, and each broadcasts a proposal."""

import math

import trio

from bbext_honeybadger import broadcast

N = 4
UP = range(3)

# Each instance has its own inbox at each party.
channels = {
    (leader, party): trio.open_memory_channel[object](math.inf)
    for leader in UP
    for party in range(N)
}


async def party(me: int, background: trio.Nursery) -> None:
    proposals: dict[int, bytes] = {}

    async def take_part(leader: int) -> None:
        proposals[leader] = await broadcast(
            f"transactions of party {me}" if me == leader else None,
            me=me,
            n=N,
            leader=leader,
            send=lambda to, message: channels[leader, to][0].send((me, message)),
            receive=channels[leader, me][1].receive,
            task_group=background,
        )

    async with trio.open_nursery() as epoch:
        for leader in UP:
            epoch.start_soon(take_part, leader)
    print(f"party {me} delivered {len(proposals)} values: {sorted(proposals.values())}")


async def main() -> None:
    async with trio.open_nursery() as background:
        async with trio.open_nursery() as parties:
            for me in UP:
                parties.start_soon(party, me, background)
        # The instances are waiting to hear from party 3. Cancelled, they send it its shards.
        background.cancel_scope.cancel()


trio.run(main)
