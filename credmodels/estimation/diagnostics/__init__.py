"""Judging a fit against its data."""
