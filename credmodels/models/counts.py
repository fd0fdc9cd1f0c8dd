"""Models of claim counts.

Each class names a mixing law, and converts between our parameters and the literature's. The
package's docstring says what a class declares.
"""

from __future__ import annotations

from typing import Any, ClassVar, Self

import numpy as np

from credmodels._types import Array, Values
from credmodels.data.response import COUNT
from credmodels.data.wide import from_table
from credmodels.distributions.kernels.base import Kernel
from credmodels.distributions.kernels.counts import NegativeBinomialKernel, PoissonKernel
from credmodels.distributions.kernels.lindley_odds import LindleyOddsKernel
from credmodels.distributions.laws import (
    ExponentialLaw,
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
from credmodels.models.mixed.frozen.counts import CountDistribution
from credmodels.models.mixed.model import MixedModel
from credmodels.models.mixed.results.counts import CountResults


class CountModel(MixedModel[CountResults]):
    """Claim counts. ``exp(x'β)`` is the expected claims for one unit of exposure."""

    _response = COUNT
    _kernel_class = PoissonKernel
    _results_class = CountResults

    _keywords: ClassVar[tuple[str, ...]] = (
        "groups",
        "exposure",
        "offset",
        "freq_weights",
        "manual",
        "crossed",
        "heterogeneity",
        "zero_inflation",
        "var_weights",
        "missing",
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
        claims, policies = from_table(table)
        return cls(claims, freq_weights=policies, **options)

    @classmethod
    def from_params(cls, *args: Any, **params: Any) -> CountDistribution:
        """The distribution with these ``dist_params``."""
        return cls._from_named(params)


class Poisson(CountModel):
    """Poisson counts: no variation between risks.

    Notes
    -----
    A row is Poisson with mean ``exposure·exp(x'β)``, so experience earns no credibility.

    References
    ----------
    McCullagh and Nelder (1989), *Generalized Linear Models*, chapter 6.

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.simulate_portfolio(500)
    >>> fit = cm.Poisson.from_formula("claims ~ area", data, groups="policy").fit()
    >>> print(f"{fit.premium(years=5, claims=2):.3f}")
    0.195
    """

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

    Notes
    -----
    Given its risk's level Θ, a row is Poisson with mean ``exposure·exp(x'β)·Θ``. Θ is gamma with
    shape and rate ``alpha``, which is ``theta`` in R's ``glm.nb`` and the reciprocal of
    statsmodels' ``alpha``. After ``n`` claims where ``s`` were expected,

        E[Θ] = (alpha + n) / (alpha + s).

    References
    ----------
    Dionne and Vanasse (1989), *ASTIN Bulletin* 19.

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.simulate_portfolio(500)
    >>> fit = cm.PoissonGamma.from_formula("claims ~ area", data, groups="policy").fit()
    >>> print(f"{fit.premium(years=5, claims=2):.3f}")
    0.265
    """

    _law = GammaLaw()

    @classmethod
    def from_params(cls, alpha: float, tau: float) -> CountDistribution:
        """The distribution whose frequency is gamma with shape ``alpha`` and rate ``tau``."""
        check_positive(alpha=alpha, tau=tau)
        return cls._distribution(alpha / tau, alpha)

    @classmethod
    def _literature(cls, kernel: Kernel, scale: float, values: Array) -> dict[str, float]:
        alpha = values[0]
        return {"alpha": alpha, "tau": alpha / scale}


class PoissonExponential(CountModel):
    """Poisson counts with exponential levels: the geometric.

    Notes
    -----
    Given its risk's level Θ, a row is Poisson with mean ``exposure·exp(x'β)·Θ``. Θ has the density
    ``exp(-x)``, so after ``n`` claims where ``s`` were expected, ``E[Θ] = (1 + n) / (1 + s)``.

    References
    ----------
    Klugman, Panjer and Willmot (2012), *Loss Models*.

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.simulate_portfolio(500)
    >>> fit = cm.PoissonExponential.from_formula("claims ~ area", data, groups="policy").fit()
    >>> print(f"{fit.premium(years=5, claims=2):.3f}")
    0.296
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
    """Poisson counts with Lindley levels.

    Notes
    -----
    Given its risk's level Θ, a row is Poisson with mean ``exposure·exp(x'β)·Θ``. The frequency has
    the density ``θ²(1 + x)·exp(-θx) / (1 + θ)``. θ follows from the portfolio's average linear
    predictor, so no shape is estimated.

    References
    ----------
    Sankaran (1970), *Biometrics* 26.

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.simulate_portfolio(500)
    >>> fit = cm.PoissonLindley.from_formula("claims ~ area", data, groups="policy").fit()
    >>> print(f"{fit.premium(years=5, claims=2):.3f}")
    0.296
    """

    _law = TiedLindleyLaw()

    @classmethod
    def from_params(cls, theta: float, relativity: float = 1.0) -> CountDistribution:
        """The distribution whose frequency is ``relativity`` times a Lindley variable."""
        mean, w = lindley.one_parameter(theta, relativity, "theta")
        return cls._distribution(mean * relativity, w)

    @classmethod
    def _literature(cls, kernel: Kernel, scale: float, values: Array) -> dict[str, float]:
        w = values[0]
        theta, mean = lindley.rate_of(w, likely_mean=scale)
        return lindley.with_relativity({"theta": theta}, scale / mean)


