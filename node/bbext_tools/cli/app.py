"""The application object that commands register on, and how they report errors."""

import codecs
import io
import json
import sys
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NoReturn, TypeVar

import typer
from typer.core import TyperCommand, TyperGroup

from bbext_tools.cli.stopping import CLOSED_PIPE_STATUS

_Function = TypeVar("_Function", bound=Callable[..., Any])

DEFAULT_HOME = Path(".bbext")

Home = Annotated[Path, typer.Option(envvar="BBEXT_HOME", metavar="DIR", help="The chain's folder.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]

_ESCAPE = "bbext-escape"


def escaped(text: str) -> str:
    """In ASCII, with JSON's escapes."""
    return json.dumps(text)[1:-1]


def _escape(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return escaped(error.object[error.start : error.end]), error.end


codecs.register_error(_ESCAPE, _escape)


def _describe_in_full(group: TyperGroup) -> None:
    """Have the list of commands wrap each one's first paragraph. By default it is cut to a line."""
    for command in group.commands.values():
        paragraph = (command.help or "").partition("\n\n")[0]
        command.short_help = command.short_help or " ".join(paragraph.split())
        if isinstance(command, TyperGroup):
            _describe_in_full(command)


class _Group(TyperGroup):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        _describe_in_full(self)

    def main(self, *arguments: Any, **options: Any) -> Any:
        """Run a command. What the terminal's encoding lacks is escaped, whoever prints it."""
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors=_ESCAPE)
        return super().main(*arguments, **options)

    def invoke(self, ctx: Any) -> Any:
        """Give a closed pipe a status of its own, and a lack of memory no traceback."""
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            sys.exit(CLOSED_PIPE_STATUS)
        except MemoryError:
            fail("this machine has too little memory for the command; check the size of its input")


class _Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Refuse a second value for an option that takes one. By default the last would win."""
        _, _, given = self.make_parser(ctx).parse_args(list(args))
        for option, times in Counter(given).items():
            if times > 1 and not (option.multiple or getattr(option, "is_flag", False)):
                ctx.fail(f"Option '{option.opts[0]}' is given {times} times, and takes one value.")
        return super().parse_args(ctx, args)


class _App(typer.Typer):
    def command(self, name: str | None = None, **options: Any) -> Callable[[_Function], _Function]:
        return super().command(name, cls=_Command, **options)


app = _App(
    cls=_Group,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def group(name: str, summary: str) -> typer.Typer:
    """A command that has commands of its own."""
    commands = _App(no_args_is_help=True, rich_markup_mode=None)
    app.add_typer(commands, name=name, help=summary)
    return commands


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        say(f"bbext {version('bbext-chain')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """A permissioned ledger on Byzantine broadcast near the bandwidth bound."""


def printable(text: str) -> str:
    """`text` on one line, with control characters escaped, so that a terminal shows it as text."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def fail(message: str, status: int = 1) -> NoReturn:
    """End the command with a one-line error."""
    print(f"error: {printable(message)}", file=sys.stderr)
    sys.exit(status)


def say(line: str) -> None:
    print(printable(line), flush=True)
