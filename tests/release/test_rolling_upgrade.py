"""Nodes take the current code one at a time, under load, and the chain never stops."""

from bbext_chain.ledger.rules import NEWEST
from tests.release.installations import CURRENT, LATER, marks
from tests.release.load import Load, require_committed
from tests.release.nodes import Nodes
from tests.release.operators import (
    approve_replacement,
    require_clean_audits,
    upgrade_node,
    upgrade_rules,
)

pytestmark = marks(*LATER)


def test_mixed_versions_commit_and_change_validators_and_then_change_the_rules(release, tmp_path):
    with Nodes(release, tmp_path / "chain") as nodes:
        nodes.start(release)
        old_rules = nodes.read(0, "/v1/status")["known_rules"]
        # The load leaves processor time for the nodes to start.
        with Load(release, nodes, large=300_000, pause=0.25) as load:
            load.flow(nodes.all)
            for node in (0, 1):
                upgrade_node(nodes, node)
                load.flow(nodes.all)
            known = [status["known_rules"] for status in nodes.statuses()]
            assert known == [NEWEST, NEWEST, old_rules, old_rules]

            # Every quorum now has both versions. They deal each other shares, and the newcomer,
            # which is of the release, runs blocks that the current code has proposed.
            approve_replacement(release, nodes)
            nodes.spawn(release, 4)
            nodes.await_replacement(3, 4)
            stayers = [0, 1, 2]
            load.flow(stayers)

            upgrade_node(nodes, 2)
            load.flow(stayers)
            if old_rules < NEWEST:
                assert b"node 3" in CURRENT.bbext("upgrade", "--home", nodes.home, status=1)
            upgrade_node(nodes, 4)
            load.flow(stayers)
            upgrade_rules(nodes)
            load.flow(stayers)
        nodes.settle()
        require_committed(nodes, load.acknowledged())
        require_clean_audits(nodes)
        assert nodes.faults() == {}
