"""Pure JAX: from noise to proved directions, in stages that each take a block of scenarios."""
