"""Which inputs of a linear regression matter, under a g-prior."""
