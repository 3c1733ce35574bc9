"""Descent on sensor positions within boxes, for `place` and for correlated bearings in 3-D."""
