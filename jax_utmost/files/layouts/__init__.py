"""Sensor positions, read and written."""
