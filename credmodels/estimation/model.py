"""The base of every model: formulas, validated data, and saved state."""

from __future__ import annotations

import copy
import functools
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel

from credmodels._cached import cached_property
from credmodels._types import Array, Column, State, Values
from credmodels.data import sources
from credmodels.data.formula.expressions import caller_namespace
from credmodels.data.hierarchy import from_bars
from credmodels.data.partitioned.tasks import gather
from credmodels.data.portfolio import Portfolio
from credmodels.data.signature import added, features, signature
from credmodels.distributions.shapes import Shape
from credmodels.errors import DataError, FormatError
from credmodels.estimation.inference.profile import Profile
from credmodels.estimation.model_data import Holder, sizes
from credmodels.estimation.options import not_offered, spell_out
from credmodels.estimation.record import Fit
from credmodels.storage import layout as stored
from credmodels.storage.document import unwrap, wrap

MODELS: dict[str, type[Model]] = {}
#: Some editors follow this where they do not follow Self.
_Model = TypeVar("_Model", bound="Model")
_FACTS = (
    "nobs",
    "risks",
    "baseline",
    "base",
    "constant",
    "trends",
    "spreads",
    "median_offset",
    "manual",
)


class Model(Holder, GenericLikelihoodModel, ABC):
    """A credibility model. Use one of its subclasses.

    statsmodels' constructor is not run: it needs a dense design, which is built only on request.
    """

    _results_class: Any
    #: The constructor's options that are not data.
    _options: dict[str, Any] = {}
    #: What `from_formula` was given besides.
    _arguments: dict[str, Any] | None = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        MODELS[cls._saved_name()] = cls
        if "." not in cls._saved_name():
            spell_out(cls)

    @classmethod
    def _saved_name(cls) -> str:
        ours = cls.__module__.startswith("credmodels.")
        return cls.__name__ if ours else f"{cls.__module__}.{cls.__qualname__}"

    @classmethod
    def from_formula(
        cls: type[_Model],
        formula: str,
        data: Any,
        *,
        groups: Column = None,
        subset: Values = None,
        eval_env: int | Mapping[str, Any] = 0,
        **options: Any,
    ) -> _Model:
        """Create a model from a formula and a table.

        Parameters
        ----------
        formula : str
            A patsy formula, such as ``"claims ~ C(age) + area"``.
        data : DataFrame or dict
            The table. It is never changed. Most models with one grouping take Dask's too.
        groups : str or array_like, optional
            Each row's risk.
        subset : array_like, optional
            A boolean mask or the index labels of the rows to use.
        eval_env : int or mapping
            Where the formula finds names that are not columns: a number of frames above the
            caller, or a namespace.
        **options
            The other arguments of the class, such as ``exposure``. Each takes a
            column name, an array, or a Series, which is matched by index.

        Returns
        -------
        Model
        """
        namespace = caller_namespace(eval_env + 1) if isinstance(eval_env, int) else eval_env
        source = sources.from_formula(formula, data, namespace, subset)
        options |= {} if groups is None else {"groups": groups}
        if source.bars:
            if options.get("groups") is not None or options.get("crossed") is not None:
                raise DataError("Give the groups in the formula or as arguments, but not both.")
            options |= cls._from_bars(source)
        model = cls(source, **options)
        model._arguments = {
            name: each
            for name, each in options.items()
            if not source.bars or name not in ("groups", "crossed")
        }
        return model

    @classmethod
    def _from_bars(cls, source: sources.Source) -> dict[str, Any]:
        """The arguments that a formula's random effects stand for."""
        if any(bar.terms != "1" for bar in source.bars):
            raise DataError("Only Hachemeister has random slopes. Write (1 | policy) here.")
        nested, crossed = from_bars(source)
        if crossed and "crossed" not in inspect.signature(cls).parameters:
            raise DataError(
                f"{cls.__name__} has no crossed groups, and {crossed[0]} is not nested."
            )
        return {"groups": nested} | ({"crossed": crossed} if crossed else {})

    def _remaker(self) -> tuple[pd.DataFrame, Callable[[pd.DataFrame], Self]]:
        """The table with every role as a column, and how to make this model of some of its rows."""
        if self._arguments is None or self._frame is None or self.formula is None:
            raise DataError("This needs a model from from_formula that still holds its table.")
        layout, rows, frame, formula = (
            self._layout,
            self._portfolio,
            self._frame.copy(deep=False),
            self.formula,
        )

        def named(name: Any, values: Array, title: str) -> Any:
            if name is not None and name not in layout.presumed:
                return name
            whole = np.full(len(frame), np.nan)
            whole[slice(None) if rows.kept is None else rows.kept] = values
            frame[title] = whole
            return title

        given = self._arguments | {
            role: named(name, rows.columns.get(role, rows.volume), f" {role}")
            for role, name in layout.roles.items()
        }
        if "weights" in layout.roles:
            given.pop("var_weights", None)
        if given.get("groups") is not None:
            levels = enumerate(zip(layout.groups, rows.groupings, strict=True))
            given["groups"] = [
                named(name, each.codes, f" groups {at}") for at, (name, each) in levels
            ]
        scope = {
            name: each
            for factor in (layout.response, *layout.factors)
            for name, each in factor.namespace.items()
        }
        return frame, lambda part: type(self).from_formula(formula, part, eval_env=scope, **given)

    def _usual_fit(self) -> Any:
        """The fit that needs no options."""
        return self.fit()

    @property
    def _baseline(self) -> Array:
        """The design's row for the base class."""
        return np.array(self._facts["baseline"])

    @property
    def _unbounded(self) -> Array:
        """Which parameters are infinite whatever the fit, as for a level without claims."""
        return np.zeros(len(self.param_names), dtype=bool)

    @property
    @abstractmethod
    def _shapes(self) -> tuple[Shape, ...]:
        """The parameters that follow the coefficients."""

    @cached_property
    def _fingerprints(self) -> list[list[float]]:
        """Sums that tell whether two fits had the same responses, in any order."""
        if self._parts:
            return self._of_parts[0]
        weights = self._portfolio.columns.get("freq_weights")
        return [
            [float(np.sum(each if weights is None else each * weights)) for each in features(y)]
            for y in self._responses()
        ]

    @cached_property
    def _of_parts(self) -> Any:
        """The `_fingerprints` and the `_signature`, which add up over whole risks."""
        assert self._parts is not None
        bare = self._bare()

        def sums(rows: Portfolio, frame: pd.DataFrame) -> Any:
            model = bare._with_rows(rows)
            return [model._fingerprints, model._signature]

        return functools.reduce(added, gather(self._parts.map(sums)))

    def _bare(self) -> Self:
        """The model without its rows or their sums, to send to a worker."""
        other = self._with_rows(self._representative_rows)
        other._rows, other._facts = None, self._facts
        other._fingerprints, other._signature = [], None
        return other

    def _responses(self) -> list[Array]:
        return [self._portfolio.y]

    def _conditions(self) -> dict[str, Array]:
        """The known columns that the likelihood is conditional on."""
        return {"offset": self._portfolio.offset}

    @cached_property
    def _signature(self) -> State | None:
        """Sums that tell whether two fits had the same columns; None if they were not saved."""
        if self._parts:
            return self._of_parts[1]
        return signature(self._portfolio, self._responses()[0], self._conditions())

    @property
    def formula(self) -> str | None:
        """The formula, or None for a model built from arrays."""
        return self._layout.formula

    @property
    def endog(self) -> Array | None:
        """The response in the rows that are used."""
        return None if self._rows is None else self._rows.y / self._per(self._rows)

    @cached_property
    def exog(self) -> Array | None:
        """The dense design matrix, built on first use."""
        return None if self._rows is None else self._rows.design.matrix(self._rows.design.cell)

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self._layout.response.code

    @property
    def exog_names(self) -> list[str]:
        """The names of the design's columns."""
        return list(self._layout.coding.names)

    @property
    def param_names(self) -> list[str]:
        """The names of the coefficients, then of the shape parameters."""
        taken = self.exog_names
        return taken + [each.name + "_" * (each.name in taken) for each in self._shapes]

    @property
    def data(self) -> SimpleNamespace:
        """The names and row labels, where statsmodels' tools look for them."""
        names, labels = self.param_names, None if self._rows is None else self._rows.index
        return SimpleNamespace(
            xnames=names,
            param_names=names,
            cov_names=names,
            ynames=self.endog_names,
            row_labels=labels,
        )

    @property
    def nobs(self) -> float:
        """The number of rows, frequency weights included."""
        return self._facts["nobs"]

    @property
    def k_constant(self) -> int:
        """1 if the design has an intercept, or a full set of dummies in its place; else 0."""
        return int(self._facts["constant"])

    @property
    def df_model(self) -> int:
        """The number of coefficients besides the intercept."""
        return len(self.exog_names) - self.k_constant

    @property
    def df_resid(self) -> float:
        """``nobs`` less all the parameters, shapes included."""
        return self.nobs - len(self.param_names)

    def initialize(self) -> None:
        """Nothing to do; statsmodels calls this."""

    expandparams = not_offered("expandparams", "No parameter is held fixed; use offset= for that.")
    reduceparams = not_offered("reduceparams", "No parameter is held fixed; use offset= for that.")
    fit_constrained = not_offered("fit_constrained", "Fix a term's coefficient by offset=.")
    fit_regularized = not_offered("fit_regularized", "To shrink a factor, pass it as groups=.")
    hessian_factor = not_offered("hessian_factor", "A risk's rows are dependent. Use hessian.")

    def nloglike(self, params: Values) -> float:
        """Minus the log-likelihood."""
        return -self.loglike(params)

    def information(self, params: Values) -> Array:
        """The observed information: minus the Hessian."""
        return -self.hessian(params)

    def predict(self, params: Values, exog: Any = None, **options: Any) -> pd.Series:
        """Predict at given parameters. The options are those of the results' ``predict``."""
        return self._results_at(self._vector(params)).predict(exog, **options)

    @abstractmethod
    def _results_at(self, params: Array) -> Any:
        """Results with these parameters, as if they had been estimated."""

    def _settings_at(self, params: Array) -> State:
        """The settings of a fit that depend on its parameters."""
        return {}

    def _profile(self, fit: Fit, place: int) -> Profile | None:
        """The likelihood as a function of one parameter; None if that is not estimated."""
        raise ValueError(f"{type(self).__name__} has no likelihood to profile. Use bootstrap().")

    @property
    def _variances(self) -> list[int]:
        """The places of the parameters whose error a premium's interval must carry."""
        return []

    @property
    def _linked(self) -> set[int]:
        """The places of shapes whose Wald intervals all mislead if that of one does."""
        return set()

    def _widened(self, fit: Fit, place: int, critical: float, exactly: bool) -> Array | None:
        """The parameters at the limit of one of `_variances` where risks differ most."""
        shape = self._shapes[place - len(self.exog_names)]
        side = 1 if shape.natural(0.6) > shape.natural(0.5) else -1
        if not exactly:
            column = fit.covariance[place]
            moved = fit.params + side * critical * column / np.sqrt(column[place])
            if np.isfinite(self.loglike(moved)):
                return moved
        profile = self._profile(fit, place)
        found = profile and profile.limit(side, critical)
        return found.params if found else None

    def _vector(self, params: Values) -> Array:
        names = self.param_names
        if isinstance(params, Mapping | pd.Series) and set(params.keys()) == set(names):
            params = [params[name] for name in names]
        values = np.asarray(params, dtype=float)
        if values.shape != (len(names),):
            raise ValueError(
                f"Expected {len(names)} parameters, {names}; got shape {values.shape}."
            )
        return values

    def _with_rows(self, rows: Portfolio | None) -> Self:
        """The same model of other rows, or of none."""
        other = object.__new__(type(self))
        other._layout, other._options, other._facts = self._layout, self._options, self._facts
        other._rows, other._frame = rows, None
        if rows is None:
            other._fingerprints, other._signature = self._fingerprints, self._signature
        else:
            other._facts = self._facts | sizes(rows)
        other._configure(bool(self._layout.groups))
        return other

    def _state(self, rows: bool) -> State:
        return {
            "class": self._saved_name(),
            "options": self._options,
            "layout": stored.layout_state(self._layout),
            **self._facts,
            "fingerprints": self._fingerprints,
            "signature": self._signature,
            "rows": stored.rows_state(self._rows) if rows and self._rows is not None else None,
        }

    def __reduce__(self) -> tuple[Callable[[State], Model], tuple[State]]:
        return unpickle_model, (wrap({"model": self._state(rows=True)}),)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # The data is never written to, so copies can share it.
        return self.__copy__()

    def __copy__(self) -> Self:
        if self._parts:
            other = object.__new__(type(self))
            other.__dict__ = dict(vars(self))
            return other
        other = self._with_rows(self._rows)
        other._frame, other._options = self._frame, copy.copy(self._options)
        other._arguments = self._arguments
        return other

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula or self.endog_names}, {self.nobs:,g} rows>"


def saved_class(name: str) -> Any:
    """The model class that a file or a pickle names."""
    if name not in MODELS:
        raise FormatError(f"The saved model is a {name}, a class that is not known here.")
    return MODELS[name]


def restore_model(state: State) -> Model:
    """The inverse of ``Model._state``."""
    model = object.__new__(saved_class(state["class"]))
    model._layout, model._options = stored.restore_layout(state["layout"]), state["options"]
    model._facts = {name: state[name] for name in _FACTS if name in state or name != "manual"}
    model._fingerprints, model._frame = state["fingerprints"], None
    model._rows = state["rows"] and stored.restore_rows(state["rows"], model._layout)
    if state["signature"] is not None or model._rows is None:
        model._signature = state["signature"]
    model._configure(bool(model._layout.groups))
    return model


def unpickle_model(document: State) -> Model:
    """Pickles name this function, so it must not move."""
    return restore_model(unwrap(document)["model"])
