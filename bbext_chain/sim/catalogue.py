"""Every protocol that the simulator runs, by name."""

from bbext_chain.sim import paper_scenarios

SCENARIOS = {**paper_scenarios.SCENARIOS}
