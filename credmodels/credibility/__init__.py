"""The distribution-free credibility models, which assume only means and variances.

What all the models share:

- `base`: `DistributionFreeModel`, which reads ratios or totals and applies ``cap`` and ``decay``.
- `results`: `DistributionFreeResults`, the base of their results.

The linear models, whose premium is ``x'β`` plus an effect of the risk's experience:

- `linear`, `linear_results`: their likelihood, the steps that end every fit, and their prices.
- `buhlmann`, `buhlmann_results`: Bühlmann, Bühlmann-Straub and hierarchical credibility.
- `hachemeister`: regression credibility, in which the coefficients vary by risk.
- `recursive`: credibility for risk levels that drift over time.

The multiplicative model, whose premium is ``exp(x'β)`` times a relativity:

- `multiplicative`, `multiplicative_results`: a GLM tariff with credibility factors.

These modules check options, choose an estimator and present the results. The algebra of the
estimators is in the subfolder `engine`.
"""
