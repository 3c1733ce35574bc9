"""Sensors at positions: `evaluate`, `simulate` and `place`."""
