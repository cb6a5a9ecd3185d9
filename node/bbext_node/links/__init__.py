"""Mutually authenticated TLS 1.3 links among a fixed set of parties. Knows nothing of ledgers."""
