"""The `bbext` command, and what operators run beside a validator."""
