"""Claim amount models, on the mixing laws of the count models."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._checks import check_positive
from .._types import Array, Column, Values
from ..data.columns import refuse
from ..distributions.amount_kernels import ExponentialKernel, GammaKernel
from ..distributions.finite import PointLaw
from ..distributions.kernel import Kernel
from ..distributions.laws import (
    GammaLaw,
    InverseGaussianLaw,
    LindleyLaw,
    LognormalLaw,
    TiedLindleyLaw,
)
from ..distributions.lognormal_kernel import LognormalKernel
from ..errors import DataError
from . import lindley
from .mixed.distribution import SeverityDistribution
from .mixed.model import MixedModel


class SeverityModel(MixedModel):
    """What every claim amount model takes. ``exp(x'β)`` is the scale ``m``.

    Parameters
    ----------
    endog : array_like
        Each row's amount: the whole loss, deductible included.
    exog, groups, offset, freq_weights
        As in `CountModel`.
    counts : str or array_like, optional
        The number of claims whose total the amount is. Not for `Lognormal`.
    deductible : float, str or array_like, optional
        Only claims above it are seen. For the exponential models only.
    limit : float, str or array_like, optional
        An amount at or above it is known only to have reached it. For the exponential models only.
    """

    _kernel_class = ExponentialKernel
    _takes: tuple[str, ...] = ("counts", "deductible", "limit")

    def __init__(
        self,
        endog: Values,
        exog: Values = None,
        *,
        groups: Column = None,
        counts: Column = None,
        deductible: Column = None,
        limit: Column = None,
        offset: Column = None,
        freq_weights: Column = None,
    ) -> None:
        cover = {"counts": counts, "deductible": deductible, "limit": limit}
        for name, value in cover.items():
            if value is not None and name not in self._takes:
                raise TypeError(
                    f"{type(self).__name__} cannot take {name}=. Use an exponential model, such "
                    "as ExponentialGamma or ExponentialLognormal."
                )
        self._start(endog, exog, groups, offset=offset, freq_weights=freq_weights, **cover)

    @classmethod
    def _make_kernel(cls, options: Mapping[str, Any], grouped: bool) -> Kernel:
        return cls._kernel_class(cls._law, grouped=grouped or isinstance(cls._law, PointLaw))

    def _check(self) -> None:
        rows = self._portfolio
        if not getattr(self._kernel, "grouped", True):
            refuse(
                (rows.get("counts", 1) > 1) & (rows.get("deductible", 0) > 0),
                rows.index,
                "A total of several claims has a deductible",
                "That needs groups=, so that the deductible applies given the risk's level.",
            )
        super()._check()

    @classmethod
    def from_params(cls, *args: Any, **params: Any) -> SeverityDistribution:
        """The distribution with these ``dist_params``."""
        return cls._from_named(params)


class Exponential(SeverityModel):
    """Exponential claims: no variation between risks. Takes the arguments of `SeverityModel`."""

    _law = PointLaw()

    @classmethod
    def from_params(cls, rate: float) -> SeverityDistribution:
        """The exponential distribution with this rate."""
        check_positive(rate=rate)
        return cls._distribution(1 / rate)

    @classmethod
    def _literature(cls, kernel: Kernel, scale: float, values: Array) -> dict[str, float]:
        return {"rate": 1 / scale}


class ExponentialGamma(SeverityModel):
    """Exponential claims with gamma rates: the Pareto. Takes the arguments of `SeverityModel`."""

    _law = GammaLaw("shape")

    @classmethod
    def from_params(cls, shape: float, scale: float) -> SeverityDistribution:
        """The distribution with survival function ``(1 + x/scale)^-shape``."""
        check_positive(shape=shape, scale=scale)
        return cls._distribution(scale / shape, shape)

    @classmethod
    def _literature(cls, kernel: Kernel, scale: float, values: Array) -> dict[str, float]:
        return {"shape": values[0], "scale": scale * values[0]}


class ExponentialLindley(SeverityModel):
    """Exponential claims with Lindley rates. Takes the arguments of `SeverityModel`.

    The law has no scale, so the fit depends on the currency unit. Its mean is infinite.
    """

    _law = TiedLindleyLaw()

    @classmethod
    def from_params(cls, delta: float, relativity: float = 1.0) -> SeverityDistribution:
        """The distribution of ``relativity`` times a claim whose rate is Lindley(``delta``)."""
        mean, w = lindley.one_parameter(delta=delta, relativity=relativity)
        return cls._distribution(relativity / mean, w)

    @classmethod
    def _literature(cls, kernel: Kernel, scale: float, values: Array) -> dict[str, float]:
        delta, mean = lindley.rate_of(values[0], 1 / scale)
        return lindley.with_relativity({"delta": delta}, scale * mean)


class ExponentialLindley2(SeverityModel):
    """Exponential claims with two-parameter Lindley rates. Takes the arguments of `SeverityModel`.

    The shape ``w`` is the share of the exponential part. The mean is infinite unless it is zero.
    """

    _law = LindleyLaw()

    @classmethod
    def from_params(cls, alpha: float, delta: float) -> SeverityDistribution:
        """The distribution whose rate has a density proportional to ``(α + x)·exp(-δx)``."""
        mean, w = lindley.two_parameter(delta=delta, alpha=alpha)
        return cls._distribution(1 / mean, w)

    @classmethod
    def _literature(cls, kernel: Kernel, scale: float, values: Array) -> dict[str, float]:
        delta = (2 - values[0]) * scale
        return {"alpha": lindley.alpha_of(values[0], delta), "delta": delta}


class ExponentialGammaLindley(SeverityModel):
    """Exponential claims with Gamma-Lindley rates: `ExponentialLindley2` in other parameters.

    Takes the arguments of `SeverityModel`.
    """

    _law = LindleyLaw()

    @classmethod
    def from_params(cls, alpha: float, delta: float) -> SeverityDistribution:
        """The distribution whose mixing law has rate ``alpha`` and ``w = α/(δ(1 + α))``."""
        mean, w = lindley.gamma_lindley(alpha=alpha, delta=delta)
        return cls._distribution(1 / mean, w)

    @classmethod
    def _literature(cls, kernel: Kernel, scale: float, values: Array) -> dict[str, float]:
        alpha = (2 - values[0]) * scale
        return {"alpha": alpha, "delta": lindley.beta_of(values[0], alpha)}


class ExponentialInverseGaussian(SeverityModel):
    """Exponential claims with inverse Gaussian rates. Takes the arguments of `SeverityModel`."""

    _law = InverseGaussianLaw()

    @classmethod
    def from_params(cls, scale: float, v: float) -> SeverityDistribution:
        """The distribution with rate ``Θ/scale``, where Θ has mean 1 and variance ``v``."""
        return cls._from_named({"scale": scale, "v": v})


class ExponentialLognormal(SeverityModel):
    """Exponential claims with lognormal rates. Takes the arguments of `SeverityModel`."""

    _law = LognormalLaw()

    @classmethod
    def from_params(cls, scale: float, v: float) -> SeverityDistribution:
        """The distribution with rate ``Θ/scale``, where Θ has mean 1 and variance ``v``."""
        return cls._from_named({"scale": scale, "v": v})


class Gamma(SeverityModel):
    """Gamma claims of shape ``c`` and mean ``m``. Takes the arguments of `SeverityModel`."""

    _law = PointLaw()
    _kernel_class = GammaKernel
    _takes = ("counts",)

    @classmethod
    def from_params(cls, shape: float, scale: float) -> SeverityDistribution:
        """The gamma distribution with this shape and scale, as in SciPy."""
        check_positive(shape=shape, scale=scale)
        return cls._distribution(shape * scale, shape)

    @classmethod
    def _literature(cls, kernel: Kernel, scale: float, values: Array) -> dict[str, float]:
        return {"shape": values[0], "scale": scale / values[0]}


class GammaGamma(SeverityModel):
    """Gamma claims with gamma rates: the generalised Pareto.

    Takes the arguments of `SeverityModel`.
    """

    _law = GammaLaw()
    _kernel_class = GammaKernel
    _takes = ("counts",)

    @classmethod
    def from_params(cls, scale: float, alpha: float, c: float) -> SeverityDistribution:
        """The distribution of shape ``c`` and mean ``scale/Θ``, Θ being gamma(``alpha``)."""
        return cls._from_named({"scale": scale, "alpha": alpha, "c": c})


class Lognormal(SeverityModel):
    """Lognormal claims of median ``m``. Takes the arguments of `SeverityModel`.

    Log amounts have variance ``sigma2`` about a risk's effect which, with ``groups``, is normal
    with variance ``tau2``.
    """

    _takes = ()

    @classmethod
    def _make_kernel(cls, options: Mapping[str, Any], grouped: bool) -> Kernel:
        return LognormalKernel(grouped=grouped)

    def _check_risks(self, count: int) -> None:
        super()._check_risks(count)
        if count == len(self._portfolio.y):
            raise DataError(
                "Every risk has one row, so the variation within risks cannot be told from that "
                "between them. Leave out groups=."
            )

    @classmethod
    def from_params(cls, mu: float, sigma: float, tau: float | None = None) -> SeverityDistribution:
        """The distribution of ``exp(mu + sigma·Z + tau·U)``, where U is the risk's own effect."""
        check_positive(sigma=sigma, **{"exp(mu)": np.exp(mu)})
        if tau is None:
            return cls._distribution(np.exp(mu), sigma**2, grouped=False)
        check_positive(tau=tau, zero=True)
        return cls._distribution(np.exp(mu), tau**2, sigma**2)

    @classmethod
    def _literature(cls, kernel: Kernel, scale: float, values: Array) -> dict[str, float]:
        return {
            "mu": np.log(scale),
            **dict(zip(("sigma", "tau"), values[::-1] ** 0.5, strict=False)),
        }
