"""What a node keeps on disk: the chain database, the body files and the consensus journal."""
