"""`Spliced`: claims with a lognormal body and a generalised Pareto tail.

- `law` has the formulas of one claim, which both the prices and the frozen distribution use.
- `tail` fits the tail alone, and shows how its index moves with the threshold.
- `likelihood` is what the fit maximises.
- `model`, `results` and `distribution` are the public classes.
"""
