"""What all the mixed distributions share: their model, likelihood, results and distributions.

- `model` has `MixedModel`, the base of the public classes. It checks the options and the data, and
  joins the three folders below. Start reading there.
- `engine` computes the likelihood over blocks of risks, and searches for its maximum.
- `results` has what ``fit`` returns: the risks' experience, prices, intervals and tests of fit.
- `frozen` has the distributions with known parameters, which need no data. ``from_params`` and a
  fit's ``get_distribution`` return them.

The formulas of the rows' distributions and of the mixing laws are in `credmodels.distributions`.
"""
