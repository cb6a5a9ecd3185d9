"""The command that loads a file of rows."""

import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from bbext_tools.cli.app import escaped, fail, printable, say
from bbext_tools.cli.progress import progress_bar
from bbext_tools.cli.session import (
    INTERRUPTED_STATUS,
    Session,
    client_command,
    note,
    print_json,
)

if TYPE_CHECKING:
    from bbext_client.bulk.load import Batches, Load
    from bbext_client.bulk.reading import Reading

_DEFAULT_LIMIT = 8 * 2**20
_ROWS_PER_UPDATE = 4096

T = TypeVar("T")
Encoding = Annotated[str | None, typer.Option(metavar="NAME", help="A code page, such as cp1250.")]


@client_command()
def submit(
    session: Session,
    file: Annotated[str, typer.Argument(help="CSV, TSV, JSON or .xlsx, or gzip; - is stdin.")],
    key_field: Annotated[str, typer.Option(metavar="NAME", help="The field that holds the key.")],
    encoding: Encoding = None,
    keep_case: Annotated[
        bool, typer.Option("--keep-case", help="Do not put column names in lower case.")
    ] = False,
    header_line: Annotated[
        int | None,
        typer.Option(
            min=1, max=10**9, metavar="N", help="The header is here, and all below are rows."
        ),
    ] = None,
    unique: Annotated[
        bool, typer.Option("--unique", help="Refuse a file in which two rows have one key.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the records, and send nothing.")
    ] = False,
) -> None:
    """Store each row of a file as a JSON object, in order. Run it again if it is interrupted."""
    started = time.monotonic()
    with ExitStack() as stack:
        client = None if dry_run else stack.enter_context(session.connect())
        from bbext_client import ClientError
        from bbext_client.bulk.load import Load
        from bbext_client.bulk.reading import Reading

        limit = client.genesis.max_value_bytes if client else _limit_without_client(session.home)
        reading = Reading(key_field, limit, encoding, keep_case, header_line, unique)
        batches = _check(file, reading, stack)
        if client is None:
            _print_records(batches)
            return
        load = Load(client, batches)
        summary = _run(load, batches)
        summary |= {"keys": batches.rows - reading.replaced, "replaced": reading.replaced}
        _print_summary(
            {**summary, "seconds": round(time.monotonic() - started, 2)}, session.as_json
        )
        try:
            load.seal()
        except ClientError as error:
            note(f"all rows are stored, but the load may not be marked as finished: {error}")


def _limit_without_client(home: Path) -> int:
    from bbext_client.home import GENESIS
    from bbext_client.settings import read_genesis

    try:
        return read_genesis(home).max_value_bytes if (home / GENESIS).exists() else _DEFAULT_LIMIT
    except (ValueError, OSError) as error:
        fail(str(error))


def _check(file: str, reading: "Reading", files: ExitStack) -> "Batches":
    """Read the whole file, and show what was assumed about it."""
    from bbext_client import ClientError
    from bbext_client.bulk.load import Batches
    from bbext_client.bulk.rows import read_records

    name = "stdin" if file == "-" else file
    try:
        source = seekable(file, files)
        spool = files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        with progress_bar("Checking", of_bytes=False) as advance:
            batches = Batches(
                _counted(read_records(source, reading), advance), spool, reading.limit
            )
    except ClientError as error:
        fail(f"{name}: {error}")
    except OSError as error:
        fail(f"cannot copy the rows of {name} to {tempfile.gettempdir()}: {error.strerror}")
    for guess in reading.notes.values():
        note(f"{name}: {guess}")
    return batches


def _counted(records: Iterator[T], advance: Callable[[int, None], None]) -> Iterator[T]:
    for count, record in enumerate(records):
        if not count % _ROWS_PER_UPDATE:
            advance(count, None)
        yield record


def seekable(name: str, files: ExitStack) -> IO[bytes]:
    from bbext_client.files import pieces_of

    try:
        source = sys.stdin.buffer if name == "-" else files.enter_context(Path(name).open("rb"))  # noqa: SIM115
    except OSError as error:
        fail(f"cannot read {name}: {error.strerror}")
    if name != "-" and source.seekable():
        return source
    copy = files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    copy.writelines(pieces_of(source))
    copy.seek(0)
    return copy


def _run(load: "Load", batches: "Batches") -> dict[str, Any]:
    from bbext_client import ClientError, Pending

    done = earlier = height = 0
    try:
        with progress_bar("Loading", of_bytes=False) as advance:
            for batch in load.run():
                done, height = done + batch.rows, max(height, batch.height)
                earlier += batch.rows * batch.earlier
                advance(done, batches.rows)
    except (ClientError, KeyboardInterrupt) as error:
        if done or isinstance(error, Pending | KeyboardInterrupt):
            note(
                f"stopped after {done} of {batches.rows} rows, and some more may still commit; "
                "run the same command to go on"
            )
        if isinstance(error, KeyboardInterrupt):
            sys.exit(INTERRUPTED_STATUS)
        raise
    return {"rows": done, "already_loaded": earlier, "batches": batches.count, "height": height}


def _print_records(batches: "Batches") -> None:
    from bbext_chain.ledger.kv import decode_writes

    for _, payload in batches:
        for key, value in decode_writes(payload):
            text = value.decode()
            if not text.isprintable():
                text = "".join(c if c.isprintable() else escaped(c) for c in text)
            print(f"{printable(key)}\t{text}")


def _print_summary(summary: dict[str, Any], as_json: bool) -> None:
    rows, earlier, replaced = summary["rows"], summary["already_loaded"], summary["replaced"]
    if as_json:
        print_json(summary)
    elif rows == earlier:
        say(f"Nothing to do: {f'all {rows} rows were already loaded' if rows else 'no rows'}.")
    else:
        say(
            f"Loaded {rows - earlier} rows in {summary['seconds']:.1f} s, "
            f"up to block {summary['height']}."
            + (f" The first {earlier} were already loaded." if earlier else "")
            + (
                f" Keys: {summary['keys']}. Rows replaced by later ones: {replaced}."
                if replaced
                else ""
            )
        )
