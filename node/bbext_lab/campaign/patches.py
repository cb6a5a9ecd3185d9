"""Replacing a function or a constant of the product, also where it has been imported by name."""

import sys
from contextlib import ExitStack
from unittest.mock import patch


def replace_everywhere(exits: ExitStack, module: object, name: str, new: object) -> None:
    """Replace `module.name` until `exits` closes. Modules that are imported later keep `new`."""
    old = getattr(module, name)
    for title, other in list(sys.modules.items()):
        if title.startswith("bbext_") and vars(other).get(name) is old:
            exits.enter_context(patch.object(other, name, new))
