"""Models of claim amounts that are gamma, lognormal or Weibull, given their risk's level.

Unlike the exponential claims of `severity`, these have a shape parameter of their own. The
package's docstring says what a class declares.
"""

from __future__ import annotations

import numpy as np

from credmodels._types import Array
from credmodels.distributions.kernels.base import Kernel
from credmodels.distributions.kernels.covered import CoveredLognormalKernel
from credmodels.distributions.kernels.gamma import GammaKernel
from credmodels.distributions.kernels.lognormal import LognormalKernel
from credmodels.distributions.kernels.weibull import WeibullKernel
from credmodels.distributions.laws import GammaLaw, PointLaw
from credmodels.errors import DataError, check_positive
from credmodels.estimation.options import ModelOptions
from credmodels.models.mixed.frozen.severity import SeverityDistribution
from credmodels.models.severity import SeverityModel


class Gamma(SeverityModel):
    """Gamma claims: no variation between risks.

    Notes
    -----
    A claim has the mean ``m = exp(x'β)``, and a density proportional to ``y^(c-1)·exp(-cy/m)``.

    References
    ----------
    McCullagh and Nelder (1989), *Generalized Linear Models*, chapter 8.

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.simulate_claims(cm.datasets.simulate_portfolio(1000))
    >>> model = cm.Gamma.from_formula("amount ~ power", data, groups="policy")
    >>> print(f"{model.fit().premium(claims=2, total=9000, limit=50_000):.0f}")
    1812
    """

    _law = PointLaw()
    _kernel_class = GammaKernel

    @classmethod
    def from_params(cls, shape: float, scale: float) -> SeverityDistribution:
        """The gamma distribution with this shape and scale, as in SciPy."""
        check_positive(shape=shape, scale=scale)
        return cls._distribution(shape * scale, shape)

    @classmethod
    def _literature(cls, kernel: Kernel, scale: float, values: Array) -> dict[str, float]:
        # Our scale is the mean, which is SciPy's scale times the shape.
        shape = values[0]
        return {"shape": shape, "scale": scale / shape}


class GammaGamma(SeverityModel):
    """Gamma claims with gamma rates: the generalised Pareto.

    Notes
    -----
    Given its risk's level Θ, a claim is gamma with the shape ``c`` and the mean ``exp(x'β)/Θ``. Θ
    is gamma with the shape and rate ``alpha``.

    References
    ----------
    Klugman, Panjer and Willmot (2012), *Loss Models*.

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.simulate_claims(cm.datasets.simulate_portfolio(1000))
    >>> model = cm.GammaGamma.from_formula("amount ~ power", data, groups="policy")
    >>> print(f"{model.fit().premium(claims=2, total=9000, limit=50_000):.0f}")
    2728
    """

    _law = GammaLaw()
    _kernel_class = GammaKernel

    @classmethod
    def from_params(cls, scale: float, alpha: float, c: float) -> SeverityDistribution:
        """The distribution of shape ``c`` and mean ``scale/Θ``, Θ being gamma(``alpha``)."""
        return cls._from_named({"scale": scale, "alpha": alpha, "c": c})


class Lognormal(SeverityModel):
    """Lognormal claims, whose median is ``exp(x'β)``.

    Notes
    -----
    ``log y = x'β + U + ε``, where ε has the variance ``sigma2``. With ``groups``, a risk's own
    effect U is normal with the variance ``tau2``.

    References
    ----------
    Klugman, Panjer and Willmot (2012), *Loss Models*.

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.simulate_claims(cm.datasets.simulate_portfolio(1000))
    >>> model = cm.Lognormal.from_formula("amount ~ power", data, groups="policy")
    >>> print(f"{model.fit().premium(claims=2, total=9000, limit=50_000):.0f}")
    3293
    """

    _refuses = ("counts", "var_weights")

    @classmethod
    def _make_kernel(cls, options: ModelOptions, grouped: bool) -> Kernel:
        if options.covered:
            return CoveredLognormalKernel(grouped=grouped)
        return LognormalKernel(grouped=grouped)

    def _check_risks(self, n_risks: int) -> None:
        super()._check_risks(n_risks)
        if n_risks == self._n_rows:
            raise DataError(
                "Every risk has one row, so the variation within risks cannot be told from that "
                "between them. Leave out groups=."
            )

    @classmethod
    def from_params(cls, mu: float, sigma: float, tau: float | None = None) -> SeverityDistribution:
        """The distribution of ``exp(mu + sigma·Z + tau·U)``, where U is the risk's own effect."""
        median = np.exp(mu)
        check_positive(sigma=sigma, **{"exp(mu)": median})
        if tau is None:
            return cls._distribution(median, sigma**2, grouped=False)
        check_positive(tau=tau, zero=True)
        return cls._distribution(median, tau**2, sigma**2)

    @classmethod
    def _literature(cls, kernel: Kernel, scale: float, values: Array) -> dict[str, float]:
        # The shapes are tau2 and sigma2 or, without groups, sigma2 alone.
        standard_deviations = values**0.5
        params = {"mu": np.log(scale), "sigma": standard_deviations[-1]}
        if len(values) > 1:
            params["tau"] = standard_deviations[0]
        return params


