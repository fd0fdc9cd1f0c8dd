"""Read one column at a time: its numbers, its labels, its periods and its type."""
