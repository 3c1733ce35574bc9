"""Choosing among candidates whose information can be tabulated, with a bound on the best."""
