"""The algebra of the distribution-free models.

A linear model's premium is that of a Gaussian mixed model. Each model supplies a `Dependence`,
which says how the risks' levels vary:

- `gaussian`: the `Dependence` base class, the `Sample` of rows that it works on, and the
  likelihood.
- `nested`: constant levels, nested to any depth (Bühlmann-Straub and hierarchical credibility).
- `between_periods`: the variance between risks, from products of different periods only.
- `regression`: coefficients that vary by risk (Hachemeister).
- `kalman`: levels that drift over time (recursive credibility).
- `profiles`: the profile likelihood of one parameter, for confidence intervals.

The multiplicative model has no likelihood, and is fitted by iteration:

- `ohlsson`: Ohlsson's iteration between the GLM tariff and the groups' relativities.
- `fixed_point`: Anderson's mixing, which speeds up that iteration.
- `crossed`: the variances of crossed groupings, estimated together.
- `working_model`: the linear mixed model whose REML equations those variances solve.
"""
