"""`bbext_chain.paper`, used through supported names only."""

import re
import subprocess
import sys
from pathlib import Path
from random import Random

import pytest

from bbext_chain import Committee, Context, Party, deal, make_accumulator, paper
from bbext_chain.sim.paper.signers import simulated_signers
from tests.paper.harness import Play, context

VALUE = bytes(range(200))
GUIDE = Path(__file__).parents[2] / "docs" / "choosing.md"


def build(name, context, **options):
    signer = [] if name.startswith("errorfree") else [simulated_signers(4)[context.me % 4]]
    sender = {} if name.endswith("ba") else {"sender": 0}
    return getattr(paper, name)(context, *signer, **sender, **options)


def run_synchronous(name, **options):
    inputs = {me: VALUE if name.endswith("ba") or me == 0 else None for me in range(3)}
    play = Play(4, 1, lambda context: build(name, context, **options), inputs)
    assert play.run() == [[VALUE]] * 3
    assert not play.blamed
    return sum(play.bytes_sent[me] for me in inputs)


@pytest.mark.parametrize("name", ["ganesh_patra_ba", "errorfree_sync_ba", "errorfree_sync_bb"])
def test_a_synchronous_protocol_runs_with_a_party_down(name):
    run_synchronous(name)


@pytest.mark.parametrize("name", ["sync_ba", "sync_bb", "sync_bb_majority"])
def test_eager_costs_more_and_bilinear_witnesses_less(name):
    bilinear = make_accumulator("bilinear", deal(4, 1, Random(0).randbytes).accumulator_key)
    eager = run_synchronous(name, eager=True)
    assert run_synchronous(name) < eager
    assert run_synchronous(name, eager=True, accumulator=bilinear) < eager


@pytest.mark.parametrize("coin", [None, "local", "common", lambda name: True])
def test_an_asynchronous_protocol_runs_with_a_party_down(coin):
    name, options = ("errorfree_async_ba", {"coin": coin}) if coin else ("errorfree_async_rb", {})
    keyrings = deal(4, 1, Random(0).randbytes).keyrings if isinstance(coin, str) else [None] * 4
    contexts = [Context(Committee(4, 1), me, b"run", keyrings[me]) for me in range(3)]
    parties = [Party(build(name, context, **options)) for context in contexts]
    effects = [(me, parties[me].input(VALUE)) for me in range(3 if coin else 1)]
    for me, effect in effects:
        assert not effect.timers
        for peers, data in effect.packets:
            effects += [(peer, parties[peer].receive(me, data)) for peer in peers if peer != 3]
    outputs = sorted((me, output) for me, effect in effects for output in effect.outputs)
    assert outputs == [(me, VALUE) for me in range(3)]


@pytest.mark.parametrize("name", [n for n in paper.__all__ if n.islower() and n != "generate_key"])
def test_what_is_out_of_range_is_refused(name):
    with pytest.raises(ValueError, match="a party is from 0 to 3"):
        build(name, context(4, 1, 4))
    for limit in (-1, 2**30 + 1):
        with pytest.raises(ValueError, match="max_value must be from 0"):
            build(name, context(4, 1, 0), max_value=limit)
    options = {"coin": bool} if name == "errorfree_async_ba" else {}
    with pytest.raises(ValueError, match="a value is from 0 to 199 bytes"):
        build(name, context(4, 1, 0), max_value=199, **options).input(VALUE)


@pytest.mark.parametrize("name", ["sync_ba", "sync_bb", "sync_bb_majority", "ganesh_patra_ba"])
def test_a_run_that_signs_needs_a_name(name):
    with pytest.raises(ValueError, match="a name of its own"):
        build(name, Context(Committee(4, 1), 0))


def test_an_unknown_coin_is_refused():
    with pytest.raises(ValueError, match="choose local or common"):
        paper.errorfree_async_ba(context(4, 1, 0), coin="mmr")


def test_the_guides_example_runs(capsys):
    [code] = re.findall(r"```python\n(.*?)```", GUIDE.read_text(), re.DOTALL)
    exec(code, {})
    assert capsys.readouterr().out == "".join(f"{me} b'hello'\n" for me in range(3))


def test_the_library_loads_without_networkx():
    code = "import sys, bbext_chain; sys.exit('networkx' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
