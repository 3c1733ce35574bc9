"""`solve`: the best directions around one target. These modules check it and drive its stages."""
