"""Commands that write and delete records."""

import io
import os
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, BinaryIO

import typer

from bbext_tools.cli.app import counted, fail, say
from bbext_tools.cli.progress import progress_bar
from bbext_tools.cli.records import print_copied, spare_secret_key
from bbext_tools.cli.session import (
    UNWRITTEN,
    Session,
    client_command,
    note,
    print_commit,
    print_json,
)
from bbext_tools.cli.submit import Encoding, seekable

if TYPE_CHECKING:
    from bbext_chain import Transaction
    from bbext_client import Client
    from bbext_client.payloads import Versions
    from bbext_client.settling import SettlingClient

IfVersion = Annotated[
    str | None, typer.Option(metavar="TX_ID", help="Only if this transaction wrote the key last.")
]


@client_command()
def put(
    session: Session,
    key: str,
    value: Annotated[str | None, typer.Argument()] = None,
    file: Annotated[
        str | None, typer.Option(metavar="F", help="Store a file of any size; - is stdin.")
    ] = None,
    folder: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Store each file under KEY/ and its path.")
    ] = None,
    if_version: IfVersion = None,
    if_absent: Annotated[
        bool, typer.Option("--if-absent", help="Only if there is no such key.")
    ] = False,
    hash_only: Annotated[
        bool, typer.Option("--hash-only", help="Store the SHA-256, and disclose nothing else.")
    ] = False,
    sign_to: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Send nothing: save the transaction, and print its id."),
    ] = None,
) -> None:
    """Write a record, and return once it is committed. Run it again if an upload is interrupted."""
    if [value, file, folder].count(None) != 2:
        fail("give either a VALUE or --file F, or else --folder DIR", 2)
    if if_version is not None and if_absent:
        fail("give either --if-version or --if-absent", 2)
    if folder and (if_version is not None or sign_to):
        fail("--folder writes many records, so it takes neither --if-version nor --sign-to", 2)
    if folder:
        advice = "files that were sent may still commit; run the same command to go on"
        with session.connect(advice) as client:
            _put_folder(client, key, folder, if_absent, hash_only, session.as_json)
        return
    with session.connect(UNWRITTEN) as client:
        from bbext_client.payloads import conditions_of, versions_of

        versions = versions_of(key, if_version, if_absent)
        source = io.BytesIO(os.fsencode(value or "")) if file is None else _input(file)
        if sign_to:
            _save(_sign(client, key, source, versions, hash_only), sign_to, session.as_json)
            return
        label = "Hashing" if hash_only else "Uploading"
        with progress_bar(label, shown=file is not None) as advance:
            receipt = client.store(key, source, conditions_of(versions), hash_only, advance)
        print_commit(receipt, session.as_json)


@client_command()
def delete(session: Session, key: str, if_version: IfVersion = None) -> None:
    """Remove a key from get, keys and export. Nothing is erased: it stays in history."""
    with session.connect(UNWRITTEN) as client:
        print_commit(client.delete(key, if_version=if_version), session.as_json)
    if not session.as_json:
        say("The key is deleted. Its earlier values stay in its history, for every reader.")


@client_command()
def apply(
    session: Session,
    file: Annotated[str, typer.Argument(help="JSON Lines or a JSON array; - is stdin.")],
    encoding: Encoding = None,
) -> None:
    """Make the writes and deletions in a file, on its conditions, in one atomic transaction.

    Each object has `key`, and any of `value`, `base64` or `"delete": true`, and of `if_version` or
    `"if_absent": true`.
    """
    with session.connect(UNWRITTEN) as client, ExitStack() as files:
        from bbext_client import ClientError
        from bbext_client.bulk.edits import read_edits

        try:
            edits = read_edits(
                seekable(file, files), client.genesis.max_transaction_bytes, encoding
            )
        except ClientError as error:
            fail(f"{'stdin' if file == '-' else file}: {error}")
        for guess in edits.notes:
            note(guess)
        receipt = client.put_many(edits.writes, delete=edits.deleted, if_versions=edits.versions)
        print_commit(receipt, session.as_json)


def _input(name: str) -> BinaryIO | str:
    """Python cannot exit while a thread waits on the buffer of stdin, so that is left out."""
    return getattr(sys.stdin.buffer, "raw", sys.stdin.buffer) if name == "-" else name


def _put_folder(
    client: "SettlingClient",
    key: str,
    folder: Path,
    if_absent: bool,
    hash_only: bool,
    as_json: bool,
) -> None:
    from bbext_client import ClientError
    from bbext_client.folders import Incomplete

    # A file may look stored already, while an earlier run's write of other content is pending.
    client.settle(key if not key or key.endswith("/") else f"{key}/")
    try:
        with progress_bar("Uploading") as advance:
            copied = client.put_folder(
                key, folder, if_absent=if_absent, hash_only=hash_only, progress=advance
            )
    except ClientError as error:
        if not isinstance(incomplete := error.__cause__ or error, Incomplete):
            raise
        print_copied(incomplete.report, "Stored", as_json)
        fail(f"{counted(len(incomplete.failed), 'item')} of {folder} could not be stored")
    print_copied(copied, "Stored", as_json)


def _sign(
    client: "Client", key: str, source: BinaryIO | str, versions: "Versions", hash_only: bool
) -> "Transaction":
    from hashlib import sha256

    from bbext_chain.ledger.operations import Operations
    from bbext_chain.ledger.values import Manifest
    from bbext_client.files import pieces_of, read_up_to, reading
    from bbext_client.payloads import conditions_of, payload_of

    value: bytes | Manifest
    with reading(source) as file:
        if hash_only:
            digest = sha256()
            for piece in pieces_of(file):
                digest.update(piece)
            value = Manifest(digest.digest())
        elif len(value := read_up_to(file, (limit := client.genesis.max_value_bytes) + 1)) > limit:
            fail(f"the value is too large for --sign-to: one transaction holds {limit} bytes")
    asked = Operations([(key, value)], conditions_of(versions))
    return client.sign(payload_of(asked, client.genesis))


def _save(transaction: "Transaction", path: Path, as_json: bool) -> None:
    from bbext_client.files import writing

    spare_secret_key(path)
    with writing(path) as file:
        file.write(transaction.raw)
    if as_json:
        print_json({"id": transaction.id.hex(), "status": "signed"})
    else:
        say(transaction.id.hex())
