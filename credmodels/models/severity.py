"""Models of claim amounts that are exponential given their risk's level, and their base class.

They have the mixing laws of the count models. Here the level Θ multiplies a claim's rate, and so
divides its mean. The package's docstring says what a class declares.
"""

from __future__ import annotations

from typing import Any, ClassVar

from credmodels._types import Array
from credmodels.data.response import AMOUNT
from credmodels.data.sources import Source
from credmodels.distributions.kernels.base import Kernel
from credmodels.distributions.kernels.covered import CoveredGammaKernel
from credmodels.distributions.kernels.gamma import ExponentialKernel, GammaKernel
from credmodels.distributions.laws import (
    GammaLaw,
    InverseGaussianLaw,
    LindleyLaw,
    LognormalLaw,
    PointLaw,
    TiedLindleyLaw,
)
from credmodels.errors import check_positive
from credmodels.estimation.options import ModelOptions
from credmodels.models import lindley
from credmodels.models.mixed.frozen.severity import SeverityDistribution
from credmodels.models.mixed.model import MixedModel
from credmodels.models.mixed.results.severity import SeverityResults


class SeverityModel(MixedModel[SeverityResults]):
    """Claim amounts. ``exp(x'β)`` is their scale ``m``."""

    _response = AMOUNT
    _results_class = SeverityResults
    _kernel_class: ClassVar[Any] = ExponentialKernel
    #: The arguments that a class cannot use, though its released constructor lists them.
    _refuses: tuple[str, ...] = ()

    _keywords: ClassVar[tuple[str, ...]] = (
        "groups",
        "counts",
        "deductible",
        "limit",
        "offset",
        "freq_weights",
        "manual",
        "crossed",
        "heterogeneity",
        "var_weights",
        "missing",
    )

    @classmethod
    def _refused(cls) -> tuple[str, ...]:
        return super()._refused() + cls._refuses

    def _checked_options(self, options: ModelOptions, source: Source) -> ModelOptions:
        for name in self._refuses:
            if getattr(options, name) is not None:
                raise TypeError(
                    f"{type(self).__name__} cannot take {name}=. Give one row a claim, or fit "
                    "Gamma."
                )
        return super()._checked_options(options, source)

    @classmethod
    def _make_kernel(cls, options: ModelOptions, grouped: bool) -> Kernel:
        kernel_class = cls._kernel_class
        if kernel_class is GammaKernel and options.covered:
            kernel_class = CoveredGammaKernel
        # Without groups, a deductible also selects which levels are seen. If all risks have the
        # same level there is nothing to select, so the grouped form serves.
        has_one_level = isinstance(cls._law, PointLaw)
        return kernel_class(cls._law, grouped=grouped or has_one_level)

    @classmethod
    def from_params(cls, *args: Any, **params: Any) -> SeverityDistribution:
        """The distribution with these ``dist_params``."""
        return cls._from_named(params)


class Exponential(SeverityModel):
    """Exponential claims: no variation between risks.

    Notes
    -----
    A claim exceeds ``y`` with the probability ``exp(-y/m)``, where ``m = exp(x'β)``.

    References
    ----------
    Klugman, Panjer and Willmot (2012), *Loss Models*.

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.simulate_claims(cm.datasets.simulate_portfolio(1000))
    >>> model = cm.Exponential.from_formula("amount ~ power", data, groups="policy")
    >>> print(f"{model.fit().premium(claims=2, total=9000, limit=50_000):.0f}")
    1812
    """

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
    """Exponential claims with gamma rates: the Pareto.

    Notes
    -----
    Given its risk's level Θ, a claim is exponential with the rate ``Θ/exp(x'β)``. Θ is gamma with
    the shape and rate ``shape``, so a claim exceeds ``y`` with the probability ``(1 +
    y/(shape·m))^-shape``, where ``m = exp(x'β)``.

    References
    ----------
    Frangos and Vrontos (2001), *ASTIN Bulletin* 31.

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.simulate_claims(cm.datasets.simulate_portfolio(1000))
    >>> model = cm.ExponentialGamma.from_formula("amount ~ power", data, groups="policy")
    >>> print(f"{model.fit().premium(claims=2, total=9000, limit=50_000):.0f}")
    2590
    """

    _law = GammaLaw("shape")

    @classmethod
    def from_params(cls, shape: float, scale: float) -> SeverityDistribution:
        """The distribution with survival function ``(1 + x/scale)^-shape``."""
        check_positive(shape=shape, scale=scale)
        return cls._distribution(scale / shape, shape)

    @classmethod
    def _literature(cls, kernel: Kernel, scale: float, values: Array) -> dict[str, float]:
        shape = values[0]
        return {"shape": shape, "scale": scale * shape}


class ExponentialLindley(SeverityModel):
    """Exponential claims with Lindley rates.

    Notes
    -----
    A claim's rate has the density ``δ²(1 + x)·exp(-δx) / (1 + δ)``. The law has no scale, so the
    fit depends on the currency unit. The mean claim is infinite.

    References
    ----------
    Ieosanurak, Khomkham and Moumeesri (2023).

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.simulate_claims(cm.datasets.simulate_portfolio(1000))
    >>> model = cm.ExponentialLindley.from_formula("amount ~ power", data, groups="policy")
    >>> print(f"{model.fit().premium(claims=2, total=9000, limit=50_000):.0f}")
    4882
    """

    _law = TiedLindleyLaw()

    @classmethod
    def from_params(cls, delta: float, relativity: float = 1.0) -> SeverityDistribution:
        """The distribution of ``relativity`` times a claim whose rate is Lindley(``delta``)."""
        mean_rate, w = lindley.one_parameter(delta, relativity, "delta")
        return cls._distribution(relativity / mean_rate, w)

    @classmethod
    def _literature(cls, kernel: Kernel, scale: float, values: Array) -> dict[str, float]:
        w = values[0]
        delta, mean_rate = lindley.rate_of(w, likely_mean=1 / scale)
        return lindley.with_relativity({"delta": delta}, scale * mean_rate)


