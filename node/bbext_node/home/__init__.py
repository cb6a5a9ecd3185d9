"""A node's folder: its config, its keys and its genesis."""
