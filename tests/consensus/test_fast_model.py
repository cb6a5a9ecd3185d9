"""The shortest search of `fast`. The others take a minute or two, and are in search_fast.py."""

import pytest

from bbext_chain.consensus.fast import FastPath
from tests.consensus.explorer import Breach, search
from tests.consensus.fast_model import MODELS
from tests.sim.harness import mutate


def test_whichever_stage_decides_all_take_the_same():
    ends = search(MODELS["stages"]()).ends
    assert {end.time for end in ends if end} == {0, 1, 2}


def test_the_search_finds_a_later_stage_that_does_not_wait_for_an_earlier(monkeypatch):
    mutate(
        monkeypatch,
        FastPath.on_output,
        "while (current := self._stages[self._lost])",
        "if (current := key)",
    )
    with pytest.raises(Breach, match="unsafe"):
        search(MODELS["stages"]())
