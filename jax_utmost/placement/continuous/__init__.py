"""The search that moves sensors smoothly, for boxes with nothing in the way."""
