"""The current code and each release, as programs to run."""

import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

RELEASES = {"0.1.0": "adb6e83", "0.2.0": "9bd849b"}
"""Every released version and its commit. A release adds its line."""

FIRST, *LATER = RELEASES
"""The first has no ceremony, votes or ABCI, and its nodes link to no later ones."""

REPOSITORY = Path(__file__).parents[2]
PATIENCE = 120


@dataclass(frozen=True)
class Installation:
    source: Path
    programs: Path
    python_path: str = ""
    """Where it looks for modules before its own environment. A release must look nowhere."""

    def start(self, program, *arguments, env=None, **options):
        inherited = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "BBEXT_HOME")}
        # Otherwise `python -c` would import from the working folder, which is the current code.
        env = inherited | {"PYTHONSAFEPATH": "1"} | (env or {})
        env["PYTHONPATH"] = os.pathsep.join(filter(None, (env.get("PYTHONPATH"), self.python_path)))
        return subprocess.Popen([self.programs / program, *map(str, arguments)], env=env, **options)

    def run(self, program, *arguments, status=0, **options):
        """The standard output of a run that ends with `status`, or its errors if that is not 0."""
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        with self.start(program, *arguments, **pipes, **options) as process:
            try:
                output, errors = process.communicate(timeout=PATIENCE)
            finally:
                process.kill()
        assert process.returncode == status, f"{process.args}: {errors.decode()}"
        return errors if status else output

    def bbext(self, *arguments, **options):
        return self.run("bbext", *arguments, **options)

    def python(self, *arguments, **options):
        return self.run("python", *arguments, **options)


CURRENT = Installation(REPOSITORY, Path(sys.executable).parent, os.environ.get("PYTHONPATH", ""))


def marks(*versions):
    """The marks of a module whose tests take these versions as the fixture `release`."""
    releases = pytest.mark.parametrize("release", versions, indirect=True, scope="module")
    return [pytest.mark.release, pytest.mark.timeout(900), releases]


def install(version):
    """A release from git, with the libraries that it pinned. It is kept for the next run."""
    commit = RELEASES[version]
    folder = REPOSITORY / ".venv" / "releases" / commit
    release = Installation(folder / "source", folder / "venv" / "bin")
    if not (folder / "installed").exists():
        shutil.rmtree(folder, ignore_errors=True)
        release.source.mkdir(parents=True)
        archive = subprocess.check_output(["git", "-C", REPOSITORY, "archive", commit])
        subprocess.run(["tar", "-xC", release.source], input=archive, check=True)
        subprocess.run([sys.executable, "-m", "venv", folder / "venv"], check=True)
        pip = [release.programs / "pip", "install", "-q", "-c", "requirements.lock", "."]
        subprocess.run(pip, cwd=release.source, check=True)
        (folder / "installed").touch()
    return release
