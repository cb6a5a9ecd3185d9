"""Takes a page's steps as its reader would: in one shell, with more terminals for servers."""

import os
import shlex
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path

from tests.guides.steps import GuideError, Step

# Each step is a shell of its own, which takes over the variables and the folder of the last.
_SCRIPT = """\
source {state}
set -eE -o pipefail
trap 'echo "failed: $BASH_COMMAND" >&2' ERR
{commands}
"""
_SAVE = """
{{
    declare -p $(compgen -v | grep -Ev '^(BASH.*|COMP_.*|EPOCH.*|E?UID|PPID|SHELLOPTS|SHLVL|_)$' |
        grep -Ev '^(DIRSTACK|GROUPS|HISTCMD|LINENO|PIPESTATUS|S?RANDOM|SECONDS)$')
    declare -f
    printf 'cd %q\\n' "$PWD"
}} >{state}.new
mv {state}.new {state}
"""


class Terminal:
    def __init__(self, step: Step, script: Path, environment: dict[str, str]):
        self.step, self._log = step, script.with_suffix(".log")
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(
                ["bash", script],
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            )

    @property
    def output(self) -> str:
        return self._log.read_text(errors="replace")

    @property
    def ended(self) -> bool:
        return self.process.poll() is not None

    def send(self, number: int) -> None:
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, number)

    def error(self, what: str) -> GuideError:
        return GuideError(self.step.line, f"{what}\n{self.step.text}\n{self.output[-4000:]}")


class Reader:
    def __init__(self, folder: Path, scratch: Path, environment: dict[str, str], patience: float):
        self._scratch, self._environment, self._patience = scratch, environment, patience
        self._state = scratch / "state"
        self._state.write_text(f"cd {shlex.quote(str(folder))}\n")
        self._terminals: list[Terminal] = []
        self._open: list[Terminal] = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for terminal in self._terminals:
            terminal.send(signal.SIGTERM if terminal.ended else signal.SIGINT)
        for terminal in self._terminals:
            with suppress(subprocess.TimeoutExpired):
                terminal.process.wait(self._patience)
            terminal.send(signal.SIGKILL)
            terminal.process.wait()

    def take(self, step: Step) -> str:
        """Returns what the step has printed."""
        if step.kind == "stop":
            return self._stop(step)
        terminal = self._start(step)
        if until := step.notes.get("until"):
            self._open.append(terminal)
            self._wait(terminal, lambda: terminal.ended or until in terminal.output)
        else:
            self._wait(terminal, lambda: terminal.ended)
            if (terminal.process.returncode != 0) != ("fails" in step.notes):
                raise terminal.error(f"this step ended with status {terminal.process.returncode}")
        for note in ("until", "prints", "fails"):
            if step.notes.get(note, "") not in terminal.output:
                raise terminal.error(f"this step did not print {step.notes[note]!r}")
        return terminal.output

    def _start(self, step: Step) -> Terminal:
        script = self._scratch / f"step{len(self._terminals)}.sh"
        source, state = script.with_suffix(".txt"), shlex.quote(str(self._state))
        source.write_text(step.text)
        commands = step.text
        if step.kind == "python":
            commands = f"python - <{shlex.quote(str(source))}"
        elif step.kind == "file":
            commands = shlex.join(["install", "-Dm644", str(source), step.notes["file"]])
        save = "" if "until" in step.notes else _SAVE.format(state=state)
        script.write_text(_SCRIPT.format(state=state, commands=commands) + save)
        self._terminals.append(Terminal(step, script, self._environment))
        return self._terminals[-1]

    def _stop(self, step: Step) -> str:
        if not self._open:
            raise GuideError(step.line, "no terminal is open")
        terminal = self._open.pop()
        terminal.send(signal.SIGINT)
        self._wait(terminal, lambda: terminal.ended)
        return ""

    def _wait(self, terminal: Terminal, done) -> None:
        deadline = time.monotonic() + self._patience
        while not done():
            if time.monotonic() > deadline:
                raise terminal.error(f"gave up on this step after {self._patience:g} s")
            time.sleep(0.02)
