"""The asynchronous extensions, their oracles and the engines under attack."""
