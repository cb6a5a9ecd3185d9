"""Transactions, blocks, certificates, genesis and the application interface."""
