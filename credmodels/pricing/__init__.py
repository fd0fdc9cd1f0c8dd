"""Bonus-malus tables and scales, and relativities."""
