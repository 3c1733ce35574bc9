"""Scenario and site files."""
