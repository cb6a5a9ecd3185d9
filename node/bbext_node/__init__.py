"""A validator: its API, mempool, consensus, ledger, catch-up and links."""