class PoissonLindley2(CountModel):
    """Poisson counts with two-parameter Lindley levels.

    Notes
    -----
    Given its risk's level Θ, a row is Poisson with mean ``exposure·exp(x'β)·Θ``. Θ has the density
    ``r·(w + (1 - w)·rx)·exp(-rx)``, where ``r = 2 - w``. The shape ``w`` is the share of the
    exponential part.

    References
    ----------
    Shanker and Mishra (2014), *International Journal of Statistics and Systems* 9.

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.simulate_portfolio(500, variance=0.8)
    >>> fit = cm.PoissonLindley2.from_formula("claims ~ area", data, groups="policy").fit()
    >>> print(f"{fit.premium(years=5, claims=2):.3f}")
    0.307
    """

    _law = LindleyLaw()

    @classmethod
    def from_params(cls, theta: float, alpha: float) -> CountDistribution:
        """The distribution whose frequency has a density proportional to ``(α + x)·exp(-θx)``."""
        mean, w = lindley.two_parameter(theta, alpha, "theta")
        return cls._distribution(mean, w)

    @classmethod
    def _literature(cls, kernel: Kernel, scale: float, values: Array) -> dict[str, float]:
        w = values[0]
        theta = (2 - w) / scale
        return {"theta": theta, "alpha": lindley.alpha_of(w, theta)}


class PoissonGammaLindley(CountModel):
    """Poisson counts with Gamma-Lindley levels: `PoissonLindley2` in other parameters.

    Notes
    -----
    Given its risk's level Θ, a row is Poisson with mean ``exposure·exp(x'β)·Θ``. The frequency has
    a density proportional to ``((β + βθ - θ)x + 1)·exp(-θx)``, so ``w = θ/(β(1 + θ))``.

    References
    ----------
    Ieosanurak, Khomkham and Moumeesri (2023).

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.simulate_portfolio(500, variance=0.8)
    >>> fit = cm.PoissonGammaLindley.from_formula("claims ~ area", data, groups="policy").fit()
    >>> print(f"{fit.premium(years=5, claims=2):.3f}")
    0.307
    """

    _law = LindleyLaw()

    @classmethod
    def from_params(cls, theta: float, beta: float) -> CountDistribution:
        """The distribution with rate ``theta`` and ``w = θ/(β(1 + θ))``, which cannot exceed 1."""
        mean, w = lindley.gamma_lindley(theta, beta, "theta", "beta")
        return cls._distribution(mean, w)

    @classmethod
    def _literature(cls, kernel: Kernel, scale: float, values: Array) -> dict[str, float]:
        w = values[0]
        theta = (2 - w) / scale
        return {"theta": theta, "beta": lindley.beta_of(w, theta)}


