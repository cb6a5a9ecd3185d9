"""Break each safety line in a copy of the source, and see that its test fails.

python -m tests.mutations.run [WORD ...]       only those whose names hold one of the words
"""

import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]
SOURCES = ("bbext_chain", "storage", "node", "plugins", "examples", "tests")
MUTATIONS = {
    name: mutation
    for path in sorted(Path(__file__).parent.glob("*.toml"))
    for name, mutation in tomllib.loads(path.read_text()).items()
}

_TESTS_FAILED = 1


def is_caught(copy, mutation):
    path = copy / mutation["file"]
    source = path.read_text()
    path.write_text(source.replace(mutation["old"], mutation["new"]))
    paths = os.pathsep.join(str(copy / folder) for folder in (".", "storage", "node", "plugins"))
    command = [sys.executable, "-B", "-m", "pytest", "-xq", "--timeout=60"]
    command += ["-m", "", mutation["test"]]
    try:
        environment = {"BBEXT_SEED": "1", **os.environ, "PYTHONPATH": paths}
        run = subprocess.run(command, cwd=copy, env=environment, capture_output=True, check=False)
    finally:
        path.write_text(source)
    return run.returncode == _TESTS_FAILED and b" failed" in run.stdout


def main(words):
    chosen = [name for name in MUTATIONS if not words or any(word in name for word in words)]
    survivors = []
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        for name in SOURCES:
            shutil.copytree(ROOT / name, copy / name)
        shutil.copy(ROOT / "pyproject.toml", copy)
        for name in chosen:
            caught = is_caught(copy, MUTATIONS[name])
            print(f"{'caught' if caught else 'SURVIVED':<10}{name}", flush=True)
            survivors += [] if caught else [name]
    print(f"{len(chosen) - len(survivors)} of {len(chosen)} mutations are caught")
    return bool(survivors)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
