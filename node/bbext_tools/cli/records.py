"""Commands that write and read records."""

import os
import sys
from contextlib import nullcontext
from itertools import islice
from pathlib import Path
from typing import Annotated

import typer

from bbext_tools.cli.app import fail, say
from bbext_tools.cli.session import (
    Session,
    client_command,
    print_bytes,
    print_commit,
    print_json,
)

Limit = Annotated[int | None, typer.Option(min=1, metavar="N", help="Stop after N. Default: all.")]


@client_command(signs=True)
def put(
    session: Session,
    key: str,
    value: Annotated[str | None, typer.Argument()] = None,
    file: Annotated[
        str | None, typer.Option(metavar="F", help="Take the value from a file; - is stdin.")
    ] = None,
    sign_to: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Send nothing: save the transaction, and print its id."),
    ] = None,
) -> None:
    """Write a record, and return once it is committed."""
    if (value is None) == (file is None):
        fail("give either a VALUE or --file F", 2)
    with session.connect() as client:
        limit = client.genesis.max_value_bytes
        data = os.fsencode(value or "") if file is None else _read_value(file, limit)
        transaction = client.sign_writes([(key, data)])
        if sign_to is None:
            print_commit(client.send(transaction), session.as_json)
            return
    try:
        sign_to.write_bytes(transaction.raw)
    except OSError as error:
        fail(f"cannot write {sign_to}: {error.strerror}")
    if session.as_json:
        print_json({"id": transaction.id.hex(), "status": "signed"})
    else:
        say(transaction.id.hex())


@client_command(raw=True)
def get(
    session: Session,
    key: str,
    tx: Annotated[
        str | None, typer.Option(metavar="ID", help="The value that this transaction wrote.")
    ] = None,
) -> None:
    """Print a record's exact bytes. Exits with 1 if there is no such key."""
    with session.connect() as client:
        value = client.get(key, tx)
    if value is None:
        fail(f"there is no key {key!r}" + (f" in transaction {tx}" if tx else ""))
    print_bytes(value)


@client_command()
def history(session: Session, key: str, limit: Limit = None) -> None:
    """List the writes to a key, newest first."""
    import msgspec

    with session.connect() as client:
        versions = list(islice(client.history(key), limit))
    if not versions:
        fail(f"there is no key {key!r}")
    if session.as_json:
        print_json({"key": key, "versions": msgspec.to_builtins(versions)})
        return
    for version in versions:
        say(f"block {version.height}  transaction {version.id}  {version.size} bytes")


@client_command()
def keys(
    session: Session,
    prefix: Annotated[str, typer.Argument()] = "",
    after: Annotated[str, typer.Option(metavar="KEY", help="Start after this key.")] = "",
    limit: Limit = None,
) -> None:
    """List the keys that start with PREFIX, in order."""
    from bbext_client.checks import PAGE

    listed: list[str] = []
    left = limit or sys.maxsize
    with session.connect() as client:
        while left and (page := client.keys(prefix, after, min(left, PAGE))):
            after, left = page[-1], left - len(page)
            if session.as_json:
                listed += page
            else:
                for key in page:
                    say(key)
        if session.as_json:
            more = not left and client.keys(prefix, after, 1)
            print_json({"keys": listed, "next": after if more else None})


@client_command(raw=True)
def query(session: Session, path: str) -> None:
    """Ask the application a question, and print its answer's exact bytes."""
    with session.connect() as client:
        print_bytes(client.query(path))


def _read_value(name: str, limit: int) -> bytes:
    try:
        with nullcontext(sys.stdin.buffer) if name == "-" else Path(name).open("rb") as file:
            if name != "-" and (size := os.fstat(file.fileno()).st_size) > limit:
                fail(f"the value is too large: {name} has {size} bytes, of at most {limit}")
            data = file.read(limit + 1)
    except OSError as error:
        fail(f"cannot read {name}: {error.strerror}")
    if len(data) > limit:
        fail(f"the value is too large: the chain takes at most {limit} bytes")
    return data
