"""A node's copy of the chain: its mempool, its history, its validators and its application."""
