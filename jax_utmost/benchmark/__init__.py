"""`jax-utmost benchmark`: the same tasks on each device, with and without fused kernels."""
