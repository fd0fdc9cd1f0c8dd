"""`GLMMCredibility`, the one class for panels whose family and mixing law are chosen by name."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from credmodels._types import Array
from credmodels.data.response import AMOUNT, COUNT, LOSS, Response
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


class _Family(NamedTuple):
    """What the choice of ``family=`` decides."""

    kernel_class: Callable[..., Kernel]
    response: Response
    results_class: type[Any]
    #: The options that the family cannot take.
    refused: tuple[str, ...]


_NOT_FOR_COUNTS = ("power", "counts", "deductible", "limit")
_NOT_FOR_AMOUNTS = ("power", "exposure", "zero_inflation")
_NOT_FOR_LOSSES = ("counts", "deductible", "limit", "zero_inflation")
_FAMILIES = {
    "poisson": _Family(PoissonKernel, COUNT, CountResults, _NOT_FOR_COUNTS),
    "negative_binomial": _Family(NegativeBinomialKernel, COUNT, CountResults, _NOT_FOR_COUNTS),
    "gamma": _Family(GammaKernel, AMOUNT, SeverityResults, _NOT_FOR_AMOUNTS),
    "tweedie": _Family(TweedieKernel, LOSS, LossResults, _NOT_FOR_LOSSES),
}


def _family_of(options: ModelOptions) -> _Family:
    """Return the family that the options name, and refuse an unknown one."""
    check_choice("family", options.family, _FAMILIES)
    return _FAMILIES[str(options.family)]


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
        for name in _family_of(options).refused:
            if getattr(options, name) is not None:
                raise TypeError(f"family={options.family!r} cannot take {name}=.")
        if options.power is not None:
            options = replace(options, power=float(options.power))
        return super()._checked_options(options, source)

    def _configure(self, grouped: bool) -> None:
        super()._configure(grouped)
        family = _family_of(self._options)
        self._response = family.response
        self._results_class = family.results_class

    @classmethod
    def _make_kernel(cls, options: ModelOptions, grouped: bool) -> Kernel:
        family = _family_of(options)
        check_choice("mixing", options.mixing, LAWS)
        law = LAWS[str(options.mixing)]()
        # Only the gamma family can be covered, and only the Tweedie can have a power.
        kernel_class: Any = CoveredGammaKernel if options.covered else family.kernel_class
        if options.power is None:
            return kernel_class(law)
        return kernel_class(law, options.power)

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
