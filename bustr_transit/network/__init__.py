"""The streets that patterns drive: paths, shared segments and stop positions."""
