"""Seeded faults in a chain of real processes."""
