"""Commands that make keys and decide which may write."""

import os
from pathlib import Path
from typing import Annotated

import typer

from bbext_tools.cli.app import AsJson, app, fail, say
from bbext_tools.cli.session import (
    UNWRITTEN,
    Session,
    client_command,
    note,
    print_commit,
    print_json,
)

PublicKey = Annotated[str, typer.Argument(help="As `bbext keygen` printed it.")]


@app.command()
def keygen(
    file: Path,
    as_json: AsJson = False,
    show: Annotated[
        bool, typer.Option("--show", help="Make no key, and print the public half of FILE's.")
    ] = False,
) -> None:
    """Make a client key in a new FILE, and print its public half."""
    from bbext_chain.crypto.signing import KEY_BYTES, SigningKey
    from bbext_chain.ledger.documents import DocumentError
    from bbext_client.home import read_key, write_key

    try:
        if show:
            key = read_key(file)
        else:
            write_key(file, key := SigningKey(os.urandom(KEY_BYTES)))
    except DocumentError as error:
        fail(str(error))
    except FileExistsError:
        fail(f"{file} exists, and a key is never overwritten; choose another name, or add --show")
    except OSError as error:
        fail(f"cannot write {file}: {error.strerror}")
    if as_json:
        print_json({"public": key.public.hex()})
    else:
        say(key.public.hex())


@client_command()
def grant(
    session: Session,
    public_key: PublicKey,
    prefix: Annotated[
        list[str] | None,
        typer.Option(help="Let it write only keys that start with this. May be repeated."),
    ] = None,
    read_only: Annotated[bool, typer.Option("--read-only", help="Let it write nothing.")] = False,
    admin: Annotated[
        bool, typer.Option("--admin", help="Also make it an admin, until the validators vote.")
    ] = False,
) -> None:
    """As an admin, let a key read and write. This replaces the key's earlier grant."""
    with session.connect(UNWRITTEN) as client:
        from bbext_chain.crypto.exchange import has_prime_order

        receipt = client.grant(public_key, prefixes=prefix or (), read_only=read_only, admin=admin)
        print_commit(receipt, session.as_json)
    # Every real key passes this, and only one mistyped key in 16.
    if not has_prime_order(bytes.fromhex(public_key)):
        note("nobody can hold this key, so it is mistyped; compare it with its owner's")


@client_command()
def revoke(
    session: Session,
    public_key: PublicKey,
    force: Annotated[
        bool, typer.Option("--force", help="Go on even if the key has never had access.")
    ] = False,
) -> None:
    """As an admin, stop a key from reading and writing. An admin stays one."""
    with session.connect(UNWRITTEN) as client:
        standing = client.standing(public_key)
        if standing and not standing["known"] and not force:
            fail(
                f"unknown key {standing['key']}: it has never had access, so nothing is revoked; "
                'compare it with the signer that "bbext history" shows, or pass --force'
            )
        print_commit(client.revoke(public_key), session.as_json)
    if standing and standing["admin"]:
        note(
            "this key is still an admin, and can grant itself access again; "
            'end that with "bbext validators propose --remove-admin"'
        )
    elif standing and standing["known"] and not standing["read"]:
        note("this key had no access already; check that it is the one that you meant")
