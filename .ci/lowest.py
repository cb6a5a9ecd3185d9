"""Prints requirements: each direct dependency at its declared lower bound.

With `--indirect`, prints the lock's pins of all the other packages instead.
"""

import re
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parent.parent
BOUNDED = re.compile(r"(?P<name>[\w.-]+)[>=]=(?P<version>[\d.]+)(,<[\d.]+)?(?P<marker>;.*)?")


def declared():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    project = settings["project"]
    extras = project["optional-dependencies"].values()
    for group in (settings["build-system"]["requires"], project["dependencies"], *extras):
        for requirement in group:
            yield BOUNDED.fullmatch(requirement) or sys.exit(f"{requirement} has no lower bound")


if sys.argv[1:] == ["--indirect"]:
    direct = {re.sub(r"[_.]", "-", found["name"].lower()) for found in declared()}
    lock = (ROOT / "requirements.lock").read_text().splitlines()
    print(*(pin for pin in lock if pin.partition("==")[0] not in direct), sep="\n")
else:
    pins = {f"{found['name']}=={found['version']}{found['marker'] or ''}" for found in declared()}
    print(*sorted(pins), sep="\n")
