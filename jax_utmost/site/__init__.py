"""A layout that exists: `evaluate` and `simulate`."""
