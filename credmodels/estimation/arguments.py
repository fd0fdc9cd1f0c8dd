"""Each model's arguments, spelt out where ``help`` and an editor look for them."""

import functools
import inspect
import re
from types import FunctionType
from typing import Any

from .habits import explained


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
        setattr(model, name, explained(vars(model)[name]))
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
