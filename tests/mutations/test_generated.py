"""The tool that generates mutants changes what it should, and judges each run truly."""

import json
import runpy
import subprocess
import sys

import pytest

from tests.mutations.generated import target_modules
from tests.mutations.mutants import Module, draw, find_functions
from tests.mutations.run import ROOT

pytestmark = pytest.mark.slow

SOURCE = '''
class Base:
    def admit(self):
        pass

class Gate(Base):
    def admit(self, size: "tuple[7]", votes) -> bool:
        """Admit up to 7 bytes."""
        super().admit()
        if size > 9:
            left = size - 7
            logger.info("%d bytes over", min(left, 7))
        if size < 0:
            raise ValueError(f"{size} is below {7}", 7)
        return size <= 4 and all(votes)
'''


def load(folder, source=SOURCE):
    (folder / "gate.py").write_text(source)
    module, names = Module(folder, "gate.py"), runpy.run_path(str(folder / "gate.py"))
    find_functions([module])
    return module, names["Gate"]()


def changed_lines(mutant):
    return [line[1:].strip() for line in mutant.diff().splitlines() if line[0] in "+-"]


def only(module, old, new):
    [mutant] = [m for m in module.mutants if changed_lines(m) == [old, new]]
    return mutant


def test_logging_texts_and_annotations_are_left_alone(tmp_path):
    module, _ = load(tmp_path)
    assert sorted(changed_lines(mutant)[1] for mutant in module.mutants) == [
        "if True:",
        "if not size < 0:",
        "if size < -1:",
        "if size < 1:",
        "if size <= 0:",
        "pass",
        "pass",
        "return all(votes)",
        "return not size <= 4 and all(votes)",
        "return size < 4 and all(votes)",
        "return size <= 3 and all(votes)",
        "return size <= 4",
        "return size <= 4 and any(votes)",
        "return size <= 5 and all(votes)",
    ]


def test_a_probe_fires_only_where_its_mutant_would_differ(tmp_path):
    module, gate = load(tmp_path)
    mutant = only(module, "return size <= 4 and all(votes)", "return size < 4 and all(votes)")
    numbers, hits = {m.probe: i for i, m in enumerate(module.mutants)}, set()
    module.install_probes(numbers, hits)
    assert (gate.admit(3, []), gate.admit(5, [])) == (True, False)
    assert numbers[mutant.probe] not in hits
    assert gate.admit(4, [])
    assert numbers[mutant.probe] in hits
    mutant.install()
    assert not gate.admit(4, [])
    only(module, "super().admit()", "pass").install()
    assert gate.admit(4, [])


def test_a_draw_depends_on_its_seed_and_not_on_other_code(tmp_path):
    def ids(source, seed):
        (tmp_path / "gate.py").write_text(source)
        return [mutant.id for mutant in draw(Module(tmp_path, "gate.py").mutants, 5, seed)]

    assert ids(SOURCE, 1) == ids(f"import os\n\ndef other(): pass\n{SOURCE}", 1) != ids(SOURCE, 2)


def test_the_listed_files_exist():
    assert target_modules()


RUN_EACH = """
import json, pathlib, sys
from tests.mutations.forks import with_suite

def main(suite):
    print(json.dumps([outcome.verdict for outcome in suite.run(dict.fromkeys(suite.items, 0.5))]))

with_suite(pathlib.Path(sys.argv[1]), ["test_cases.py"], main)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the tool needs Linux")
@pytest.mark.parametrize(
    ("body", "verdict"),
    [("assert 0", "failed"), ("while 1: pass", "hung"), ("__import__('time').sleep(99)", "hung")],
)
def test_a_fork_stops_at_the_first_test_that_fails_or_hangs(tmp_path, body, verdict):
    cases = f"def test_a(): pass\ndef test_b():\n    {body}\ndef test_c(): pass\n"
    (tmp_path / "test_cases.py").write_text(cases)
    command = [sys.executable, "-c", RUN_EACH, tmp_path]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, check=True)
    assert json.loads(run.stdout) == ["passed", verdict]
