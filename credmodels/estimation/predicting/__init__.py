"""The one path from a fit to a price, and the tables that are built on it."""
