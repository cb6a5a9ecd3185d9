"""The campaign of whole nodes finds nothing, and would find a late starter's halt."""

import pytest

from bbext_lab.schedules import run_schedule
from bbext_node.validator.recovery import AmnesiaRecovery

LATE_STARTER = 23


@pytest.mark.parametrize("number", range(3))
def test_a_few_schedules(number):
    assert run_schedule(number) == []


def test_a_node_that_sits_out_a_certified_height_in_silence_is_caught(monkeypatch):
    assert run_schedule(LATE_STARTER) == []
    monkeypatch.setattr(AmnesiaRecovery, "certificate_for", lambda *_: None)
    assert "not within" in run_schedule(LATE_STARTER)[0]


def test_a_schedule_with_changes_of_validators():
    assert run_schedule(3, changes=True) == []
