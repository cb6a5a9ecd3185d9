"""Every search of `fast`, and that each layer's fails when that layer is broken.

pytest -s tests/consensus/search_fast.py
"""

import pytest

from bbext_chain.consensus.ballot import Ballot
from bbext_chain.consensus.fast import Attempt, FastPath
from tests.consensus.explorer import Breach, search
from tests.consensus.fast_model import MODELS
from tests.sim.harness import mutate


@pytest.mark.parametrize("model", MODELS)
def test_no_world_is_unsafe_or_stuck(model):
    worlds, states, ends = search(MODELS[model]())
    print(f"\n{model:<14}{worlds:>8,} worlds{states:>8,} states{len(ends):>3} outputs", end=" ")
    assert ends


@pytest.mark.parametrize(
    ("model", "function", "old", "new", "breach"),
    [
        (
            "stages",
            FastPath._take_part,
            "step += self._start(stage, self._proposal)",
            "self._child(stage)",
            "stuck",
        ),
        (
            "more-stages",
            FastPath.on_output,
            "while (current := self._stages[self._lost])",
            "if (current := key)",
            "unsafe",
        ),
        (
            "empty-faulty-leader",
            Attempt._judge,
            "self._is_timely(proposal.time) and ",
            "",
            "unsafe",
        ),
        ("faulty-leader", Attempt._is_timely, "<= MAX_SKEW", ">= 0", "unsafe"),
        ("faulty-leader", Attempt._ask_for, "committee.one_honest", "committee.t", "stuck"),
        ("votes:aaa", Ballot._adopted, "committee.one_honest", "committee.t", "unsafe"),
        ("votes:aaa", Ballot._take_stance, "or self._stances.voters ", "", "stuck"),
        ("votes:aab", Ballot._progress, "committee.n", "committee.quorum", "unsafe"),
        ("votes:aab", Ballot._progress, "committee.quorum", "committee.one_honest", "unsafe"),
        ("votes:aab", Ballot._adopted, "return digest", "return self.own", "unsafe"),
        ("votes:aab", Ballot._enter_agreement, " and AGREEMENT not in self.children", "", "stuck"),
    ],
)
def test_the_search_finds_a_mutation(model, function, old, new, breach, monkeypatch):
    mutate(monkeypatch, function, old, new)
    with pytest.raises(Breach, match=breach):
        search(MODELS[model]())
