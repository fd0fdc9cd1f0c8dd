"""Turn a user's table into a validated portfolio: formulas, checks and groupings."""