class _WeibullModel(SeverityModel):
    """Weibull claims. They take no ``counts``, as their total has no density in closed form."""

    _kernel_class = WeibullKernel

    _keywords = (
        "groups",
        "deductible",
        "limit",
        "offset",
        "freq_weights",
        "manual",
        "crossed",
        "heterogeneity",
        "missing",
    )


class Weibull(_WeibullModel):
    """Weibull claims: no variation between risks.

    Notes
    -----
    A claim exceeds ``y`` with the probability ``exp(-(y/m)^c)``, where ``m = exp(x'β)``. Its mean
    is ``m·Γ(1 + 1/c)``.

    References
    ----------
    Klugman, Panjer and Willmot (2012), *Loss Models*.

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.simulate_claims(cm.datasets.simulate_portfolio(1000))
    >>> model = cm.Weibull.from_formula("amount ~ power", data, groups="policy")
    >>> print(f"{model.fit().premium(claims=2, total=9000, limit=50_000):.0f}")
    1810
    """

    _law = PointLaw()

    @classmethod
    def from_params(cls, shape: float, scale: float) -> SeverityDistribution:
        """The distribution with survival function ``exp(-(x/scale)^shape)``."""
        check_positive(shape=shape, scale=scale)
        return cls._distribution(scale, shape)

    @classmethod
    def _literature(cls, kernel: Kernel, scale: float, values: Array) -> dict[str, float]:
        return {"shape": values[0], "scale": scale}


class WeibullGamma(_WeibullModel):
    """Weibull claims with gamma rates: the Burr.

    Notes
    -----
    Given its risk's level Θ, a claim exceeds ``y`` with the probability ``exp(-Θ·(y/m)^c)``, where
    ``m = exp(x'β)``. Θ is gamma with the shape and rate ``alpha``, so over all risks that is ``(1 +
    (y/m)^c/alpha)^-alpha``. The mean is finite if ``alpha·c > 1``.

    References
    ----------
    Beirlant, Goegebeur, Verlaak and Vynckier (1998), *Insurance: Mathematics and Economics* 23.

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.simulate_claims(cm.datasets.simulate_portfolio(1000))
    >>> model = cm.WeibullGamma.from_formula("amount ~ power", data, groups="policy")
    >>> print(f"{model.fit().premium(claims=2, total=9000, limit=50_000):.0f}")
    2768
    """

    _law = GammaLaw()

    @classmethod
    def from_params(cls, alpha: float, c: float, scale: float) -> SeverityDistribution:
        """The distribution with survival function ``(1 + (x/scale)^c)^-alpha``."""
        check_positive(alpha=alpha, c=c, scale=scale)
        return cls._distribution(scale / alpha ** (1 / c), alpha, c)

    @classmethod
    def _literature(cls, kernel: Kernel, scale: float, values: Array) -> dict[str, float]:
        alpha, c = values
        # The Burr's scale is m·alpha^(1/c). Its log is capped, as exp overflows soon after 700.
        log_burr_scale = np.log(scale) + np.log(alpha) / c
        return {"alpha": alpha, "c": c, "scale": np.exp(min(log_burr_scale, 700))}
