"""Mixing laws, conditional kernels and quadrature, on NumPy and SciPy alone."""
