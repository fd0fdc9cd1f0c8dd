"""The front door to the panel models."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .._types import Array, Column, Values
from ..distributions.amount_kernels import GammaKernel
from ..distributions.count_kernels import NegativeBinomialKernel, PoissonKernel
from ..distributions.kernel import Kernel
from ..distributions.laws import GammaLaw
from ..distributions.mixing import LAWS
from ..errors import check_choice
from .counts import PoissonGamma
from .mixed.model import MixedModel

_FAMILIES = {
    "poisson": PoissonKernel,
    "negative_binomial": NegativeBinomialKernel,
    "gamma": GammaKernel,
}


class GLMMCredibility(MixedModel):
    """A generalised linear model with a log link and a random level for each risk.

    The likelihood is the exact integral, not Laplace's approximation.

    Parameters
    ----------
    endog, exog, offset, freq_weights
        As in `CountModel`.
    groups : str or array_like
        Each row's risk.
    family : {"poisson", "negative_binomial", "gamma"}
        The distribution of a row, given its risk's level.
    mixing : {"lognormal", "gamma", "inverse_gaussian"}
        The law of the level, which has mean one. For the gamma family it scales the rate.
    exposure : str or array_like, optional
        Each row's volume, for the two count families.
    counts : str or array_like, optional
        The number of claims in each row's total, for the gamma family.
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
    ) -> None:
        if groups is None:
            raise TypeError("GLMMCredibility needs groups=, the risk that each row belongs to.")
        self._options = {"family": family, "mixing": mixing}
        name, unfit = ("exposure", exposure) if family == "gamma" else ("counts", counts)
        if unfit is not None:
            raise TypeError(f"family={family!r} cannot take {name}=.")
        self._start(
            endog,
            exog,
            groups,
            exposure=exposure,
            counts=counts,
            offset=offset,
            freq_weights=freq_weights,
        )

    @classmethod
    def _make_kernel(cls, options: Mapping[str, Any], grouped: bool) -> Kernel:
        check_choice("family", options["family"], _FAMILIES)
        check_choice("mixing", options["mixing"], LAWS)
        return _FAMILIES[options["family"]](LAWS[options["mixing"]]())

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
