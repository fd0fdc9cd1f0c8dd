"""The model and results base classes, the optimiser, and saved state."""
