"""Finite mixtures of count distributions, in which each risk is in one of a few hidden classes.

The literature gives each class a share of the risks and a mean. Our parameters are the overall
mean, and the shapes of a `FiniteLaw`: the shares and relative levels of all but the highest class.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from credmodels._types import Array
from credmodels.data.sources import Source
from credmodels.distributions.kernels.base import Kernel
from credmodels.distributions.kernels.counts import NegativeBinomialKernel, PoissonKernel
from credmodels.distributions.laws import MAX_COMPONENTS, FiniteLaw
from credmodels.errors import check_positive, check_whole
from credmodels.estimation.options import ModelOptions
from credmodels.models.counts import CountModel
from credmodels.models.mixed.frozen.counts import CountDistribution


def _mean_and_shapes(shares: Array, means: Array) -> tuple[float, Array]:
    """Convert the classes' shares and means to the overall mean and the law's natural shapes."""
    sums_to_one = abs(shares.sum() - 1) < 1e-6
    if (shares < 0).any() or not sums_to_one:
        raise ValueError(f"The shares must not be negative, and must sum to one; got {shares}.")
    is_valid_mean = np.isfinite(means) & (means >= 0)
    if not is_valid_mean.all() or shares @ means == 0:
        raise ValueError(f"The means must be finite, not negative and not all zero; got {means}.")
    law = FiniteLaw(len(shares))
    overall_mean = shares @ means / shares.sum()
    return overall_mean, law.natural(law.from_classes(shares, means))


class PoissonMixture(CountModel):
    """Poisson counts from risks in a few hidden classes, ordered from the lowest frequency up.

    Notes
    -----
    Given its risk's level Θ, a row is Poisson with mean ``exposure·exp(x'β)·Θ``. Θ is ``level1``
    with the probability ``p1``, and so on. The highest class takes what is left of the risks and of
    the mean.

    References
    ----------
    Simar (1976), *Annals of Statistics* 4.

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.simulate_portfolio(500, variance=0.6)
    >>> fit = cm.PoissonMixture.from_formula("claims ~ area", data, groups="policy").fit()
    >>> print(f"{fit.premium(years=5, claims=2):.3f}")
    0.253
    """

    _keywords = (
        "n_components",
        "groups",
        "exposure",
        "offset",
        "freq_weights",
        "manual",
        "crossed",
        "zero_inflation",
        "var_weights",
        "missing",
    )
    _defaults = {"n_components": 2}

    def _checked_options(self, options: ModelOptions, source: Source) -> ModelOptions:
        n_components = check_whole("n_components", options.n_components, 1)
        if n_components > MAX_COMPONENTS:
            raise ValueError(f"n_components must be at most {MAX_COMPONENTS}; got {n_components}.")
        options = replace(options, n_components=n_components)
        return super()._checked_options(options, source)

    @classmethod
    def _make_kernel(cls, options: ModelOptions, grouped: bool) -> Kernel:
        assert options.n_components is not None
        return cls._kernel_class(FiniteLaw(options.n_components))

    @classmethod
    def from_params(cls, **params: float) -> CountDistribution:  # type: ignore[override]
        """The mixture with shares ``p1, p2, ...`` and means ``lambda1, lambda2, ...``.

        A negative binomial mixture also takes its dispersion ``k``.
        """
        # Besides any dispersion, there are two parameters for each class.
        dispersion_names = [shape.name for shape in cls._kernel_class.row_shapes]
        n_classes = max((len(params) - len(dispersion_names)) // 2, 1)
        share_names = [f"p{number}" for number in range(1, n_classes + 1)]
        mean_names = [f"lambda{number}" for number in range(1, n_classes + 1)]
        if set(params) != {*share_names, *mean_names, *dispersion_names}:
            wanted = ", ".join(["p1, p2, ...", "lambda1, lambda2, ...", *dispersion_names])
            raise TypeError(f"from_params takes {wanted}; got {', '.join(params)}.")

        dispersions = {name: params[name] for name in dispersion_names}
        check_positive(**dispersions, zero=True)
        shares = np.array([params[name] for name in share_names], dtype=float)
        means = np.array([params[name] for name in mean_names], dtype=float)
        mean, law_shapes = _mean_and_shapes(shares, means)
        return cls._distribution(mean, *law_shapes, *dispersions.values(), n_components=n_classes)

    @classmethod
    def _literature(cls, kernel: Kernel, scale: float, values: Array) -> dict[str, float]:
        assert isinstance(kernel.law, FiniteLaw)
        law_shapes = kernel.of_law(kernel.internal(values))
        shares, levels = kernel.law.classes(law_shapes)
        params = {}
        for number, share in enumerate(shares, start=1):
            params[f"p{number}"] = share
        for number, level in enumerate(levels, start=1):
            params[f"lambda{number}"] = scale * level
        if kernel.row_shapes:
            # A negative binomial's dispersion is the last shape.
            params[kernel.row_shapes[-1].name] = values[-1]
        return params


class NegativeBinomialMixture(PoissonMixture):
    """Negative binomial counts from risks in a few hidden classes.

    Notes
    -----
    Θ is as in `PoissonMixture`. Given Θ, a row has the mean ``μ = exposure·exp(x'β)·Θ`` and the
    variance ``μ + kμ²``.

    References
    ----------
    Tzougas, Vrontos and Frangos (2014), *ASTIN Bulletin* 44.

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.simulate_portfolio(500, variance=2)
    >>> fit = cm.NegativeBinomialMixture.from_formula("claims ~ area", data, groups="policy").fit()
    >>> print(f"{fit.premium(years=5, claims=2):.3f}")
    0.343
    """

    _kernel_class = NegativeBinomialKernel


class TwoPoisson(CountModel):
    """Poisson counts from good and bad risks.

    Notes
    -----
    Given its risk's level Θ, a row is Poisson with mean ``exposure·exp(x'β)·Θ``. Θ is ``level1``
    for the share ``p`` of good risks, and ``(1 - p·level1)/(1 - p)`` for the others.

    References
    ----------
    Maulidi et al. (2023).

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.simulate_portfolio(500, variance=0.6)
    >>> fit = cm.TwoPoisson.from_formula("claims ~ area", data, groups="policy").fit()
    >>> print(f"{fit.premium(years=5, claims=2):.3f}")
    0.253
    """

    _law = FiniteLaw(2, "p")
    _kernel_class = PoissonKernel

    @classmethod
    def from_params(cls, p: float, lambda1: float, lambda2: float) -> CountDistribution:
        """The distribution with frequency ``lambda1`` in a share ``p``, else ``lambda2``."""
        shares = np.array([p, 1 - p])
        means = np.array([lambda1, lambda2])
        mean, law_shapes = _mean_and_shapes(shares, means)
        return cls._distribution(mean, *law_shapes)

    @classmethod
    def _literature(cls, kernel: Kernel, scale: float, values: Array) -> dict[str, float]:
        params = PoissonMixture._literature(kernel, scale, values)
        return {"p": params["p1"], "lambda1": params["lambda1"], "lambda2": params["lambda2"]}
