"""A seeded network with adversaries and byte counts, and the conformance check built on it."""

from bbext_chain.sim.campaign import ConformanceError, conform
from bbext_chain.sim.catalogue import simulate
from bbext_chain.sim.scenario import Report

__all__ = ["ConformanceError", "Report", "conform", "simulate"]
