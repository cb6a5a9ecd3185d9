"""The command that loads a file of rows."""

import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, BinaryIO

import typer

from bbext_tools.cli.app import fail, printable, say
from bbext_tools.cli.session import (
    Session,
    client_command,
    print_json,
)

if TYPE_CHECKING:
    from bbext_client.bulk.load import Batches, Load

_INTERRUPTED_STATUS = 130


@client_command(signs=True)
def submit(
    session: Session,
    file: Annotated[str, typer.Argument(help="CSV, TSV or JSON Lines; - is stdin.")],
    key_field: Annotated[str, typer.Option(metavar="NAME", help="The field that holds the key.")],
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="A code page, such as cp1250.")
    ] = None,
    keep_case: Annotated[
        bool, typer.Option("--keep-case", help="Do not put column names in lower case.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the records, and send nothing.")
    ] = False,
) -> None:
    """Store each row of a file as a JSON object, in order. Run it again if it is interrupted."""
    started = time.monotonic()
    name = "stdin" if file == "-" else file
    with session.connect() as client, ExitStack() as files:
        from bbext_client import ClientError
        from bbext_client.bulk.lines import Lines
        from bbext_client.bulk.load import Batches, Load
        from bbext_client.bulk.rows import read_records

        limit = client.genesis.max_value_bytes
        try:
            source = _seekable(file, files)
            lines = Lines(source, encoding, limit)
            spool = files.enter_context(tempfile.TemporaryFile())
            with _progress("Checking", None):
                batches = Batches(read_records(lines, key_field, keep_case), spool, limit)
        except ClientError as error:
            fail(f"{name}: {error}")
        except OSError as error:
            fail(f"cannot copy the rows of {name} to {tempfile.gettempdir()}: {error.strerror}")
        for note in lines.notes:
            _note(f"{name}: {note}")
        if dry_run:
            _print_records(batches)
            return
        load = Load(client, batches)
        summary = _run(load, batches)
        _print_summary(
            {**summary, "seconds": round(time.monotonic() - started, 2)}, session.as_json
        )
        try:
            load.seal()
        except ClientError as error:
            _note(f"all rows are stored, but the load may not be marked as finished: {error}")


def _seekable(name: str, files: ExitStack) -> BinaryIO:
    try:
        source = sys.stdin.buffer if name == "-" else files.enter_context(Path(name).open("rb"))  # noqa: SIM115
    except OSError as error:
        fail(f"cannot read {name}: {error.strerror}")
    if name != "-" and source.seekable():
        return source
    copy = files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(source, copy)
    copy.seek(0)
    return copy


def _run(load: "Load", batches: "Batches") -> dict[str, Any]:
    from bbext_client import ClientError, Pending

    done = earlier = height = 0
    try:
        with _progress("Loading", batches.rows) as advance:
            for batch in load.run():
                done, height = done + batch.rows, batch.height
                earlier += batch.rows * batch.earlier
                advance(done)
    except (ClientError, KeyboardInterrupt) as error:
        if done or isinstance(error, Pending | KeyboardInterrupt):
            _note(f"stopped after {done} of {batches.rows} rows; run the same command to go on")
        if isinstance(error, KeyboardInterrupt):
            sys.exit(_INTERRUPTED_STATUS)
        raise
    return {"rows": done, "already_loaded": earlier, "batches": batches.count, "height": height}


@contextmanager
def _progress(label: str, total: int | None) -> Iterator[Callable[[int], None]]:
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = [*Progress.get_default_columns(), *([MofNCompleteColumn()] if total else [])]
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=total)
        yield lambda done: bar.update(task, completed=done)


def _print_records(batches: "Batches") -> None:
    from bbext_chain.ledger.kv import decode_writes

    for _, payload in batches:
        for key, value in decode_writes(payload):
            print(f"{printable(key)}\t{printable(value.decode())}")


def _print_summary(summary: dict[str, Any], as_json: bool) -> None:
    rows, earlier = summary["rows"], summary["already_loaded"]
    if as_json:
        print_json(summary)
    elif rows == earlier:
        say(f"Nothing to do: {f'all {rows} rows were already loaded' if rows else 'no rows'}.")
    else:
        say(
            f"Loaded {rows - earlier} rows in {summary['seconds']:.1f} s, "
            f"up to block {summary['height']}."
            + (f" The first {earlier} were already loaded." if earlier else "")
        )


def _note(text: str) -> None:
    print(f"note: {printable(text)}", file=sys.stderr)
