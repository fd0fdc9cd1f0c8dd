"""`annual_loss`: the distribution of a year's loss to a layer.

- `claim` is what one claim costs the layer, and `counts` is how many claims reach it.
- `grid` adds those claims up by the fast Fourier transform, over one range of amounts.
- `total` chooses the ranges, and reads probabilities, quantiles and moments from their grids.
- `loss` is the public function, which applies the aggregate terms.
"""
