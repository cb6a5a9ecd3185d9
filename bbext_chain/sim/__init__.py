"""A seeded network with adversaries and byte counts."""
