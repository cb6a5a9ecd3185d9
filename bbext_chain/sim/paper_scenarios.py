"""The synchronous and error-free protocols in the simulator."""

from bbext_chain.sim.scenario import Scenario

SCENARIOS: dict[str, Scenario] = {}
