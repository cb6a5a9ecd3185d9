"""Runs the lanes: this node's batches go out, and the others' come in and onto the disk."""
