"""Sensors as directions from one target: `solve`, its search and its proof."""
