"""The `bbext` command.

Each module here holds a few commands and imports what they need inside them, so that `--help`
loads neither the server nor the cryptography.
"""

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

    from bbext_tools.cli import stopping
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
    stopping.run(lambda: app(prog_name="bbext"))
