"""The authenticated synchronous protocols, and the rounds that they are written in."""
