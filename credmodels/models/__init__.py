"""The public classes of the mixed distributions, each little more than its mathematics."""
