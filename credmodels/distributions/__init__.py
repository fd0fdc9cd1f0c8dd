"""The probability behind the mixed models. This package needs only NumPy and SciPy.

A *mixing law* is the distribution of a risk's unobserved level (`mixing`, `laws`). A *kernel* is
the distribution of a row given that level (`kernels`). `quadrature` integrates the level out.
"""
