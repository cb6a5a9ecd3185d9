"""A user's program, for `mypy --strict`. It is never run."""

from typing import assert_type

import bbext_client as bbext


def blocking(client: bbext.Client) -> None:
    assert_type(client.put("k", "v", if_absent=True), bbext.Receipt)
    assert_type(client.get("k"), bytes | None)
    assert_type(client.keys("k"), list[str])
    assert_type(client.status()["peers"][0]["height"], int | None)
    assert_type(client.validators()["validators"][0], bbext.Validator)
    assert_type(client.access()["prefixes"], list[str])
    assert_type(next(client.history("k")), bbext.Version)
    assert_type(client.sign_writes({"k": b"v"}), bbext.Transaction)
    assert_type(client.put_folder("p", "."), bbext.Copied)
    assert_type(client.export_file("out"), bbext.Exported)
    assert_type(client.genesis, bbext.Genesis)
    client.put("k", 1)  # type: ignore[arg-type]
    client.status()["hieght"]  # type: ignore
    bbext.Clint()  # type: ignore[attr-defined]


async def concurrent() -> None:
    async with bbext.AsyncClient() as client:
        try:
            assert_type(await client.status(), bbext.Status)
            async for record in client.export():
                assert_type(record, bbext.Record)
        except bbext.Pending as pending:
            assert_type(pending.transaction, bbext.Transaction | None)
