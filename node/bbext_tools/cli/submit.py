"""The command that loads a file of rows."""

import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, TYPE_CHECKING, Annotated, Any, NamedTuple, TypeVar

import typer

from bbext_tools.cli.app import counted, escaped, fail, printable, say
from bbext_tools.cli.progress import progress_bar
from bbext_tools.cli.session import Session, client_command, note, print_json
from bbext_tools.cli.stopping import if_stopped

if TYPE_CHECKING:
    from bbext_client import Client
    from bbext_client.bulk.keys import Keys
    from bbext_client.bulk.load import Batches, Load
    from bbext_client.bulk.plan import Plan
    from bbext_client.bulk.reading import Reading

_DEFAULT_LIMIT = 8 * 2**20
_ROWS_PER_UPDATE = 4096
_PREVIEW_SECONDS = 5.0
"""A dry run needs no chain, so it waits no longer than this for an answer."""

T = TypeVar("T")
Encoding = Annotated[str | None, typer.Option(metavar="NAME", help="A code page, such as cp1250.")]


class _Table(NamedTuple):
    """A file that has been checked."""

    reading: "Reading"
    keys: "Keys"
    batches: "Batches"


@client_command()
def submit(
    session: Session,
    file: Annotated[str, typer.Argument(help="CSV, TSV, JSON or .xlsx, or gzip; - is stdin.")],
    key_field: Annotated[str, typer.Option(metavar="NAME", help="The field that holds the key.")],
    prefix: Annotated[
        str, typer.Option("--prefix", metavar="PREFIX", help="Put this before each key.")
    ] = "",
    if_absent: Annotated[
        bool, typer.Option("--if-absent", help="Leave each record that exists as it is.")
    ] = False,
    sheet: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The sheet, or the list in a JSON object, to load."),
    ] = None,
    raw: Annotated[
        bool, typer.Option("--raw", help="Load what cells hold, not what they show; trim nothing.")
    ] = False,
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
    yes: Annotated[
        bool, typer.Option("--yes", help="On a terminal, replace records without asking.")
    ] = False,
) -> None:
    """Store each row of a file as a JSON object, in order. Run it again if it is interrupted."""
    started = time.monotonic()
    with ExitStack() as stack:
        client = None if dry_run else stack.enter_context(session.connect())
        with if_stopped("no row was sent"):
            from bbext_client.bulk.load import Load
            from bbext_client.bulk.reading import Reading

            limit = client.genesis.max_value_bytes if client else _limit_without_client(session)
            reading = Reading(
                key_field, limit, encoding, keep_case, header_line, unique, prefix, sheet, raw
            )
            table = _check(file, reading, stack)
            if client is None:
                _preview(session, table, if_absent)
                _print_records(table.batches)
                return
            _check_rights(client, table, if_absent)
            # What an interrupted run has left with the nodes must end before records are compared.
            client.settle(_shared_prefix(table.keys))
            load = Load(client, table.batches)
            plan = _plan(client, load, table, if_absent)
            if plan and not (yes or session.as_json or file == "-"):
                _confirm(plan)
        summary = _run(load, plan, table) | {"seconds": round(time.monotonic() - started, 2)}
        _print_summary(summary, session.as_json)
        _seal(load)


def _limit_without_client(session: Session) -> int:
    from bbext_client.home import GENESIS
    from bbext_client.settings import read_genesis

    home = session.home
    try:
        return read_genesis(home).max_value_bytes if (home / GENESIS).exists() else _DEFAULT_LIMIT
    except (ValueError, OSError) as error:
        fail(str(error))


def _check(file: str, reading: "Reading", files: ExitStack) -> _Table:
    """Read the whole file, and show what was assumed about it."""
    from bbext_client import ClientError
    from bbext_client.bulk.keys import Keys, temporary_database
    from bbext_client.bulk.load import Batches
    from bbext_client.bulk.rows import indexed_records

    name = "stdin" if file == "-" else file
    try:
        source = seekable(file, files)
        spool = files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        keys = Keys(files.enter_context(temporary_database()))
        with progress_bar("Checking", of_bytes=False) as advance:
            records = _counted(indexed_records(source, reading, keys), advance)
            batches = Batches(records, spool, reading.limit)
    except ClientError as error:
        fail(f"{name}: {error}")
    except OSError as error:
        fail(f"cannot copy the rows of {name} to {tempfile.gettempdir()}: {error.strerror}")
    for guess in reading.notes.values():
        note(f"{name}: {guess}")
    return _Table(reading, keys, batches)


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
    # A buffered read can miss a signal, and then waits on until the pipe has given a whole piece.
    copy.writelines(pieces_of(getattr(source, "raw", source)))
    copy.seek(0)
    return copy


def _preview(session: Session, table: _Table, if_absent: bool) -> None:
    """Check the grant and compare the records, if there is a chain that answers."""
    from bbext_client.home import GENESIS

    if not (session.home / GENESIS).exists():
        note(f"{session.home} has no chain, so the grant and the stored records are not checked")
        return
    from bbext_client import Client, ClientError
    from bbext_client.bulk.load import Load
    from bbext_client.bulk.plan import Forbidden

    timeout = min(session.timeout, _PREVIEW_SECONDS)
    unchecked = "the grant and the stored records are"
    try:
        with Client(
            session.home, node=session.node, key=session.key_file, timeout=timeout
        ) as client:
            _check_rights(client, table, if_absent)
            unchecked = "the stored records are"
            _plan(client, Load(client, table.batches), table, if_absent)
    except Forbidden as refusal:
        fail(str(refusal))
    except ClientError as error:
        note(f"{unchecked} not checked: {error}")


