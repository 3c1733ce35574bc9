"""Limits that the readers of files and the solvers share."""

# Work grows with the cube of the number of sensors, and memory with its square.
MAX_SENSORS = 2000
