"""What a node keeps on disk: the chain database, the consensus journal and the mempool log."""
