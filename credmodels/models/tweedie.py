"""The Tweedie model, which fits total losses without separating frequency from severity."""

from __future__ import annotations

from dataclasses import replace

from credmodels.data.response import LOSS
from credmodels.data.sources import Source
from credmodels.distributions.kernels.base import Kernel
from credmodels.distributions.kernels.tweedie import TweedieKernel
from credmodels.distributions.laws import PointLaw
from credmodels.estimation.options import ModelOptions
from credmodels.models.mixed.frozen.base import LossDistribution
from credmodels.models.mixed.model import MixedModel
from credmodels.models.mixed.results.rates import LossResults


class Tweedie(MixedModel[LossResults]):
    """Total losses: a Poisson number of gamma claims, with no variation between risks.

    Notes
    -----
    A row's loss over its exposure has the mean ``μ = exp(x'β)`` and the variance
    ``dispersion·μ^power/exposure``, and ``llf`` is that ratio's. ``power`` is estimated unless it
    is given. For a level by risk, use `GLMMCredibility` with ``family="tweedie"``.

    References
    ----------
    Jørgensen and de Souza (1994), *Scandinavian Actuarial Journal*; Dunn and Smyth (2005),
    *Statistics and Computing* 15.

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.simulate_portfolio(1000)
    >>> fit = cm.Tweedie.from_formula("amount ~ age", data, exposure="exposure").fit()
    >>> print(f"{fit.params['power']:.2f}")
    1.54
    """

    _law = PointLaw()
    _response = LOSS
    _results_class = LossResults

    _keywords = (
        "groups",
        "exposure",
        "power",
        "offset",
        "manual",
        "freq_weights",
        "crossed",
        "var_weights",
        "missing",
    )

    def _checked_options(self, options: ModelOptions, source: Source) -> ModelOptions:
        if options.power is not None:
            options = replace(options, power=float(options.power))
        return super()._checked_options(options, source)

    @classmethod
    def _make_kernel(cls, options: ModelOptions, grouped: bool) -> Kernel:
        return TweedieKernel(cls._law, options.power)

    @classmethod
    def from_params(cls, mean: float, power: float, dispersion: float) -> LossDistribution:
        """The distribution with this mean, and the variance ``dispersion·mean^power``."""
        params = {"mean": mean, "power": power, "dispersion": dispersion}
        return cls._from_named(params, power=power)
