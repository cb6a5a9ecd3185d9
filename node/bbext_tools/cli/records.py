"""Commands that read records."""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, BinaryIO, Literal

import typer

from bbext_tools.cli.app import counted, fail, say
from bbext_tools.cli.progress import progress_bar
from bbext_tools.cli.session import (
    Session,
    client_command,
    note,
    print_bytes,
    print_json,
    utc,
)

if TYPE_CHECKING:
    from bbext_client import Version
    from bbext_client.folders import Copied

_LONGEST_LINE = 2**20
_CUT_SHORT = "the output is not complete"

Limit = Annotated[int | None, typer.Option(min=1, metavar="N", help="Stop after N. Default: all.")]


class _Terminal(io.BytesIO):
    """Prints what it is given as text, a line at a time where it can."""

    def write(self, data: Any) -> int:
        lines, newline, rest = (self.getvalue() + data).rpartition(b"\n")
        self.seek(self.truncate(0))
        super().write(rest)
        if newline:
            print_bytes(lines + newline)
        if len(rest) > _LONGEST_LINE:
            self.flush()
        return len(data)

    def flush(self) -> None:
        if rest := self.getvalue():
            self.seek(self.truncate(0))
            print_bytes(rest)


@client_command(raw=True)
def get(
    session: Session,
    key: str,
    tx: Annotated[
        str | None, typer.Option(metavar="ID", help="The value that this transaction wrote.")
    ] = None,
    file: Annotated[
        Path | None, typer.Option(metavar="F", help="Save it as a file, whole or not at all.")
    ] = None,
    folder: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Save each record under KEY/ as a file here.")
    ] = None,
    no_clobber: Annotated[
        bool, typer.Option("--no-clobber", help="Fail if F exists. By default it is replaced.")
    ] = False,
) -> None:
    """Print a record's exact bytes. Exits with 1 if there is no such key."""
    if folder and (file or tx):
        fail("--folder reads many records, so it takes neither --file nor --tx", 2)
    if folder:
        _get_folder(session, key, folder)
        return
    if file and no_clobber and os.path.lexists(file):
        fail(f"{file} exists; choose another name, or leave out --no-clobber to replace it")
    before = _status(file)

    def advice() -> str:
        if file is None:
            return _CUT_SHORT
        now = _status(file)
        is_saved = now and not (before and os.path.samestat(before, now))
        return f"{file} is complete" if is_saved else f"{file} is as it was"

    shown = bool(file) or not sys.stdout.isatty()
    with session.connect(advice) as client:
        if file:
            spare_secret_key(file)
        with _output() as output, progress_bar("Downloading", shown=shown) as advance:
            found = client.get_file(key, file or output, tx, progress=advance)
    if not found:
        fail(f"there is no key {key!r}" + (f" in transaction {tx}" if tx else ""))
    # An empty file, as from mktemp, is no loss.
    if before and before.st_size:
        size = counted(before.st_size, "byte")
        note(f"replaced the existing file {file}, of {size}; --no-clobber would have kept it")


@client_command(raw=True)
def export(
    session: Session,
    prefix: Annotated[str, typer.Argument()] = "",
    format: Annotated[Literal["jsonl", "csv"], typer.Option(help="The form to print.")] = "jsonl",
    height: Annotated[
        int | None, typer.Option(min=0, metavar="N", help="As of this block. Default: the newest.")
    ] = None,
) -> None:
    """Print the records whose keys start with PREFIX, as they were at one height."""
    with session.connect(_CUT_SHORT) as client, _output() as output:
        done = client.export_file(output, prefix, height, format=format)
    if done.escaped:
        note(f"cells that a spreadsheet would run got a ' in front: {done.escaped}; jsonl is exact")
    if sys.stderr.isatty():
        note(f"records exported: {done.records}, as of block {done.height}")


@client_command()
def history(session: Session, key: str, limit: Limit = None) -> None:
    """List the writes and deletions of a key, newest first, with their time and signer."""
    import msgspec

    with session.connect() as client:
        versions = list(islice(client.history(key), limit))
    if not versions:
        fail(f"there is no key {key!r}")
    if session.as_json:
        print_json({"key": key, "versions": msgspec.to_builtins(versions)})
        return
    for version in versions:
        say(_line(version))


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


def print_copied(copied: "Copied", verb: str, as_json: bool) -> None:
    for name, cause in copied.left_out.items():
        note(f"{name} is left out: {cause}")
    if as_json:
        print_json(copied._asdict())
    else:
        count, same = len(copied.copied), len(copied.unchanged)
        say(f"{verb} {count} file{'s' * (count != 1)}." + f" Already there: {same}." * bool(same))


def spare_secret_key(path: Path) -> None:
    """End the command rather than let it replace a key file, which nothing could bring back."""
    from bbext_client.home import holds_secret_key

    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                if holds_secret_key(file):
                    fail(
                        f"{path} holds a secret key, and is never overwritten; choose another name"
                    )


def _get_folder(session: Session, key: str, folder: Path) -> None:
    advice = f"each file in {folder} is whole; run the same command to get the rest"
    with session.connect(advice) as client, progress_bar("Downloading") as advance:
        from bbext_client import Unavailable

        try:
            copied = client.get_folder(key, folder, progress=advance)
        except Unavailable as error:
            raise Unavailable(f"{error}; {advice}") from None
    if not any(copied):
        fail(f"there is no key under {key!r}")
    print_copied(copied, "Saved", as_json=False)
    if copied.left_out:
        fail(f"{folder} lacks {len(copied.left_out)} of the records")


def _status(path: Path | None) -> os.stat_result | None:
    """None unless it is a regular file."""
    with suppress(OSError):
        if path and path.is_file():
            return path.stat()
    return None


@contextmanager
def _output() -> Iterator[BinaryIO]:
    """Python cannot exit while a thread waits in the buffer of stdout, so that is left out."""
    stream = sys.stdout.buffer
    output: BinaryIO = _Terminal() if sys.stdout.isatty() else getattr(stream, "raw", stream)
    yield output
    output.flush()


def _line(version: "Version") -> str:
    content = {
        "deleted": "deleted",
        "hash": f"hash only, SHA-256 {version.sha256}",
    }.get(version.form, f"{version.size} bytes")
    signed = f"  {utc(version.time)}  signer {version.signer}" if version.signer else ""
    return f"block {version.height}  transaction {version.id}  {content}{signed}"
