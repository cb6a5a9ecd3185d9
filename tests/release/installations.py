"""The current code and each release, as programs to run."""

import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

RELEASES = {"0.1.0": "adb6e83"}
"""Every released version and its commit. A release adds its line."""

REPOSITORY = Path(__file__).parents[2]
PATIENCE = 120


@dataclass(frozen=True)
class Installation:
    source: Path
    programs: Path

    def start(self, program, *arguments, env=None, **options):
        inherited = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "BBEXT_HOME")}
        command = [self.programs / program, *map(str, arguments)]
        return subprocess.Popen(command, env=inherited | (env or {}), **options)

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


CURRENT = Installation(REPOSITORY, Path(sys.executable).parent)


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