class PoissonInverseGaussian(CountModel):
    """Poisson counts with inverse Gaussian levels.

    Notes
    -----
    Given its risk's level Θ, a row is Poisson with mean ``exposure·exp(x'β)·Θ``. Θ has the variance
    ``v``, and a density proportional to ``x^(-3/2)·exp(-(x - 1)²/(2vx))``.

    References
    ----------
    Willmot (1987), *Scandinavian Actuarial Journal*.

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.simulate_portfolio(500)
    >>> fit = cm.PoissonInverseGaussian.from_formula("claims ~ area", data, groups="policy").fit()
    >>> print(f"{fit.premium(years=5, claims=2):.3f}")
    0.257
    """

    _law = InverseGaussianLaw()

    @classmethod
    def from_params(cls, mean: float, v: float) -> CountDistribution:
        """The distribution with this mean, whose levels have variance ``v``."""
        return cls._from_named({"mean": mean, "v": v})


class PoissonLognormal(CountModel):
    """Poisson counts with lognormal levels: the Poisson GLMM.

    Notes
    -----
    Given its risk's level Θ, a row is Poisson with mean ``exposure·exp(x'β)·Θ``. ``log Θ`` is
    normal with the variance ``sigma2`` and the mean ``-sigma2/2``.

    References
    ----------
    Xie, Li and Parsa (2018).

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.simulate_portfolio(500)
    >>> fit = cm.PoissonLognormal.from_formula("claims ~ area", data, groups="policy").fit()
    >>> print(f"{fit.premium(years=5, claims=2):.3f}")
    0.255
    """

    _law = LognormalLaw()

    @classmethod
    def from_params(cls, mean: float, v: float) -> CountDistribution:
        """The distribution with this mean, whose levels have variance ``v = exp(sigma2) - 1``."""
        return cls._from_named({"mean": mean, "v": v})


class NegativeBinomialLognormal(CountModel):
    """Negative binomial counts with lognormal levels: the negative binomial GLMM.

    Notes
    -----
    Given its risk's level Θ, a row has the mean ``μ = exposure·exp(x'β)·Θ`` and the variance ``μ +
    kμ²``. ``log Θ`` is normal with the variance ``sigma2`` and the mean ``-sigma2/2``.

    References
    ----------
    Xie, Li and Parsa (2018).

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.simulate_portfolio(500)
    >>> model = cm.NegativeBinomialLognormal.from_formula("claims ~ area", data, groups="policy")
    >>> fit = model.fit()
    >>> print(f"{fit.premium(years=5, claims=2):.3f}")
    0.253
    """

    _law = LognormalLaw()
    _kernel_class = NegativeBinomialKernel

    @classmethod
    def from_params(cls, mean: float, v: float, k: float) -> CountDistribution:
        """The distribution with this mean and dispersion, whose levels have variance ``v``."""
        return cls._from_named({"mean": mean, "v": v, "k": k})


class NegativeBinomialLindley(CountModel):
    """Negative binomial counts with Lindley odds.

    Notes
    -----
    Given Θ, which is Lindley with the parameter ``theta``,

        P(y) = C(r + y - 1, y)·exp(-rΘ)·(1 - exp(-Θ))^y.

    Exposure and covariates scale ``r``. The mean needs ``theta > 1``, which the fit keeps to, and
    the variance needs ``theta > 2``.

    References
    ----------
    Zamani and Ismail (2010); Maulidi and Apriliani (2021).

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.simulate_portfolio(500, variance=2)
    >>> fit = cm.NegativeBinomialLindley.from_formula("claims ~ area", data, groups="policy").fit()
    >>> print(f"{fit.premium(years=5, claims=2):.3f}")
    0.260
    """

    _law = PointLaw()

    @classmethod
    def _make_kernel(cls, options: ModelOptions, grouped: bool) -> Kernel:
        return LindleyOddsKernel()

    @classmethod
    def from_params(cls, r: float, theta: float) -> CountDistribution:
        """The distribution of size ``r`` whose Lindley law has the parameter ``theta``."""
        check_positive(r=r, theta=theta)
        # The kernel's size is r over scale·theta, and its internal shape is 1/theta.
        size = LindleyOddsKernel.size(np.array([1 / theta]))
        return cls._distribution(r / theta / size, theta)

    @classmethod
    def _literature(cls, kernel: Kernel, scale: float, values: Array) -> dict[str, float]:
        theta = values[0]
        size = LindleyOddsKernel.size(1 / values)
        return {"r": scale * theta * size, "theta": theta}
