"""Pure JAX: the quasi-Newton descent that ends every run."""
