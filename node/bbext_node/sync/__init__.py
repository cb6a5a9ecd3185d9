"""Fetching certified blocks from peers, and serving them."""
