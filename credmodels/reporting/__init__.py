"""Comparing fits, and reporting on them."""
