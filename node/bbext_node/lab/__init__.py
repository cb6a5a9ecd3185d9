"""Commands that put a real chain under test."""
