"""`python -m jax_utmost` is `jax-utmost`."""

from jax_utmost.cli.main import main

main()
