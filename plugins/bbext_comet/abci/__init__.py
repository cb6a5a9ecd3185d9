"""The sockets to an ABCI application, and what is known of its state after a crash."""
