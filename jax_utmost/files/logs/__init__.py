"""Logs of measurements, for `calibrate`."""
