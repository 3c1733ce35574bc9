"""Shapes, lines of sight and the globe. No JAX."""
