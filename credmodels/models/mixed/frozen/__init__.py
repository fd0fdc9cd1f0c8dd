"""Distributions with known parameters, which need no data.

``Model.from_params`` and ``results.get_distribution`` return these. Like SciPy's frozen
distributions, they have methods such as ``cdf``, ``ppf`` and ``rvs``.

- `base`: what all of them share, the distribution of a total loss, and unpickling.
- `counts`: a number of claims, with its premiums and bonus-malus table.
- `extra_zeros`: a number of claims with zero inflation.
- `severity`: a claim's amount, with its limited values, layers and premiums.

Each family's own formulas are in its kernel, in `distributions.kernels`.
"""
