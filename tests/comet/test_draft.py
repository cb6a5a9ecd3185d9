"""What goes into a block, also when validators are faulty."""

import os
from contextlib import closing
from types import SimpleNamespace

import pytest

from bbext_chain.crypto.signing import SigningKey
from bbext_chain.ledger.application import BlockInput
from bbext_chain.ledger.block import encode_certificate
from bbext_chain.ledger.transaction import Transaction
from bbext_comet import blocks, bundles
from bbext_comet.draft import AUTHOR_TXS, Draft
from bbext_comet.index import BlockRow, Index, TxRow
from bbext_comet.notes import Choice, Note, Plan
from bbext_comet.schema import pb
from bbext_comet.state import State
from tests.comet.test_formats import genesis

KEYS = [SigningKey(bytes([i]) * 32) for i in range(5)]
VALIDATORS = blocks.Validators([key.public for key in KEYS[:4]])
RENUMBERED = blocks.Validators(VALIDATORS.keys[::-1])
A = VALIDATORS.addresses
LAST = blocks.BlockId(b"h" * 32, 1, b"p" * 32)
HEIGHT = 10


@pytest.fixture
def index(tmp_path):
    with closing(Index(tmp_path / "index.db", 0)) as index:
        yield index


def bundle(author, *txs, height=HEIGHT - 1, gas=0):
    payload = bundles.pack(height, gas, txs)
    return Transaction.sign(KEYS[author], bytes(32), os.urandom(16), payload)


async def planned(index, carriers, before=Choice(), certificates=(), **limits):  # noqa: B008
    """The plan, the block's transactions, and the blocks that ProcessProposal was shown."""
    given = genesis(consensus_params={"block": limits})
    history = SimpleNamespace(
        genesis=given,
        validators=lambda height: VALIDATORS if height < HEIGHT else RENUMBERED,
        authors=lambda _: VALIDATORS.keys,
        index=index,
        note=lambda _: Note(1, Plan(before, {}), LAST, b"", b""),
        time=lambda _: 5,
        signatures=lambda _: {},
        commit=lambda height, signatures: VALIDATORS.commit(height, LAST, 5, signatures),
    )
    state = State.first(given, 0, pb.ResponseInitChain(), {b"v": 1})
    draft, shown = await Draft.read(history, state, BlockInput(HEIGHT, 6, carriers)), []

    async def process(block):
        shown.append(block)
        txs = [placed.tx for placed in block.txs]
        return not any(b"bad" in tx for tx in txs) and (b"jealous" not in txs or len(txs) == 1)

    plan = await draft.plan(certificates, process)
    block = draft.candidate(plan.choice.taken, plan.last_commit)
    assert not shown or shown[-1].hash == block.hash
    return plan, [placed.tx for placed in block.txs], shown


async def test_bundles_are_joined_without_repeats_and_without_strangers(index):
    carriers = [bundle(1, b"a", b"b"), bundle(4, b"stranger"), bundle(0, b"b", b"c")]
    plan, txs, shown = await planned(index, carriers)
    assert (txs, plan.choice.setbacks, len(shown)) == ([b"a", b"b", b"c"], {}, 1)


async def test_a_refused_bundle_costs_only_its_author(index):
    carriers = [bundle(0, b"a"), bundle(1, b"b"), bundle(2, b"bad"), bundle(1, b"also bad")]
    plan, txs, _ = await planned(index, [*carriers, bundle(2, b"after"), bundle(0, b"c")])
    assert txs == [b"a", b"b", b"c"]
    assert plan.choice.setbacks == {A[1]: HEIGHT, A[2]: HEIGHT}


async def test_a_bundle_counts_as_refused_only_if_it_was_shown_alone(index):
    carriers = [bundle(3, b"jealous"), bundle(0, b"a"), bundle(1, b"bad")]
    first, txs, _ = await planned(index, carriers)
    assert (txs, first.choice.refused) == ([b"jealous"], [])
    again = Choice(served=first.choice.served)
    second, txs, _ = await planned(index, carriers, again)
    assert (txs, second.choice.refused) == ([b"a"], [])
    third, txs, _ = await planned(index, carriers, Choice(served=second.choice.served))
    assert (txs, third.choice.refused) == ([b"jealous"], [2])


