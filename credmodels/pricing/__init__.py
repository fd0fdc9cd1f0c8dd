"""Bonus-malus tables and scales."""
