"""Makes the packages under examples/ look installed, without installing them."""

import os
import sys
import tomllib
from pathlib import Path

EXAMPLES = Path(__file__).parent.parent / "examples"


def expose(example, folder):
    """A PYTHONPATH with the package `examples/<example>` and its entry points, put in `folder`."""
    source = EXAMPLES / example
    project = tomllib.loads((source / "pyproject.toml").read_text())["project"]
    name, version = project["name"], project["version"]
    info = folder / f"{name.replace('-', '_')}-{version}.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n")
    lines = []
    for group, entries in project["entry-points"].items():
        lines += [f"[{group}]", *(f"{entry} = {target}" for entry, target in entries.items())]
    (info / "entry_points.txt").write_text("\n".join([*lines, ""]))
    return os.pathsep.join(filter(None, [str(folder), str(source), os.environ.get("PYTHONPATH")]))


if __name__ == "__main__":
    print(expose(sys.argv[1], Path(sys.argv[2]).absolute()))
