"""The `bbext` command.

Each module here holds a few commands and imports what they need inside them, so that `--help`
loads neither the server nor the cryptography.
"""

import sys
from importlib import import_module

from bbext_tools.cli.app import app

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

for _module in _COMMAND_MODULES:
    import_module(f"{__name__}.{_module}")


def main() -> None:
    try:
        app(prog_name="bbext")
    except BrokenPipeError:
        sys.exit(141)
