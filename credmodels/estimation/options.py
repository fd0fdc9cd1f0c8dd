"""The keyword arguments of every model, each declared once.

A family lists the names that it takes in ``_keywords``. Its constructor's signature, that of
``from_formula``, the Parameters of its docstring and what is saved all follow from `ModelOptions`.
"""

from __future__ import annotations

import enum
import functools
import inspect
import textwrap
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, fields
from types import FunctionType
from typing import Any, cast

from credmodels._types import Column, Method, State, Values
from credmodels.errors import suggestion


class Use(enum.Enum):
    """What a model does with an option."""

    #: A value for each row. It is validated, and kept in `Portfolio.columns` under its own name.
    COLUMN = enum.auto()
    #: It says how to read the table, and the `Layout` keeps what follows from it.
    READING = enum.auto()
    #: The model keeps it in ``_options``, and saves it.
    SETTING = enum.auto()


def _option(use: Use, documented_type: str = "", meaning: str = "") -> Any:
    """Declare an option. Users cannot give one that has no meaning: the model works it out."""
    return field(default=None, metadata={"use": use, "type": documented_type, "meaning": meaning})


_COLUMN = "str or array_like, optional"
_NUMBER_OR_COLUMN = "float, str or array_like, optional"


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """The options of one model. An option that was not given is None."""

    groups: Column = _option(
        Use.READING,
        "str or array_like",
        'Each row\'s risk, whose rows share one hidden level. ``"a:b"`` combines two columns. A '
        "list is of nested groups, the outermost first.",
    )
    crossed: Column = _option(
        Use.READING,
        "str or list of str, optional",
        "Further groups that are not nested. Like the outer ones, they have lognormal levels.",
    )
    zero_inflation: str | None = _option(
        Use.READING,
        "str, optional",
        'A formula, such as ``"~ 1"``, for the logit of the probability that a row is an extra '
        "zero.",
    )
    missing: str | None = _option(
        Use.READING,
        '{None, "drop", "raise", "none"}',
        "A row with a missing value is dropped with a warning, or without one, or else refused.",
    )

    exposure: Column = _option(
        Use.COLUMN, _COLUMN, "The volume behind each count or total, such as years in force."
    )
    weights: Column = _option(Use.COLUMN, _COLUMN, "The volume behind each ratio.")
    counts: Column = _option(
        Use.COLUMN, _COLUMN, "The number of claims whose total each amount is."
    )
    offset: Column = _option(
        Use.COLUMN,
        _COLUMN,
        "A known term of the linear predictor, such as the log of a tariff's relativity.",
    )
    manual: Column = _option(
        Use.COLUMN,
        _NUMBER_OR_COLUMN,
        "A known a-priori rate for one unit of exposure. With ``~ 0`` it stands as it is.",
    )
    freq_weights: Column = _option(Use.COLUMN, _COLUMN, "How many times each row occurs.")
    deductible: Column = _option(
        Use.COLUMN,
        _NUMBER_OR_COLUMN,
        "Only claims above it are seen. An amount is the whole loss, deductible included.",
    )
    limit: Column = _option(
        Use.COLUMN, _NUMBER_OR_COLUMN, "An amount at or above it is known only to have reached it."
    )
    var_weights: Column = _option(
        Use.COLUMN,
        _COLUMN,
        "As in statsmodels: the response is an average over this exposure, or so many claims.",
    )
    time: Column = _option(
        Use.COLUMN,
        "str or array_like",
        "Each row's period: a number, a date, or a label such as ``2020Q1`` or ``2020/21``.",
    )

    heterogeneity: str | None = _option(
        Use.SETTING,
        "str, optional",
        '``"power"`` makes the variance between risks a power of their a-priori mean. A formula, '
        'such as ``"~ channel"``, makes its log linear in terms that are constant within a risk.',
    )
    cap: float | None = _option(
        Use.SETTING,
        "float, optional",
        "The most that a row's total counts for. The excess is spread over all the premiums.",
    )
    decay: float | None = _option(
        Use.SETTING,
        "float, optional",
        "With ``time``, what a row's weight is multiplied by for each period before the latest.",
    )
    permanent: bool | None = _option(
        Use.SETTING, "bool", "Whether a risk has a lasting level beside its drifting one."
    )
    power: float | None = _option(
        Use.SETTING,
        "float, optional",
        "A row's variance is proportional to this power of its mean.",
    )
    n_components: int | None = _option(Use.SETTING, "int", "The number of classes, at most 10.")
    family: str | None = _option(
        Use.SETTING,
        '{"poisson", "negative_binomial", "gamma", "tweedie"}',
        "The distribution of a row, given its risk's level.",
    )
    mixing: str | None = _option(
        Use.SETTING,
        '{"lognormal", "gamma", "inverse_gaussian"}',
        "The law of the level, which has mean one.",
    )
    threshold: float | str | None = _option(
        Use.SETTING,
        "float or str",
        'Where the tail begins: an amount, or a quantile of the claims such as ``"90%"``.',
    )

    #: The threshold as an amount.
    threshold_amount: float | None = _option(Use.SETTING)
    #: Whether deductibles or limits call for the kernel that integrates each claim numerically.
    covered: bool | None = _option(Use.SETTING)
    #: The ``names`` of the extra zeros' coefficients, and the ``basis`` that they are fitted in.
    inflation: State | None = _option(Use.SETTING)
    #: The terms whose coefficients vary by risk, unless all do.
    random: list[str] | None = _option(Use.SETTING)
    #: The last fitted period, from which a decay counts back.
    latest: float | None = _option(Use.SETTING)

    def given(self, use: Use) -> dict[str, Any]:
        """The options of one use that were given, by name."""
        names = [option.name for option in fields(self) if option.metadata["use"] is use]
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def settings_only(self) -> ModelOptions:
        """A copy that holds none of the user's data."""
        return ModelOptions(**self.given(Use.SETTING))


