"""Finite mixtures of count distributions."""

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


def _classes(shares: Array, means: Array) -> tuple[float, ...]:
    """The mean and the natural shapes of a finite law."""
    if (shares < 0).any() or not abs(shares.sum() - 1) < 1e-6:
        raise ValueError(f"The shares must not be negative, and must sum to one; got {shares}.")
    if not (np.isfinite(means) & (means >= 0)).all() or shares @ means == 0:
        raise ValueError(f"The means must be finite, not negative and not all zero; got {means}.")
    law = FiniteLaw(len(shares))
    return shares @ means / shares.sum(), *law.natural(law.from_classes(shares, means))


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
        own = [each.name for each in cls._kernel_class.row_shapes]
        numbers = range(1, max((len(params) - len(own)) // 2, 1) + 1)
        names = [[f"{stem}{j}" for j in numbers] for stem in ("p", "lambda")]
        if set(params) != {*names[0], *names[1], *own}:
            wanted = ", ".join(["p1, p2, ...", "lambda1, lambda2, ...", *own])
            raise TypeError(f"from_params takes {wanted}; got {', '.join(params)}.")
        check_positive(**{name: params[name] for name in own}, zero=True)
        law = _classes(*np.array([[params[name] for name in each] for each in names], dtype=float))
        return cls._distribution(*law, *(params[name] for name in own), n_components=len(numbers))

    @classmethod
    def _literature(cls, kernel: Kernel, scale: float, values: Array) -> dict[str, float]:
        assert isinstance(kernel.law, FiniteLaw)
        shares, levels = kernel.law.classes(kernel.of_law(kernel.internal(values)))
        named = {f"p{j}": share for j, share in enumerate(shares, 1)}
        named |= {f"lambda{j}": scale * level for j, level in enumerate(levels, 1)}
        return named | {each.name: values[-1] for each in kernel.row_shapes}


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
        return cls._distribution(*_classes(np.array([p, 1 - p]), np.array([lambda1, lambda2])))

    @classmethod
    def _literature(cls, kernel: Kernel, scale: float, values: Array) -> dict[str, float]:
        named = PoissonMixture._literature(kernel, scale, values)
        return {"p": named["p1"], "lambda1": named["lambda1"], "lambda2": named["lambda2"]}
