"""Each model's arguments, spelt out where ``help`` and an editor look for them."""

from __future__ import annotations

import functools
import inspect
import re
from collections.abc import Collection
from types import FunctionType
from typing import Any, cast

from credmodels._types import Method
from credmodels.errors import suggestion


@functools.cache
def _meanings() -> dict[str, str]:
    """Each argument's entry below, by its name.

    endog : array_like
        The response in each row.
    exog : array_like, optional
        The design matrix, with its own column of ones. By default, an intercept alone.
    groups : str or array_like
        Each row's risk, whose rows share one hidden level. ``"a:b"`` combines two columns. A list
        is of nested groups, the outermost first.
    crossed : str or list of str, optional
        Further groups that are not nested. Like the outer ones, they have lognormal levels.
    heterogeneity : str, optional
        ``"power"`` makes the variance between risks a power of their a-priori mean. A formula, such
        as ``"~ channel"``, makes its log linear in terms that are constant within a risk.
    zero_inflation : str, optional
        A formula, such as ``"~ 1"``, for the logit of the probability that a row is an extra zero.
    time : str or array_like
        Each row's period: a number, a date, or a label such as ``2020Q1`` or ``2020/21``.
    exposure : str or array_like, optional
        The volume behind each count or total, such as years in force.
    weights : str or array_like, optional
        The volume behind each ratio.
    counts : str or array_like, optional
        The number of claims whose total each amount is.
    deductible : float, str or array_like, optional
        Only claims above it are seen. An amount is the whole loss, deductible included.
    limit : float, str or array_like, optional
        An amount at or above it is known only to have reached it.
    offset : str or array_like, optional
        A known term of the linear predictor, such as the log of a tariff's relativity.
    manual : float, str or array_like, optional
        A known a-priori rate for one unit of exposure. With ``~ 0`` it stands as it is.
    cap : float, optional
        The most that a row's total counts for. The excess is spread over all the premiums.
    decay : float, optional
        With ``time``, what a row's weight is multiplied by for each period before the latest.
    permanent : bool
        Whether a risk has a lasting level beside its drifting one.
    power : float, optional
        A row's variance is proportional to this power of its mean.
    freq_weights : str or array_like, optional
        How many times each row occurs.
    var_weights : str or array_like, optional
        As in statsmodels: the response is an average over this exposure, or so many claims.
    missing : {None, "drop", "raise", "none"}
        A row with a missing value is dropped with a warning, or without one, or else refused.
    n_components : int
        The number of classes, at most 10.
    family : {"poisson", "negative_binomial", "gamma", "tweedie"}
        The distribution of a row, given its risk's level.
    mixing : {"lognormal", "gamma", "inverse_gaussian"}
        The law of the level, which has mean one.
    """
    entries = re.findall(r"((\w+) : .*(?:\n +.*)+)", inspect.getdoc(_meanings) or "")
    return {name: entry for entry, name in entries}


def spell_out(model: Any) -> None:
    """List the constructor's arguments in the class's docstring and in ``from_formula``."""
    refused = ("self", *getattr(model, "_refuses", ()))
    refused += ("heterogeneity",) * (not getattr(getattr(model, "_law", None), "varies", True))
    own = [
        e for e in inspect.signature(model.__init__).parameters.values() if e.name not in refused
    ]
    if "\nExamples\n" in (text := inspect.cleandoc(model.__doc__ or "")):
        section = "\n".join(["Parameters", "-" * 10, *(_meanings()[each.name] for each in own)])
        model.__doc__ = text.replace("\nNotes\n", f"\n{section}\n\nNotes\n", 1)
    for name in {"__init__", "fit"} & vars(model).keys():
        setattr(model, name, rejecting_unknown_keywords(vars(model)[name]))
    # A copy, not a wrapper, as the formula finds its variables a fixed number of frames up.
    shared = model.from_formula.__func__
    copy: Any = FunctionType(shared.__code__, shared.__globals__)
    copy.__kwdefaults__, signature = (
        shared.__kwdefaults__,
        inspect.signature(inspect.unwrap(shared)),
    )
    cls, formula, data, _, *others = signature.parameters.values()
    named = [each for each in own if each.kind == each.KEYWORD_ONLY]
    functools.update_wrapper(copy, inspect.unwrap(shared))
    copy.__signature__ = signature.replace(parameters=[cls, formula, data, *named, *others])
    model.from_formula = classmethod(copy)


# What to say of statsmodels' arguments and attributes that have no meaning here.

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


def rejecting_unknown_keywords(method: Method, ignored: Collection[str] = _IGNORED) -> Method:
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
