"""The application object that commands register on, and how they report errors."""

import sys
from pathlib import Path
from typing import Annotated, NoReturn

import typer

DEFAULT_HOME = Path(".bbext")

Home = Annotated[Path, typer.Option(envvar="BBEXT_HOME", metavar="DIR", help="The chain's folder.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


@app.callback()
def _root() -> None:
    """A permissioned ledger on Byzantine broadcast near the bandwidth bound."""


def printable(text: str) -> str:
    """`text` on one line, with control characters escaped, so that a terminal shows it as text."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def fail(message: str, status: int = 1) -> NoReturn:
    """End the command with a one-line error."""
    print(f"error: {printable(message)}", file=sys.stderr)
    sys.exit(status)


def say(line: str) -> None:
    print(printable(line), flush=True)