async def test_an_author_that_claims_every_block_starves_nobody(index):
    carriers = [bundle(3, b"hog", gas=25), bundle(0, b"a", gas=1), bundle(1, b"large", gas=25)]
    before, runs = Choice(), []
    for _ in range(6):
        plan, txs, _ = await planned(index, carriers, before, max_gas=25)
        before, runs = Choice(served=plan.choice.served), runs + txs
    assert runs == [b"hog", b"a", b"large"] * 2


async def test_a_flood_of_bad_bundles_takes_few_calls(index):
    plan, txs, shown = await planned(index, [bundle(3, b"bad%d" % i) for i in range(200)])
    assert (txs, plan.choice.refused, len(shown)) == ([], [0], 3)


@pytest.mark.parametrize("limits", [{"max_bytes": 1175 + 250}, {"max_gas": 25}])
async def test_an_author_that_does_not_fit_keeps_its_order(index, limits):
    large = [bundle(author, bytes([i]) * 100, gas=10) for i, author in enumerate((0, 1, 0))]
    plan, txs, _ = await planned(index, [*large, bundle(0, b"x"), bundle(1, b"y")], **limits)
    assert (plan.choice.taken, plan.choice.setbacks, txs[-1]) == ([0, 1, 4], {A[0]: HEIGHT}, b"y")


async def test_bundles_from_before_a_setback_are_void_and_cause_no_other(index):
    carriers = [bundle(0, b"old", height=6), bundle(0, b"again", height=7)]
    plan, txs, _ = await planned(index, carriers, Choice(setbacks={A[0]: 7}))
    assert (txs, plan.choice.setbacks) == ([b"again"], {A[0]: 7})


async def test_only_what_has_run_since_a_bundle_was_made_is_left_out(index):
    async with index.adding():
        for height, tx in ((7, b"known"), (8, b"meanwhile"), (HEIGHT, b"replayed")):
            row = TxRow(height, blocks.hash_of(tx), height, 0, 0, 0, 0, 0, b"")
            await index.put_block(
                BlockRow(height, tx, height, 1, 0, b"", b""), [(row, pb.Result())]
            )
    _, txs, _ = await planned(index, [bundle(0, b"known", b"meanwhile", b"replayed", height=7)])
    assert txs == [b"known", b"replayed"]


async def test_an_author_cannot_make_a_node_read_without_end(index):
    full = bundle(0, *[b""] * bundles.MAX_TXS)
    count = AUTHOR_TXS // bundles.MAX_TXS
    plan, _, _ = await planned(index, [full] * (count + 2))
    assert (len(plan.choice.taken), plan.choice.setbacks) == (count, {A[0]: HEIGHT})


async def test_the_last_commit_has_the_true_signatures_of_all_proposers(index):
    vote = blocks.vote_bytes("c", HEIGHT - 1, LAST, 5)
    true = {node: KEYS[node].sign(vote) for node in range(5)}
    sent = [{0: true[0], 1: true[2], 4: true[4]}, {0: bytes(64), 3: true[3]}]
    certificates = [
        encode_certificate({node: bytes(64) + s for node, s in each.items()}, vote) for each in sent
    ]
    plan, _, _ = await planned(index, [], certificates=[b"junk", *certificates])
    assert plan.last_commit == {0: true[0], 3: true[3]}


def test_the_applications_validators_change_with_its_delays():
    old, new = (pb.Key(ed25519=key.public) for key in KEYS[:2])
    first = pb.ResponseInitChain(validators=[pb.Update(pub_key=old, power=5)])
    state, voters = State.first(genesis(), 0, first, {}), []
    updates = [pb.Update(pub_key=old), pb.Update(pub_key=new, power=2)]
    for height in range(1, 6):
        voters.append([vote["validator"]["power"] for vote in state.votes()])
        state = state.after(pb.ResponseFinalizeBlock(validator_updates=updates * (height == 1)))
    assert voters == [[], [5], [5], [2], [2]]
