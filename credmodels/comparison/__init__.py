"""Ranking and testing fits."""
