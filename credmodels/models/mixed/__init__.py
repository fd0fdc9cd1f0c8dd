"""The engine of the mixed distributions: blocks of risks, their likelihood, and its results."""
