"""`optimize`: a `Problem` with its variables, and the search that `place` uses too."""
