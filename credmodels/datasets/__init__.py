"""Small published tables, and a seeded simulator of a policy panel."""

from credmodels.datasets.published import load_australia, load_hachemeister, load_singapore
from credmodels.datasets.simulation import simulate_claims, simulate_portfolio

__all__ = [
    "load_australia",
    "load_hachemeister",
    "load_singapore",
    "simulate_claims",
    "simulate_portfolio",
]
