"""The mixed distributions: counts, severities and GLMMs."""
