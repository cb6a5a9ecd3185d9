"""Lists the broadcasts in a host's source, without importing any of it."""

import ast
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

_NAME = re.compile(r"broadcast|rbc[\d_]*$", re.IGNORECASE)
_DEPTH = 3
"""How many folders deep to look. The hosts keep protocols in `package/core` or one below."""


def broadcasts_beside(home: ModuleType) -> Iterator[str]:
    """The dotted name of each function in the checkout of `home` that is named like a broadcast
    and takes a `leader` and a `send`. Of an installed host, only its own package is read.
    """
    if getattr(home, "__file__", None) is None:
        return
    package = Path(str(home.__file__)).parents[home.__name__.count(".") - 1]
    root = package.parent
    installed = root.name in ("site-packages", "dist-packages")
    for path in _sources(package, _DEPTH - 1) if installed else _sources(root, _DEPTH):
        module = ".".join(path.relative_to(root).with_suffix("").parts)
        yield from (f"{module}.{name}" for name in _broadcasts_in(path))


def _sources(folder: Path, depth: int) -> Iterator[Path]:
    try:
        for path in sorted(folder.iterdir()):
            if path.suffix == ".py" and path.is_file():
                yield path
            elif depth and path.name.isidentifier() and path.is_dir():
                yield from _sources(path, depth - 1)
    except OSError:
        return


def _broadcasts_in(path: Path) -> Iterator[str]:
    try:
        source = path.read_bytes()
        if b"leader" not in source:
            return
        with warnings.catch_warnings(action="ignore"):
            statements = ast.parse(source).body
    except (OSError, SyntaxError, ValueError):
        return
    for node in statements:
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef) and _NAME.search(node.name):
            parameters = {parameter.arg for parameter in node.args.args + node.args.kwonlyargs}
            if {"leader", "send"} <= parameters:
                yield node.name
