"""Commands that run protocols in the simulator."""
