"""From a user's table to a validated portfolio: formulas, checks and grouping."""
