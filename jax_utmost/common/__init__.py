"""What every layer needs: checks, numbers and tables as text, progress and threads. No JAX."""