_DECLARED = {option.name: option for option in fields(ModelOptions)}
#: The entries of a class's docstring for the two arguments that are not keywords.
_ARRAY_ENTRIES = """endog : array_like
    The response in each row.
exog : array_like, optional
    The design matrix, with its own column of ones. By default, an intercept alone."""


def make_constructor(model: Any) -> Callable[..., None]:
    """The ``__init__`` of a family, which takes just its ``_keywords``."""
    parameter = inspect.Parameter
    parameters = [
        parameter("self", parameter.POSITIONAL_OR_KEYWORD),
        parameter("endog", parameter.POSITIONAL_OR_KEYWORD, annotation="Values"),
        parameter("exog", parameter.POSITIONAL_OR_KEYWORD, default=None, annotation="Values"),
    ]
    for name in model._keywords:
        default = parameter.empty if name in model._required else model._defaults.get(name)
        annotation = _DECLARED[name].type
        parameters.append(
            parameter(name, parameter.KEYWORD_ONLY, default=default, annotation=annotation)
        )
    defaults, required = model._defaults, model._required

    def __init__(self: Any, endog: Values, exog: Values = None, **keywords: Any) -> None:
        for name in required:
            if keywords.get(name) is None:
                meaning = "period" if name == "time" else "risk"
                raise TypeError(f"{type(self).__name__} needs {name}=, the {meaning} of each row.")
        self._read(endog, exog, ModelOptions(**defaults | keywords))

    __init__.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    __init__.__module__ = model.__module__
    __init__.__qualname__ = f"{model.__name__}.__init__"
    return rejecting_unknown_keywords(__init__)


def document_keywords(model: Any) -> None:
    """List a class's keywords in its docstring and in the signature of its ``from_formula``."""
    keywords = [
        parameter
        for parameter in inspect.signature(model.__init__).parameters.values()
        if parameter.kind == parameter.KEYWORD_ONLY and parameter.name not in model._refused()
    ]
    docstring = inspect.cleandoc(model.__doc__ or "")
    if "\nExamples\n" in docstring:
        entries = [_docstring_entry(keyword.name) for keyword in keywords]
        section = "\n".join(["Parameters", "-" * 10, _ARRAY_ENTRIES, *entries])
        model.__doc__ = docstring.replace("\nNotes\n", f"\n{section}\n\nNotes\n", 1)

    # This is a copy, and not a wrapper, because a formula finds its variables a fixed number of
    # frames above from_formula.
    inherited = model.from_formula.__func__
    original = inspect.unwrap(inherited)
    from_formula: Any = FunctionType(inherited.__code__, inherited.__globals__)
    from_formula.__kwdefaults__ = inherited.__kwdefaults__
    functools.update_wrapper(from_formula, original)
    signature = inspect.signature(original)
    cls, formula, data, _groups, *others = signature.parameters.values()
    from_formula.__signature__ = signature.replace(
        parameters=[cls, formula, data, *keywords, *others]
    )
    model.from_formula = classmethod(from_formula)


def _docstring_entry(name: str) -> str:
    declared = _DECLARED[name].metadata
    meaning = textwrap.fill(
        declared["meaning"], 96, initial_indent="    ", subsequent_indent="    "
    )
    return f"{name} : {declared['type']}\n{meaning}"


# What to tell a user who writes one of statsmodels' arguments that has no meaning here.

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
    if any(parameter.kind == parameter.VAR_KEYWORD for parameter in known.values()):
        return method

    @functools.wraps(method)
    def checked(self: Any, *args: Any, **keywords: Any) -> Any:
        for name, value in keywords.items():
            if name in known or name in ignored or _asks_for_nothing(name, value):
                continue
            owner = f"{type(self).__name__}.{method.__name__}".removesuffix(".__init__")
            advice = (_ADVICE | getattr(self, "_advice", {})).get(name) or suggestion(
                name, list(known)[1:]
            )
            raise TypeError(f"{owner} cannot take {name}=. {advice}")
        taken = {name: value for name, value in keywords.items() if name in known}
        return method(self, *args, **taken)

    return cast(Method, checked)


def _asks_for_nothing(name: str, value: Any) -> bool:
    """Whether a keyword of statsmodels has been given its own default."""
    return (name in _ADVICE and value is None) or (name in _SWITCHES and not value)


def not_offered(name: str, advice: str) -> Any:
    """A method to put in place of an inherited one that would crash."""

    def method(self: Any, *args: Any, **options: Any) -> Any:
        raise NotImplementedError(f"{name} is not offered. {advice}")

    method.__name__ = name
    method.__doc__ = f"Not offered. {advice}"
    return method
