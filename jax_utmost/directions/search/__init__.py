"""Pure JAX: the stages from noise to the best run, each for a block of scenarios."""
