"""The fitted mixed distributions."""
