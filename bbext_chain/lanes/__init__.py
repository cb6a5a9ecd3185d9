"""Lanes: each validator streams its batches to the others, and the engine orders short entries."""
