"""The pairing group, accumulators, signatures and the threshold coin."""
