"""Prometheus takes the alert rules, each fires on its trouble alone, and their metrics exist."""

import json
import re
import subprocess
from pathlib import Path

import httpx
import pytest

from bbext_node.api.app import make_app
from bbext_node.health import Kind
from bbext_node.home.folder import NodeHome
from bbext_node.node import open_node
from tests.harness import PATIENCE, make_chain

RULES = Path(__file__).parents[2] / "deploy/alerts.yml"
ALERTS = re.findall(
    r"alert: (\w+)\n(?s:.*?)severity: (\w+)(?s:.*?)summary: (.*)", RULES.read_text()
)

HEALTHY = {
    'up{job="bbext"}': "1x90",
    "bbext_mempool_transactions": "5x90",
    "bbext_height": "0+9x90",
    "bbext_damaged_blocks": "0x90",
    "bbext_healed_blocks_total": "3x90",
    "bbext_disk_free_bytes": "1000000-1x90",
    "bbext_peer_connected": "1x90",
    "bbext_peer_faults_total": "0x90",
    "bbext_fsync_seconds_sum": "0+1x90",
    "bbext_fsync_seconds_count": "0+100x90",
    **{f'bbext_warnings{{kind="{kind}"}}': "0x90" for kind in Kind},
}
"""One sample a minute."""
WARNED = {
    "BbextNoQuorum": Kind.NO_QUORUM,
    "BbextApplicationDown": Kind.APPLICATION,
    "BbextVotesLost": Kind.LOST_VOTES,
    "BbextDiskLow": Kind.DISK_SPACE,
    "BbextInodesLow": Kind.INODES,
    "BbextDescriptorsLow": Kind.DESCRIPTORS,
    "BbextBehind": Kind.BEHIND,
    "BbextClockWrong": Kind.CLOCK,
    "BbextLinkTrouble": Kind.LINKS,
}
TROUBLES = {
    "BbextNodeDown": ('up{job="bbext"}', "0x90"),
    "BbextChainStuck": ("bbext_height", "7x90"),
    "BbextBlocksStayDamaged": ("bbext_damaged_blocks", "2x90"),
    "BbextBlocksHealed": ("bbext_healed_blocks_total", "0x70 1x20"),
    "BbextDiskFillsUp": ("bbext_disk_free_bytes", "1000000-1000x90"),
    "BbextPeerDown": ("bbext_peer_connected", "0x90"),
    "BbextPeerFaulty": ("bbext_peer_faults_total", "1x90"),
    "BbextDiskSlow": ("bbext_fsync_seconds_count", "0+2x90"),
    **{alert: (f'bbext_warnings{{kind="{kind}"}}', "1x90") for alert, kind in WARNED.items()},
}


def case(firing):
    """In the trouble of the alert `firing`, or in none, exactly that alert fires."""
    series, values = TROUBLES.get(firing, ("bbext_height", HEALTHY["bbext_height"]))
    labels = dict(re.findall(r'(\w+)="(.*?)"', series))
    return {
        "interval": "1m",
        "input_series": [
            {"series": s, "values": v} for s, v in (HEALTHY | {series: values}).items()
        ],
        "alert_rule_test": [
            {
                "eval_time": "80m",
                "alertname": name,
                "exp_alerts": [
                    {
                        "exp_labels": labels | {"severity": severity},
                        "exp_annotations": {"summary": summary},
                    }
                ]
                * (name == firing),
            }
            for name, severity, summary in ALERTS
        ],
    }


@pytest.mark.system
def test_promtool_takes_the_rules_and_each_fires_on_its_trouble(tmp_path):
    assert {name for name, _, _ in ALERTS} == TROUBLES.keys()
    cases = {"rule_files": [str(RULES)], "tests": [*map(case, (None, *TROUBLES))]}
    (tmp_path / "cases.yml").write_text(json.dumps(cases))
    for arguments in (("check", "rules", RULES), ("test", "rules", tmp_path / "cases.yml")):
        subprocess.run(["promtool", *arguments], check=True, timeout=PATIENCE)


async def test_a_node_serves_every_metric_and_kind_that_they_name(tmp_path):
    with open_node(NodeHome.load(make_chain(tmp_path, accumulator="merkle") / "node0")) as node:
        node.on_frame(2, b"junk")
        transport = httpx.ASGITransport(make_app(node, None, False, pytest.fail))
        async with httpx.AsyncClient(transport=transport, base_url="http://node") as client:
            served = (await client.get("/metrics")).text
    named = set(re.findall(r"bbext_\w+(?:\{.*?\})?", RULES.read_text()))
    assert len(named) > len(WARNED)
    assert [name for name in named if not re.search(f"(?m)^{re.escape(name)}[ {{]", served)] == []
