"""The likelihood of a mixed distribution, and the search for its maximum."""
