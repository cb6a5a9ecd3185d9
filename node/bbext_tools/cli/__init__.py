"""The `bbext` command.

Each module here holds a few commands and imports what they need inside them, so that `--help`
loads neither the server nor the cryptography.
"""

import gc
import sys

_COMMAND_MODULES = (
    "operate",
    "writes",
    "records",
    "proofs",
    "access",
    "upgrade",
    "ceremony",
    "validators",
    "submit",
    "simulate",
    "chaos",
    "bench",
)

try:
    from importlib import import_module
    from pathlib import Path

    from bbext_tools.cli import operate, stopping
    from bbext_tools.cli.app import app

    for _module in _COMMAND_MODULES:
        import_module(f"{__name__}.{_module}")
except BaseException as _error:
    # Loading is most of a short command's time, and `main` cannot catch Ctrl-C before it runs.
    # Python 3.11 wraps an interrupt that arrives while it makes a class.
    if not any(isinstance(e, KeyboardInterrupt) for e in (_error, _error.__context__)):
        raise
    sys.exit(130)


def main() -> None:
    # Loading modules makes many objects and no garbage, and collecting adds an eighth to its time.
    gc.set_threshold(50_000)
    match sys.argv[1:]:
        case ["node", "--home", folder] if folder and not folder.startswith("-"):
            # Typer loads pydantic to parse this, which is a sixth of a node's start.
            stopping.run(lambda: operate.node(Path(folder)))
        case _:
            stopping.run(lambda: app(prog_name="bbext"))
