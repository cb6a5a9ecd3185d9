"""The released path of the plugin interface."""

from bbext_node.chain.hosted import Executor, Guest, Hosted, Listener, Verdict

__all__ = ["Executor", "Guest", "Hosted", "Listener", "Verdict"]
