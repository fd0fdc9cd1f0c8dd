"""What to say of statsmodels' arguments and attributes that have no meaning here."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Collection
from typing import Any, cast

from .._types import Method
from ..errors import suggestion

#: These only tune how statsmodels computes, and are ignored.
_IGNORED = frozenset({"hasconst", "check_rank", "skip_hessian", "warn_convergence"})
_SWITCHES = frozenset({"use_t", "retall"})
_VOLUME = "Give the volume as exposure=, or as var_weights= if the response is an average."
_ADVICE = {
    "weights": _VOLUME,
    "var_weights": "It needs single observations. Fit Gamma, or BuhlmannStraub, to averages.",
    "exposure": "Its response is one observation, not a total over time. See its other arguments.",
    "offset": "Its terms add. Take the offset from the response, or fit MultiplicativeCredibility.",
    "family": "The class is the family, as Poisson, Gamma and Tweedie are, and the link is fixed.",
    "re_formula": "Write the random terms in the formula, as in 'ratio ~ t + (t | risk)'.",
    "vc_formula": "Write the levels in the formula, as in '(1 | district/postcode) + (1 | model)'.",
    "loglike_method": "The negative binomial is NB2, as PoissonGamma.",
    "exog_infl": "Give the extra zeros' formula, as in zero_inflation='~ 1'.",
    "reml": "Write method='reml' or method='ml', for a model that has them.",
    "scale": "The dispersion is estimated with the rest. For robust errors, use cov_type='HC0'.",
    "use_t": "Its tests are z tests. t_test takes use_t= itself.",
    "start_params": "Its estimates need no starting values.",
    "cov_type": "It has one covariance. Use bootstrap() for another.",
    "drop_cols": "Only the columns that the model names are read.",
    "cov_p": "Pass another covariance to t_test or wald_test.",
    "invcov": "Pass the covariance itself, as cov_p=.",
    "retall": "Collect the steps with callback=.",
    **dict.fromkeys(["gtol", "xtol", "ftol", "pgtol", "atol", "rtol"], "Use tol=."),
}


def explained(method: Method, ignored: Collection[str] = _IGNORED) -> Method:
    """Have a method say what to do about a keyword that it does not take."""
    known = inspect.signature(method).parameters
    if any(each.kind == each.VAR_KEYWORD for each in known.values()):
        return method

    @functools.wraps(method)
    def checked(self: Any, *args: Any, **options: Any) -> Any:
        for name, value in options.items():
            # statsmodels' own default asks for nothing.
            idle = (name in _ADVICE and value is None) or (name in _SWITCHES and not value)
            if name not in known and name not in ignored and not idle:
                owner = f"{type(self).__name__}.{method.__name__}".removesuffix(".__init__")
                advice = _ADVICE.get(name) or suggestion(name, list(known)[1:])
                raise TypeError(f"{owner} cannot take {name}=. {advice}")
        return method(self, *args, **{name: e for name, e in options.items() if name in known})

    return cast(Method, checked)


def not_offered(name: str, advice: str) -> Any:
    """A method to put in place of an inherited one that would crash."""

    def method(self: Any, *args: Any, **options: Any) -> Any:
        raise NotImplementedError(f"{name} is not offered. {advice}")

    method.__doc__, method.__name__ = f"Not offered. {advice}", name
    return method
