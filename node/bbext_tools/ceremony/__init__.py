"""How organisations that distrust each other found a chain, and join one."""
