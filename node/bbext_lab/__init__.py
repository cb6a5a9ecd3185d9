"""Benchmarks, chaos runs and test networks."""
