"""The front door to the panel models."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from credmodels._types import Array, Column, Values
from credmodels.data.response import AMOUNT, COUNT, LOSS
from credmodels.distributions.kernels.base import Kernel
from credmodels.distributions.kernels.counts import NegativeBinomialKernel, PoissonKernel
from credmodels.distributions.kernels.covered import CoveredGammaKernel
from credmodels.distributions.kernels.gamma import GammaKernel
from credmodels.distributions.kernels.tweedie import TweedieKernel
from credmodels.distributions.laws import GammaLaw
from credmodels.distributions.mixing import LAWS
from credmodels.errors import check_choice
from credmodels.models.counts import PoissonGamma
from credmodels.models.mixed.model import MixedModel
from credmodels.models.mixed.results.counts import CountResults
from credmodels.models.mixed.results.rates import LossResults
from credmodels.models.mixed.results.severity import SeverityResults

_FAMILIES: dict[str, tuple[Any, ...]] = {
    "poisson": (PoissonKernel, COUNT, CountResults),
    "negative_binomial": (NegativeBinomialKernel, COUNT, CountResults),
    "gamma": (GammaKernel, AMOUNT, SeverityResults),
    "tweedie": (TweedieKernel, LOSS, LossResults),
}


class GLMMCredibility(MixedModel[CountResults | SeverityResults | LossResults]):
    """A generalised linear model with a log link and a random level for each risk.

    Notes
    -----
    A risk's likelihood is ``∫ Π f(y | exp(x'β)·Θ) dG(Θ)``: the exact integral, not Laplace's
    approximation. The count and Tweedie families take ``exposure``. The gamma family takes
    ``counts``, ``deductible`` and ``limit``, and there Θ scales the rate.

    References
    ----------
    Xie, Li and Parsa (2018); Antonio and Beirlant (2007), *Insurance: Mathematics and Economics*
    40.

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.simulate_portfolio(500, variance=0.6)
    >>> fit = cm.GLMMCredibility.from_formula("claims ~ area", data, groups="policy").fit()
    >>> print(f"{fit.premium(years=5, claims=2):.3f}")
    0.255
    """

    def __init__(
        self,
        endog: Values,
        exog: Values = None,
        *,
        groups: Column,
        exposure: Column = None,
        family: str = "poisson",
        mixing: str = "lognormal",
        offset: Column = None,
        freq_weights: Column = None,
        counts: Column = None,
        manual: Column = None,
        crossed: Column = None,
        heterogeneity: str | None = None,
        power: float | None = None,
        deductible: Column = None,
        limit: Column = None,
        zero_inflation: str | None = None,
        var_weights: Column = None,
        missing: str | None = None,
    ) -> None:
        if groups is None:
            raise TypeError("GLMMCredibility needs groups=, the risk that each row belongs to.")
        self._options: dict[str, Any] = {"family": family, "mixing": mixing}
        if power is not None:
            if family != "tweedie":
                raise TypeError(f"family={family!r} cannot take power=.")
            self._options["power"] = float(power)
        amounts = {"counts": counts, "deductible": deductible, "limit": limit}
        refused = {"exposure": exposure} if family == "gamma" else amounts
        refused = refused | (
            {"zero_inflation": zero_inflation} if family in ("gamma", "tweedie") else {}
        )
        for name, unfit in refused.items():
            if unfit is not None:
                raise TypeError(f"family={family!r} cannot take {name}=.")
        self._start(
            endog,
            exog,
            groups,
            crossed,
            heterogeneity,
            zero_inflation,
            exposure=exposure,
            offset=offset,
            manual=manual,
            freq_weights=freq_weights,
            **amounts,
            var_weights=var_weights,
            missing=missing,
        )

    def _configure(self, grouped: bool) -> None:
        super()._configure(grouped)
        self._response, self._results_class = _FAMILIES[self._options["family"]][1:]

    @classmethod
    def _make_kernel(cls, options: Mapping[str, Any], grouped: bool) -> Kernel:
        check_choice("family", options["family"], _FAMILIES)
        check_choice("mixing", options["mixing"], LAWS)
        own = [options["power"]] if "power" in options else []
        kind = CoveredGammaKernel if "covered" in options else _FAMILIES[options["family"]][0]
        return kind(LAWS[options["mixing"]](), *own)

    @classmethod
    def from_params(
        cls, *, family: str = "poisson", mixing: str = "lognormal", **params: float
    ) -> Any:
        """The distribution with these ``dist_params``, in this family and under this mixing law."""
        if (family, mixing) == ("poisson", "gamma"):
            return PoissonGamma.from_params(**params)
        return cls._from_named(params, family=family, mixing=mixing)

    @classmethod
    def _literature(cls, kernel: Kernel, scale: float, values: Array) -> dict[str, float]:
        if type(kernel) is PoissonKernel and isinstance(kernel.law, GammaLaw):
            return PoissonGamma._literature(kernel, scale, values)
        return super()._literature(kernel, scale, values)
