"""Keeping up with peers: the status handshake, fetching and serving blocks, and forwarding."""
