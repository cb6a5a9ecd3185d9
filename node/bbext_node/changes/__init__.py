"""A node's own part in a change of validators: making the new keys, and leaving."""
