"""The application object that commands register on, and how they report errors."""

import sys
from typing import NoReturn

import typer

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
