"""The command that injects faults into a running chain."""
