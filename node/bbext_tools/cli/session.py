"""What the client commands share: their options, their connection and their output."""

import atexit
import gc
import json
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from inspect import Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bbext_tools.cli.app import DEFAULT_HOME, AsJson, Home, app, fail, printable, say
from bbext_tools.cli.stopping import if_stopped, one_ctrl_c

if TYPE_CHECKING:
    from bbext_client import Receipt
    from bbext_client.settling import SettlingClient

PENDING_STATUS = 3
UNWRITTEN = "nothing is written; run the same command to go on"

_Node = Annotated[
    str | None, typer.Option(metavar="INDEX|URL", help="Use this node only. Default: any.")
]
_Timeout = Annotated[float, typer.Option(metavar="SECONDS", help="How long to try.")]
KeyFile = Annotated[
    Path | None,
    typer.Option(
        "--key", metavar="FILE", help="Sign and log in with this key. Default: DIR/client.key."
    ),
]

Command = Callable[..., None]


@dataclass(frozen=True)
class Session:
    """The options that client commands share. Each field is one option."""

    key_file: KeyFile = None
    home: Home = DEFAULT_HOME
    node: _Node = None
    timeout: _Timeout = 30.0
    as_json: AsJson = False

    @contextmanager
    def connect(self, advice: str | Callable[[], str] = "") -> Iterator["SettlingClient"]:
        """A client whose errors end the command with one line.

        If a signal stops the command, this tells of its write, or if none has left, gives `advice`.
        """
        # httpx does without its own command line, which takes longer to load than the rest of it.
        sys.modules.setdefault("httpx._main", None)  # type: ignore[arg-type]
        # Collecting the HTTP stack's modules would add a tenth of a second to the exit.
        atexit.register(gc.freeze)
        from bbext_client import ClientError, Pending
        from bbext_client.settling import SettlingClient

        try:
            client = SettlingClient(
                self.home, node=self.node, key=self.key_file, timeout=self.timeout
            )
            otherwise = advice if callable(advice) else lambda: advice
            # The client closes first, so that it sends nothing after the advice is chosen.
            with if_stopped(lambda: self._left_by(client) or otherwise()), client:
                yield client
                client.finish()
        except Pending as pending:
            if self.as_json:
                print_json({"id": pending.id, "status": "pending"})
            print(printable(f'{pending}; see "bbext tx {pending.id} --wait"'), file=sys.stderr)
            sys.exit(PENDING_STATUS)
        except ClientError as error:
            fail(str(error))

    def _left_by(self, client: "SettlingClient") -> str | None:
        if receipt := client.committed:
            return f"transaction {receipt.id} is committed, in block {receipt.height}"
        if not (id := client.pending):
            return None
        if self.as_json:
            print_json({"id": id, "status": "pending"})
        again = "run the same command to go on, or " if client.can_go_on else ""
        return f'transaction {id} may still commit; {again}see "bbext tx {id} --wait"'


def client_command(*, raw: bool = False) -> Callable[[Command], Command]:
    """Register a command whose first parameter is a `Session`, and give it those options.

    One that prints `raw` bytes takes no --json.
    """
    shared = [p for p in signature(Session).parameters.values() if not raw or p.name != "as_json"]

    def register(function: Command) -> Command:
        def command(**given: Any) -> None:
            try:
                with one_ctrl_c():
                    function(Session(**{p.name: given.pop(p.name) for p in shared}), **given)
                    sys.stdout.flush()
            except BrokenPipeError:
                raise
            except OSError as error:
                # Such as a full disk under the output, or on Windows a pipe that was closed.
                fail(f"cannot finish {function.__name__}: {error}")

        _, *own = signature(function).parameters.values()
        command.__signature__ = Signature([*own, *shared])  # type: ignore[attr-defined]
        command.__annotations__ = {p.name: p.annotation for p in (*own, *shared)}
        app.command(function.__name__, help=function.__doc__)(command)
        return function

    return register


def note(text: str) -> None:
    print(f"note: {printable(text)}", file=sys.stderr)


def print_json(content: Any) -> None:
    """In ASCII, so that no character of a user's text can act on a terminal."""
    print(json.dumps(content, indent=2).replace("\x7f", "\\u007f"), flush=True)


def print_fields(fields: Mapping[str, Any]) -> None:
    width = max(map(len, fields))
    for name, value in fields.items():
        say(f"{name:{width}}  {utc(value) if name == 'time' else value}".rstrip())


def print_bytes(data: bytes) -> None:
    """The exact bytes, except that a terminal gets text with its control characters escaped."""
    if sys.stdout.isatty():
        text = data.decode(errors="backslashreplace").replace("\r\n", "\n").removesuffix("\n")
        for line in text.split("\n"):
            print("\t".join(map(printable, line.split("\t"))))
    else:
        from bbext_client.files import write_all

        write_all(sys.stdout.buffer, data)
    sys.stdout.flush()


def outcome(receipt: "Receipt") -> dict[str, Any]:
    fields = {name: getattr(receipt, name) for name in ("height", "time", "code", "data")}
    return {"id": receipt.id, "status": "committed", **fields}


def print_commit(receipt: "Receipt", as_json: bool) -> None:
    if as_json:
        print_json(outcome(receipt))
    else:
        say(f"Committed transaction {receipt.id} in block {receipt.height}.")


def utc(microseconds: Any) -> str:
    try:
        moment = datetime.fromtimestamp(0, UTC) + timedelta(microseconds=microseconds)
    except (TypeError, OverflowError):
        return str(microseconds)
    return f"{moment:%Y-%m-%dT%H:%M:%S.%fZ}" if microseconds else "-"
