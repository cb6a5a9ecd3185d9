"""Broadcast and agreement for short values."""
