"""Running decided blocks, and committing certified ones."""
