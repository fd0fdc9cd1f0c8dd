"""Loss cost in one model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from credmodels._types import Column, Values
from credmodels.data.response import LOSS
from credmodels.distributions.kernels.base import Kernel
from credmodels.distributions.kernels.tweedie import TweedieKernel
from credmodels.distributions.laws import PointLaw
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

    _law, _response, _results_class = PointLaw(), LOSS, LossResults

    def __init__(
        self,
        endog: Values,
        exog: Values = None,
        *,
        groups: Column = None,
        exposure: Column = None,
        power: float | None = None,
        offset: Column = None,
        manual: Column = None,
        freq_weights: Column = None,
        crossed: Column = None,
        var_weights: Column = None,
        missing: str | None = None,
    ) -> None:
        self._options = {"power": power and float(power)}
        roles = {"offset": offset, "manual": manual, "freq_weights": freq_weights}
        self._start(
            endog,
            exog,
            groups,
            crossed,
            None,
            exposure=exposure,
            **roles,
            var_weights=var_weights,
            missing=missing,
        )

    @classmethod
    def _make_kernel(cls, options: Mapping[str, Any], grouped: bool) -> Kernel:
        return TweedieKernel(cls._law, options.get("power"))

    @classmethod
    def from_params(cls, mean: float, power: float, dispersion: float) -> LossDistribution:
        """The distribution with this mean, and the variance ``dispersion·mean^power``."""
        return cls._from_named(
            {"mean": mean, "power": power, "dispersion": dispersion}, power=power
        )
