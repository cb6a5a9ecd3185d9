"""The released path of the type that `Hosted.open` is given."""

from bbext_node.chain.chain import Chain

__all__ = ["Chain"]
