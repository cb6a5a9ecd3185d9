"""Lanes under a real engine, over several heights."""