def _check_rights(client: "Client", table: _Table, if_absent: bool) -> None:
    from bbext_client.bulk.plan import check_rights

    if table.keys.rows:
        check_rights(client, table.keys, table.reading, if_absent=if_absent)


def _shared_prefix(keys: "Keys") -> str:
    return os.path.commonprefix([*keys.following("", 1), keys.greatest()])  # noqa: RUF071


def _plan(client: "Client", load: "Load", table: _Table, if_absent: bool) -> "Plan | None":
    """Compare the rows with the chain's records, and say what the load will do to them."""
    from bbext_client import Refused
    from bbext_client.bulk.plan import Plan

    if not table.keys.rows:
        return None
    if (app := client.genesis.app) != "kv":
        note(f"the application {app!r} decides what a row replaces, so records are not compared")
        return None
    try:
        with progress_bar("Comparing", of_bytes=False):
            again = load.was_finished()
            plan = Plan(client, table.keys, table.batches, if_absent=if_absent, was_finished=again)
    except Refused as refusal:
        if refusal.code != "needs-upgrade" or if_absent:
            raise
        note(f"any record under a row's key will be replaced, and they are not counted: {refusal}")
        return None
    note(
        f"{'these rows were loaded before; ' * again}this will add "
        f"{counted(plan.added, 'record')}, replace {plan.replaced} "
        f"and leave {plan.unchanged} unchanged"
    )
    for text in _cautions(plan):
        note(text)
    return plan


def _cautions(plan: "Plan") -> Iterator[str]:
    if plan.replaced:
        yield (
            f"it replaces {counted(plan.replaced, 'record')} with other values, such as "
            f"{plan.first_replaced!r}; --if-absent keeps what is stored, and --prefix keeps "
            "two tables apart"
        )
    if plan.restored:
        yield (
            f"it brings back {counted(plan.restored, 'deleted record')}, such as "
            f"{plan.first_restored!r}; to prevent that, take such rows out of the file"
        )
    if plan.untraced:
        yield f"it is not checked whether {plan.untraced} of the added records were once deleted"
    if plan.differing:
        yield f"it keeps {counted(plan.differing, 'record')} with values other than the file's"


def _confirm(plan: "Plan") -> None:
    """Ask a person before anything is undone. A script has no terminal, and goes on."""
    if plan.replaced + plan.restored and sys.stdin and sys.stdin.isatty() and sys.stderr.isatty():
        print("Go on? [y/N] ", end="", file=sys.stderr, flush=True)
        if sys.stdin.readline().strip().lower() not in ("y", "yes"):
            fail("no row was sent")


def _run(load: "Load", plan: "Plan | None", table: _Table) -> dict[str, Any]:
    from bbext_client import ClientError, Failed, Pending, Refused

    reading, keys, batches = table
    done = earlier = height = 0

    def advice() -> str:
        return (
            f"{done} of {batches.rows} rows are done, and some more may still commit; "
            "run the same command to go on"
        )

    try:
        with if_stopped(advice), progress_bar("Loading", of_bytes=False) as advance:
            for batch in load.run(plan):
                done, height = done + batch.rows, max(height, batch.height)
                earlier += batch.rows * batch.earlier
                advance(done, batches.rows)
    except ClientError as error:
        if isinstance(error, Refused | Failed) and not (plan and plan.if_absent):
            key, place = keys.row(done)
            note(
                f"the rows from {reading.at(place)} on, starting with {key!r}, are turned down, "
                f"after {done} of {batches.rows}; once the cause is mended, run the command again"
            )
        elif done or isinstance(error, Pending):
            note(f"stopped; {advice()}")
        raise
    summary = {
        "rows": done,
        "already_loaded": earlier,
        "batches": batches.count,
        "height": height or (plan.height if plan else 0),
        "keys": batches.rows - reading.replaced,
        "replaced": reading.replaced,
    }
    if plan:
        summary |= {"added": plan.added, "overwritten": plan.replaced}
        summary |= {"unchanged": plan.unchanged, "restored": plan.restored}
    return summary


def _seal(load: "Load") -> None:
    from bbext_client import ClientError

    unsealed = "all rows are stored, but the load may not be marked as finished"
    try:
        with if_stopped(unsealed):
            load.seal()
    except ClientError as error:
        note(f"{unsealed}: {error}")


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
        return
    if rows == earlier:
        text = f"Nothing to do: {f'all {rows} rows were already loaded' if rows else 'no rows'}."
    else:
        text = (
            f"Loaded {rows - earlier} rows in {summary['seconds']:.1f} s, "
            f"up to block {summary['height']}."
            + f" An earlier run had loaded {earlier} more." * bool(earlier)
            + f" Keys: {summary['keys']}. Rows replaced by later ones: {replaced}." * bool(replaced)
        )
    if "added" in summary:
        text += (
            f" Records added: {summary['added']}, replaced: {summary['overwritten']}, "
            f"unchanged: {summary['unchanged']}."
        )
    say(text)
