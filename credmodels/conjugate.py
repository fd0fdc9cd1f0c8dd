"""Conjugate pairs, whose Bayes premium is exactly the linear credibility premium.

Each function returns the `Structure` of one observation, so ``.premium(n, mean)`` is the posterior
mean after ``n`` observations. Gamma laws take a shape and a rate.

In the code, ``epv`` is the expected process variance, and ``vhm`` is the variance of the
hypothetical means. The credibility constant K is ``epv / vhm``.
"""

from credmodels.errors import UndefinedMomentError, check_positive
from credmodels.structure import Structure

__all__ = [
    "bernoulli_beta",
    "binomial_beta",
    "exponential_gamma",
    "gamma_gamma",
    "geometric_beta",
    "natural",
    "negative_binomial_beta",
    "normal_normal",
    "pareto_gamma",
    "poisson_gamma",
]


def _require_variance(name: str, value: float) -> None:
    """Refuse a prior whose tail parameter leaves the variance between risks infinite."""
    if value <= 2:
        moment = "mean" if value <= 1 else "variance between risks"
        raise UndefinedMomentError(
            f"The {moment} is infinite: a structure needs {name} > 2; got {value}. Choose a prior "
            "with a lighter tail, or price with a mixed distribution's Bayes rule."
        )


def poisson_gamma(shape: float, rate: float) -> Structure:
    """Poisson counts whose mean is gamma. K is ``rate``."""
    check_positive(shape=shape, rate=rate)
    mean = shape / rate
    # A Poisson count's variance is its mean.
    return Structure(mean, epv=mean, vhm=shape / rate**2)


def binomial_beta(n: int, a: float, b: float) -> Structure:
    """Successes in ``n`` trials whose probability is beta. K is ``(a + b) / n``."""
    check_positive(n=n, a=a, b=b)
    # One trial has the mean p. This is Var(p), and E[p(1 - p)] is a + b times as much.
    variance = a * b / ((a + b) ** 2 * (a + b + 1))
    mean = n * a / (a + b)
    return Structure(mean, epv=n * (a + b) * variance, vhm=n**2 * variance)


def bernoulli_beta(a: float, b: float) -> Structure:
    """Claim indicators whose probability is beta. K is ``a + b``."""
    return binomial_beta(1, a, b)


def negative_binomial_beta(r: float, a: float, b: float) -> Structure:
    """Failures before success number ``r``, whose probability is beta. K is ``(a - 1) / r``."""
    check_positive(r=r, a=a, b=b)
    _require_variance("a", a)
    # The failures before one success have the mean (1 - p) / p, and this is its variance.
    variance = b * (a + b - 1) / ((a - 1) ** 2 * (a - 2))
    mean = r * b / (a - 1)
    return Structure(mean, epv=r * (a - 1) * variance, vhm=r**2 * variance)


def geometric_beta(a: float, b: float) -> Structure:
    """Failures before the first success, whose probability is beta. K is ``a - 1``."""
    return negative_binomial_beta(1, a, b)


def gamma_gamma(c: float, shape: float, rate: float) -> Structure:
    """Gamma amounts of shape ``c`` whose rate is gamma. K is ``(shape - 1) / c``."""
    check_positive(c=c, shape=shape, rate=rate)
    _require_variance("shape", shape)
    # A risk's scale is the inverse of its gamma rate, and this is the variance of that scale.
    variance = rate**2 / ((shape - 1) ** 2 * (shape - 2))
    mean = c * rate / (shape - 1)
    return Structure(mean, epv=c * (shape - 1) * variance, vhm=c**2 * variance)


def exponential_gamma(shape: float, rate: float) -> Structure:
    """Exponential amounts whose rate is gamma. K is ``shape - 1``."""
    return gamma_gamma(1, shape, rate)


def pareto_gamma(shape: float, rate: float) -> Structure:
    """Single-parameter Pareto amounts whose tail index is gamma. K is ``shape - 1``.

    The observations are ``log(amount / threshold)`` and the premium is ``E[1 / index]``. The
    amounts themselves have no mean, as the prior allows an index below one.
    """
    return exponential_gamma(shape, rate)


def normal_normal(mean: float, prior_variance: float, variance: float) -> Structure:
    """Normal observations whose mean is normal. K is ``variance / prior_variance``."""
    check_positive(variance=variance)
    return Structure(mean, epv=variance, vhm=prior_variance)


def natural(x0: float, t0: float, vhm: float = 1.0) -> Structure:
    """A natural exponential family with its conjugate prior. The mean is ``x0/t0`` and K is ``t0``.

    These fix only the ratio of the two variances, which is all a premium needs. Give ``vhm`` for
    their true size.
    """
    check_positive(t0=t0, vhm=vhm)
    return Structure(x0 / t0, epv=t0 * vhm, vhm=vhm)
