"""The fitted mixed distributions.

The classes inherit in one chain: `Results`, `base.MixedResults`, `rates.RateResults` and
`counts.CountResults`; `severity.SeverityResults` branches off at the second. They hold the public
methods, and plain functions do the work:

- `parameters` splits ``params`` into the parts that a kernel takes;
- `risks` turns the fitted rows into each risk's statistics;
- `unit_price` prices a row from those statistics;
- `prediction` and `intervals` give a price's error;
- `diagnosis` and `goodness` judge the fit.
"""
