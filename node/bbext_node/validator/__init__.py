"""Drives the consensus engine: journal, timers, resends and certificates."""
