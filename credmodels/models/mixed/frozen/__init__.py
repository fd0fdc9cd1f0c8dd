"""Distributions with known parameters, which need no data."""
