"""The algebra of the distribution-free models."""
