"""The front door to the panel models."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from credmodels._types import Array
from credmodels.data.response import AMOUNT, COUNT, LOSS
from credmodels.data.sources import Source
from credmodels.distributions.kernels.base import Kernel
from credmodels.distributions.kernels.counts import NegativeBinomialKernel, PoissonKernel
from credmodels.distributions.kernels.covered import CoveredGammaKernel
from credmodels.distributions.kernels.gamma import GammaKernel
from credmodels.distributions.kernels.tweedie import TweedieKernel
from credmodels.distributions.laws import GammaLaw
from credmodels.distributions.mixing import LAWS
from credmodels.errors import check_choice
from credmodels.estimation.options import ModelOptions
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
#: The options that each family cannot take.
_NOT_FOR_FAMILY = {
    "poisson": ("power", "counts", "deductible", "limit"),
    "negative_binomial": ("power", "counts", "deductible", "limit"),
    "gamma": ("power", "exposure", "zero_inflation"),
    "tweedie": ("counts", "deductible", "limit", "zero_inflation"),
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

    _keywords = (
        "groups",
        "exposure",
        "family",
        "mixing",
        "offset",
        "freq_weights",
        "counts",
        "manual",
        "crossed",
        "heterogeneity",
        "power",
        "deductible",
        "limit",
        "zero_inflation",
        "var_weights",
        "missing",
    )
    _required = ("groups",)
    _defaults = {"family": "poisson", "mixing": "lognormal"}

    def _checked_options(self, options: ModelOptions, source: Source) -> ModelOptions:
        check_choice("family", options.family, _FAMILIES)
        for name in _NOT_FOR_FAMILY[str(options.family)]:
            if getattr(options, name) is not None:
                raise TypeError(f"family={options.family!r} cannot take {name}=.")
        if options.power is not None:
            options = replace(options, power=float(options.power))
        return super()._checked_options(options, source)

    def _configure(self, grouped: bool) -> None:
        super()._configure(grouped)
        self._response, self._results_class = _FAMILIES[str(self._options.family)][1:]

    @classmethod
    def _make_kernel(cls, options: ModelOptions, grouped: bool) -> Kernel:
        check_choice("family", options.family, _FAMILIES)
        check_choice("mixing", options.mixing, LAWS)
        law = LAWS[str(options.mixing)]()
        kernel_class: Any = (
            CoveredGammaKernel if options.covered else _FAMILIES[str(options.family)][0]
        )
        return kernel_class(law) if options.power is None else kernel_class(law, options.power)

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
