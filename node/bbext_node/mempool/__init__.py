"""Accepted transactions, until they are in a block."""
