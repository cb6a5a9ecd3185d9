"""A tour of the client. Start `bbext devnet`, then run this in the same folder."""

import asyncio

from bbext_client import AsyncClient, Client, Pending, Receipt

with Client() as client:
    first = client.put("tour/greeting", "hello")
    try:
        last = client.put_many({"tour/greeting": "goodbye", "tour/bytes": b"\x00\xff"})
    except Pending as pending:
        last = client.wait(pending.id)

    print("keys:", client.keys("tour/"))
    print("now:", client.get("tour/greeting"))
    print("before:", client.get("tour/greeting", written_by=first.id))
    print("written in blocks:", [version.height for version in client.history("tour/greeting")])

    # Whoever has genesis.json can check these bytes, without a node.
    Receipt.parse(last.to_json()).verify(client.genesis)
    print("receipt: valid")


async def watch() -> None:
    async with AsyncClient() as client:
        async for block in client.follow(first.height):
            print(f"block {block.height}:", [result.code for result in await client.results(block)])
            if block.height == last.height:
                break


asyncio.run(watch())
