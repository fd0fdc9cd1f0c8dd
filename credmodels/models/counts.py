"""Claim count models. Each class is a mixing law, and its parameters in the literature's terms."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from .._checks import check_positive
from .._types import Array, Column, Values
from ..data.columns import numbers
from ..distributions.count_kernels import LindleyOddsKernel, NegativeBinomialKernel, PoissonKernel
from ..distributions.finite import PointLaw
from ..distributions.kernel import Kernel
from ..distributions.laws import (
    ExponentialLaw,
    GammaLaw,
    InverseGaussianLaw,
    LindleyLaw,
    LognormalLaw,
    TiedLindleyLaw,
)
from ..errors import DataError
from . import lindley
from .mixed.distribution import CountDistribution
from .mixed.model import MixedModel


class CountModel(MixedModel):
    """What every claim count model takes. ``exp(x'β)`` is the expected claims per unit of exposure.

    Parameters
    ----------
    endog : array_like
        The number of claims in each row.
    exog : array_like, optional
        The design matrix, with its own column of ones. By default, an intercept alone.
    groups : str or array_like, optional
        Each row's risk. A risk's rows share one level. Without it, each row is its own risk.
    exposure : str or array_like, optional
        Each row's volume, such as years in force.
    offset : str or array_like, optional
        A known term of the linear predictor, such as the log of a tariff's relativity.
    freq_weights : str or array_like, optional
        How many times each row occurs.
    """

    _kernel_class = PoissonKernel

    def __init__(
        self,
        endog: Values,
        exog: Values = None,
        *,
        groups: Column = None,
        exposure: Column = None,
        offset: Column = None,
        freq_weights: Column = None,
    ) -> None:
        self._start(
            endog, exog, groups, exposure=exposure, offset=offset, freq_weights=freq_weights
        )

    @classmethod
    def from_table(cls, table: Values, **options: Any) -> Self:
        """Create a model from a frequency table.

        Parameters
        ----------
        table : list, dict or Series
            The numbers of policies with 0, 1, 2, ... claims, or a mapping from claims to policies.
        **options
            The class's other keyword arguments.

        Returns
        -------
        Model
        """
        if not isinstance(table, Mapping) and np.ndim(table) != 1:
            raise DataError("A frequency table is a list, dict or Series of numbers of policies.")
        series = pd.Series(table)
        policies = numbers(series, "The table", series.index)
        claims = pd.Series(series.index.to_numpy(), index=series.index.rename(None), name="claims")
        return cls(claims[policies != 0], freq_weights=policies[policies != 0], **options)

    @classmethod
    def from_params(cls, *args: Any, **params: Any) -> CountDistribution:
        """The distribution with these ``dist_params``."""
        return cls._from_named(params)


class Poisson(CountModel):
    """Poisson counts: no variation between risks. Takes the arguments of `CountModel`."""

    _law = PointLaw()

    @classmethod
    def from_params(cls, rate: float) -> CountDistribution:
        """The Poisson distribution with this mean."""
        check_positive(rate=rate)
        return cls._distribution(rate)

    @classmethod
    def _literature(cls, kernel: Kernel, scale: float, values: Array) -> dict[str, float]:
        return {"rate": scale}


class PoissonGamma(CountModel):
    """Poisson counts with gamma levels: the negative binomial.

    Takes the arguments of `CountModel`. The shape ``alpha`` is ``1 / Var Θ``, which is ``theta``
    in R's ``glm.nb`` and the reciprocal of statsmodels' ``alpha``.
    """

    _law = GammaLaw()

    @classmethod
    def from_params(cls, alpha: float, tau: float) -> CountDistribution:
        """The distribution whose frequency is gamma with shape ``alpha`` and rate ``tau``."""
        check_positive(alpha=alpha, tau=tau)
        return cls._distribution(alpha / tau, alpha)

    @classmethod
    def _literature(cls, kernel: Kernel, scale: float, values: Array) -> dict[str, float]:
        return {"alpha": values[0], "tau": values[0] / scale}


class PoissonExponential(CountModel):
    """Poisson counts with exponential levels: the geometric.

    Takes the arguments of `CountModel`.
    """

    _law = ExponentialLaw()

    @classmethod
    def from_params(cls, theta: float) -> CountDistribution:
        """The distribution whose frequency is exponential with rate ``theta``."""
        check_positive(theta=theta)
        return cls._distribution(1 / theta)

    @classmethod
    def _literature(cls, kernel: Kernel, scale: float, values: Array) -> dict[str, float]:
        return {"theta": 1 / scale}


class PoissonLindley(CountModel):
    """Poisson counts with Lindley levels. Takes the arguments of `CountModel`.

    The law's shape follows from the portfolio's average linear predictor, so none is estimated.
    """

    _law = TiedLindleyLaw()

    @classmethod
    def from_params(cls, theta: float, relativity: float = 1.0) -> CountDistribution:
        """The distribution whose frequency is ``relativity`` times a Lindley variable."""
        mean, w = lindley.one_parameter(theta=theta, relativity=relativity)
        return cls._distribution(mean * relativity, w)

    @classmethod
    def _literature(cls, kernel: Kernel, scale: float, values: Array) -> dict[str, float]:
        theta, mean = lindley.rate_of(values[0], scale)
        return lindley.with_relativity({"theta": theta}, scale / mean)


class PoissonLindley2(CountModel):
    """Poisson counts with two-parameter Lindley levels. Takes the arguments of `CountModel`.

    The shape ``w`` is the share of the exponential part.
    """

    _law = LindleyLaw()

    @classmethod
    def from_params(cls, theta: float, alpha: float) -> CountDistribution:
        """The distribution whose frequency has a density proportional to ``(α + x)·exp(-θx)``."""
        return cls._distribution(*lindley.two_parameter(theta=theta, alpha=alpha))

    @classmethod
    def _literature(cls, kernel: Kernel, scale: float, values: Array) -> dict[str, float]:
        theta = (2 - values[0]) / scale
        return {"theta": theta, "alpha": lindley.alpha_of(values[0], theta)}


class PoissonGammaLindley(CountModel):
    """Poisson counts with Gamma-Lindley levels: `PoissonLindley2` in other parameters.

    Takes the arguments of `CountModel`.
    """

    _law = LindleyLaw()

    @classmethod
    def from_params(cls, theta: float, beta: float) -> CountDistribution:
        """The distribution with rate ``theta`` and ``w = θ/(β(1 + θ))``, which cannot exceed 1."""
        return cls._distribution(*lindley.gamma_lindley(theta=theta, beta=beta))

    @classmethod
    def _literature(cls, kernel: Kernel, scale: float, values: Array) -> dict[str, float]:
        theta = (2 - values[0]) / scale
        return {"theta": theta, "beta": lindley.beta_of(values[0], theta)}


class PoissonInverseGaussian(CountModel):
    """Poisson counts with inverse Gaussian levels. Takes the arguments of `CountModel`."""

    _law = InverseGaussianLaw()

    @classmethod
    def from_params(cls, mean: float, v: float) -> CountDistribution:
        """The distribution with this mean, whose levels have variance ``v``."""
        return cls._from_named({"mean": mean, "v": v})


class PoissonLognormal(CountModel):
    """Poisson counts with lognormal levels: the Poisson GLMM.

    Takes the arguments of `CountModel`. The shape ``sigma2`` is the variance of the log level.
    """

    _law = LognormalLaw()

    @classmethod
    def from_params(cls, mean: float, v: float) -> CountDistribution:
        """The distribution with this mean, whose levels have variance ``v = exp(sigma2) - 1``."""
        return cls._from_named({"mean": mean, "v": v})


class NegativeBinomialLognormal(CountModel):
    """Negative binomial counts with lognormal levels: the negative binomial GLMM.

    Takes the arguments of `CountModel`. Given its risk's level, a row has variance ``μ + kμ²``.
    """

    _law = LognormalLaw()
    _kernel_class = NegativeBinomialKernel

    @classmethod
    def from_params(cls, mean: float, v: float, k: float) -> CountDistribution:
        """The distribution with this mean and dispersion, whose levels have variance ``v``."""
        return cls._from_named({"mean": mean, "v": v, "k": k})


class NegativeBinomialLindley(CountModel):
    """Negative binomial counts of size ``r`` and probability ``exp(-Θ)``, for a Lindley Θ.

    Takes the arguments of `CountModel`. Exposure and covariates scale ``r``. The mean needs
    ``theta > 1``, which the fit keeps to, and the variance needs ``theta > 2``.
    """

    @classmethod
    def _make_kernel(cls, options: Mapping[str, Any], grouped: bool) -> Kernel:
        return LindleyOddsKernel()

    @classmethod
    def from_params(cls, r: float, theta: float) -> CountDistribution:
        """The distribution of size ``r`` whose Lindley law has the parameter ``theta``."""
        check_positive(r=r, theta=theta)
        return cls._distribution(r / theta / LindleyOddsKernel.size(np.array([1 / theta])), theta)

    @classmethod
    def _literature(cls, kernel: Kernel, scale: float, values: Array) -> dict[str, float]:
        return {"r": scale * values[0] * LindleyOddsKernel.size(1 / values), "theta": values[0]}