class ExponentialLindley2(SeverityModel):
    """Exponential claims with two-parameter Lindley rates.

    Notes
    -----
    Given its risk's level Θ, a claim is exponential with the rate ``Θ/exp(x'β)``. Θ is as in
    `PoissonLindley2`. The mean claim is infinite unless ``w`` is zero.

    References
    ----------
    Ieosanurak, Khomkham and Moumeesri (2023).

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.simulate_claims(cm.datasets.simulate_portfolio(1000))
    >>> model = cm.ExponentialLindley2.from_formula("amount ~ power", data, groups="policy")
    >>> print(f"{model.fit().premium(claims=2, total=9000, limit=50_000):.0f}")
    3796
    """

    _law = LindleyLaw()

    @classmethod
    def from_params(cls, alpha: float, delta: float) -> SeverityDistribution:
        """The distribution whose rate has a density proportional to ``(α + x)·exp(-δx)``."""
        mean_rate, w = lindley.two_parameter(delta, alpha, "delta")
        return cls._distribution(1 / mean_rate, w)

    @classmethod
    def _literature(cls, kernel: Kernel, scale: float, values: Array) -> dict[str, float]:
        w = values[0]
        delta = (2 - w) * scale
        return {"alpha": lindley.alpha_of(w, delta), "delta": delta}


class ExponentialGammaLindley(SeverityModel):
    """Exponential claims with Gamma-Lindley rates: `ExponentialLindley2` in other parameters.

    Notes
    -----
    Given its risk's level Θ, a claim is exponential with the rate ``Θ/exp(x'β)``. The rate has a
    density proportional to ``((δ + δα - α)x + 1)·exp(-αx)``.

    References
    ----------
    Ieosanurak, Khomkham and Moumeesri (2023).

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.simulate_claims(cm.datasets.simulate_portfolio(1000))
    >>> model = cm.ExponentialGammaLindley.from_formula("amount ~ power", data, groups="policy")
    >>> print(f"{model.fit().premium(claims=2, total=9000, limit=50_000):.0f}")
    3796
    """

    _law = LindleyLaw()

    @classmethod
    def from_params(cls, alpha: float, delta: float) -> SeverityDistribution:
        """The distribution whose mixing law has rate ``alpha`` and ``w = α/(δ(1 + α))``."""
        mean_rate, w = lindley.gamma_lindley(alpha, delta, "alpha", "delta")
        return cls._distribution(1 / mean_rate, w)

    @classmethod
    def _literature(cls, kernel: Kernel, scale: float, values: Array) -> dict[str, float]:
        w = values[0]
        alpha = (2 - w) * scale
        return {"alpha": alpha, "delta": lindley.beta_of(w, alpha)}


class ExponentialInverseGaussian(SeverityModel):
    """Exponential claims with inverse Gaussian rates.

    Notes
    -----
    Given its risk's level Θ, a claim is exponential with the rate ``Θ/exp(x'β)``. Θ has the
    variance ``v``, so a claim exceeds ``y`` with the probability ``exp((1 - √(1 + 2vy/m))/v)``,
    where ``m = exp(x'β)``.

    References
    ----------
    Frangos and Karlis (2004), *Insurance: Mathematics and Economics* 35.

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.simulate_claims(cm.datasets.simulate_portfolio(1000))
    >>> model = cm.ExponentialInverseGaussian.from_formula("amount ~ power", data, groups="policy")
    >>> print(f"{model.fit().premium(claims=2, total=9000, limit=50_000):.0f}")
    2592
    """

    _law = InverseGaussianLaw()

    @classmethod
    def from_params(cls, scale: float, v: float) -> SeverityDistribution:
        """The distribution with rate ``Θ/scale``, where Θ has mean 1 and variance ``v``."""
        return cls._from_named({"scale": scale, "v": v})


class ExponentialLognormal(SeverityModel):
    """Exponential claims with lognormal rates.

    Notes
    -----
    Given its risk's level Θ, a claim is exponential with the rate ``Θ/exp(x'β)``. ``log Θ`` is
    normal with the variance ``sigma2`` and the mean ``-sigma2/2``.

    References
    ----------
    Tzougas, Yik and Mustaqeem (2020), *Annals of Actuarial Science* 14.

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.simulate_claims(cm.datasets.simulate_portfolio(1000))
    >>> model = cm.ExponentialLognormal.from_formula("amount ~ power", data, groups="policy")
    >>> print(f"{model.fit().premium(claims=2, total=9000, limit=50_000):.0f}")
    2587
    """

    _law = LognormalLaw()

    @classmethod
    def from_params(cls, scale: float, v: float) -> SeverityDistribution:
        """The distribution with rate ``Θ/scale``, where Θ has mean 1 and variance ``v``."""
        return cls._from_named({"scale": scale, "v": v})
