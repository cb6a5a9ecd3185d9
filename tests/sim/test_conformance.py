import ast
import os
import subprocess
import sys

import pytest

import bbext_chain
from bbext_chain import NOTHING, Decision, Step
from bbext_chain.consensus.acs import CommonSubset
from bbext_chain.oracles.bracha import BrachaBroadcast
from bbext_chain.oracles.mmr import MmrAgreement
from bbext_chain.oracles.signed import SignedBroadcast
from bbext_chain.sim import ConformanceError, conform
from tests.example_packages import EXAMPLES, expose


class TrustsTheSender(BrachaBroadcast):
    def _on_initial(self, peer, value):
        self._delivered, first = True, not self._delivered
        return Step.output(value) if first and peer == self._sender else NOTHING


class KeepsItsCertificate(SignedBroadcast):
    def _deliver(self, certificate):
        return Step(outputs=super()._deliver(certificate).outputs)


class AlwaysSaysYes(MmrAgreement):
    def input(self, value):
        return super().input(True)


class StopsOnDeciding(MmrAgreement):
    def _decide(self, bit):
        self._halted = True
        return Step(outputs=super()._decide(bit).outputs)


class TrustsAnyClock(CommonSubset):
    def _try_decide(self):
        latest = max((int.from_bytes(v[:8]) for v in self._delivered.values()), default=0)
        return Step(
            outputs=tuple(Decision(latest, d.payloads) for d in super()._try_decide().outputs)
        )


@pytest.mark.parametrize(
    ("part", "breach"),
    [
        ({"broadcast": TrustsTheSender}, "no (agreement|termination)"),
        ({"broadcast": KeepsItsCertificate}, "no termination"),
        ({"agreement": AlwaysSaysYes}, "no (validity|termination)"),
        ({"agreement": StopsOnDeciding}, "no termination"),
        ({"engine": TrustsAnyClock}, "no validity"),
    ],
)
def test_flawed_part_fails(part, breach):
    with pytest.raises(ConformanceError, match=breach):
        conform(**part)


def test_example_package_joins_by_entry_point_and_conforms(tmp_path):
    arguments = ["conform", "--broadcast", "unanimous", "--agreement", "unanimous", "--runs", "25"]
    result = subprocess.run(
        [sys.executable, "-c", "from bbext_tools.cli import main; main()", *arguments],
        env={**os.environ, "PYTHONPATH": expose("custom_oracle", tmp_path)},
        capture_output=True,
        text=True,
    )
    assert (result.stdout, result.stderr) == ("no breach in 25 schedules (seed 0)\n", "")


def test_example_imports_public_names_only():
    tree = ast.parse((EXAMPLES / "custom_oracle/unanimous_oracles/__init__.py").read_text())
    (statement,) = (n for n in ast.walk(tree) if isinstance(n, ast.Import | ast.ImportFrom))
    assert statement.module == "bbext_chain"
    assert {alias.name for alias in statement.names} <= set(bbext_chain.__all__)
