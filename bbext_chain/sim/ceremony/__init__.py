"""Founding a chain while up to t of the dealers cheat."""
