"""Mutually authenticated TLS 1.3 links among known parties. Knows nothing of ledgers."""
