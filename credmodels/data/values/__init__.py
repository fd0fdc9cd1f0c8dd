"""One column at a time: numbers, labels, periods and types."""
