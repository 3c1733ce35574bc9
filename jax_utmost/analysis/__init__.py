"""A layout that exists: `evaluate`, `simulate`, and the objective that scores it."""
