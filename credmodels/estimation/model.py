"""The base of every model: how it reads its data, and the interface that statsmodels expects."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel

from credmodels._cached import cached_property
from credmodels._types import Array, Column, State, Values
from credmodels.data import sources
from credmodels.data.formula.base_class import find_trends
from credmodels.data.formula.expressions import caller_namespace
from credmodels.data.formula.shrunk import refuse_shrunk
from credmodels.data.hierarchy import check_groupings, nested_and_crossed
from credmodels.data.layout import Layout, split_levels
from credmodels.data.portfolio import Portfolio
from credmodels.data.response import LOG, Response
from credmodels.distributions.shapes import Shape
from credmodels.errors import DataError, check_choice
from credmodels.estimation.inference.profile import Profile
from credmodels.estimation.model_data import ModelData
from credmodels.estimation.model_state import (
    MODELS,
    column_sums,
    model_state,
    response_sums,
    restore_model,
    sums_over_partitions,
)
from credmodels.estimation.options import (
    ModelOptions,
    Use,
    document_keywords,
    make_constructor,
    not_offered,
    rejecting_unknown_keywords,
)
from credmodels.estimation.record import Fit, NoEstimates
from credmodels.estimation.shrinkage import Shrinkage
from credmodels.storage.document import unwrap, wrap

#: Some editors follow this where they do not follow Self.
_Model = TypeVar("_Model", bound="Model")


class Model(GenericLikelihoodModel, ABC):
    """A credibility model. Use one of its subclasses.

    statsmodels' constructor is not run: it needs a dense design, which is built only on request.
    """

    # What a family declares.

    _response: Response
    _link = LOG
    _results_class: Any
    #: The dataclass of what its prices need besides the parameters.
    _estimates_class: ClassVar[type] = NoEstimates
    #: The `ModelOptions` that its constructor takes, those that it needs, and any defaults.
    _keywords: ClassVar[tuple[str, ...]]
    _required: ClassVar[tuple[str, ...]] = ()
    _defaults: ClassVar[dict[str, Any]] = {}
    #: What to tell a user who gives one of other families' options, by the option's name.
    _advice: ClassVar[dict[str, str]] = {}
    #: Whether it takes several nested groupings, and whether it takes a Dask table.
    _nests = False
    _takes_partitions = False
    #: Whether the terms scale or shift a claim's whole distribution, and not just a part of it.
    _is_proportional = True
    #: Whether its formula may hold ``shrink`` and ``smooth``.
    _shrinks = False

    # What each model holds.

    _data: ModelData
    #: The options that are settings. The data behind the others is in `_data`.
    _options: ModelOptions
    #: The keywords that `from_formula` was given, so that a backtest can give them again.
    _arguments: dict[str, Any] | None = None
    #: The estimates of the shrunk terms in the latest fit. The likelihood holds their effects.
    _shrinkage: Shrinkage | None = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        MODELS[cls._saved_name()] = cls
        if "_keywords" in vars(cls):
            cls.__init__ = make_constructor(cls)  # type: ignore[method-assign]
        if cls.__module__.startswith("credmodels."):
            document_keywords(cls)
            if "fit" in vars(cls):
                cls.fit = rejecting_unknown_keywords(cls.fit)

    @classmethod
    def _refused(cls) -> tuple[str, ...]:
        """The keywords that a class inherits but cannot use, and so leaves out of its help."""
        return ()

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
        if groups is not None:
            options["groups"] = groups
        from_the_formula = {}
        if source.bars:
            if groups is not None or options.get("crossed") is not None:
                raise DataError("Give the groups in the formula or as arguments, but not both.")
            options.pop("crossed", None)
            from_the_formula = cls._from_bars(source)
        model = cls(source, **options, **from_the_formula)
        model._arguments = options
        return model

    @classmethod
    def _from_bars(cls, source: sources.Source) -> dict[str, Any]:
        """The arguments that a formula's random effects stand for."""
        if any(bar.terms != "1" for bar in source.bars):
            raise DataError("Only Hachemeister has random slopes. Write (1 | policy) here.")
        nested, crossed = nested_and_crossed(source)
        if not crossed:
            return {"groups": nested}
        if "crossed" not in inspect.signature(cls).parameters:
            raise DataError(
                f"{cls.__name__} has no crossed groups, and {crossed[0]} is not nested."
            )
        return {"groups": nested, "crossed": crossed}

    def _read(self, endog: Values, exog: Values, options: ModelOptions) -> None:
        """Validate the options and the data. Every constructor ends here."""
        source = endog if isinstance(endog, sources.Source) else sources.from_arrays(endog, exog)
        options = self._checked_options(options, source)
        self._options = options.settings_only()
        nested = split_levels(options.groups, source.frame)
        crossed = split_levels(options.crossed, source.frame)
        self._check_groupings(nested, crossed, is_partitioned=source.table is not None)
        self._check_shrunk_terms(source, has_outer_groups=len(nested) > 1 or bool(crossed))
        self._configure(grouped=bool(nested))

        if options.missing is not None:
            check_choice("missing", options.missing, ("drop", "raise", "none"))
        source = replace(source, missing=options.missing)
        if options.heterogeneity not in (None, "power"):
            source = source.with_side("heterogeneity", str(options.heterogeneity))
        if options.zero_inflation is not None:
            source = source.with_side("zero_inflation", options.zero_inflation)

        self._data = ModelData.read(source, self._response, self._columns(options), nested, crossed)
        if self._data.partitions:
            self._data.prepare_partitions(self._preparer())
        elif self._link.multiplies:
            check_groupings(self._portfolio.groupings, self._portfolio.crossed, not source.bars)
        self._check()
        self._data.describe(self._trends)

    def _check_groupings(
        self, nested: list[Column], crossed: list[Column], is_partitioned: bool
    ) -> None:
        if len(nested) > 1 and not self._nests:
            raise DataError(
                "groups takes one column here. For nested ones, use HierarchicalCredibility."
            )
        if crossed and not nested:
            raise DataError("crossed= needs groups=. Make the factor with most labels the groups.")
        if not is_partitioned:
            return
        advice = (
            "The count and severity models with one grouping do, and BuhlmannStraub without cap or "
            "decay. Call compute() on it, or on a sample of risks."
        )
        if not self._takes_partitions:
            raise DataError(f"This {type(self).__name__} takes no Dask table. {advice}")
        if len(nested) > 1 or crossed:
            raise DataError(f"Several groupings take no Dask table. {advice}")

    def _check_shrunk_terms(self, source: sources.Source, has_outer_groups: bool) -> None:
        if not self._shrinks:
            remedy = "Use a count or severity model, or GLMMCredibility."
            refuse_shrunk(source.factors, f"in {type(self).__name__}", remedy)
        if has_outer_groups:
            remedy = "Keep the innermost groups, and write each other grouping as shrink(it)."
            refuse_shrunk(source.factors, "with nested groups= or crossed=", remedy)

    def _columns(self, options: ModelOptions) -> dict[str, Column]:
        """The options that give a value for each row, by role."""
        columns = options.given(Use.COLUMN)
        if "var_weights" in columns:
            for role in ("exposure", "weights", "counts"):
                if role in columns:
                    raise TypeError(
                        f"var_weights= is the volume behind an average, so leave out {role}=."
                    )
            if self._response.volume == "weights":
                columns["weights"] = columns.pop("var_weights")
        return columns

    # The steps of `_read` that a family may supply, in their order.

    def _checked_options(self, options: ModelOptions, source: sources.Source) -> ModelOptions:
        """Refuse options that do not go together, and add the settings that follow from them."""
        return options

    def _configure(self, grouped: bool) -> None:
        """Derive what the model needs from `_options`. A loaded model runs this too."""

    def _preparer(self) -> Callable[[Portfolio], Any]:
        """What a worker keeps of a partition. It is sent there, so it must not hold the model."""
        raise NotImplementedError

    def _check(self) -> None:
        """Refuse data that cannot identify the model."""

    def _trends(self, rows: Portfolio, columns: Mapping[str, pd.Series]) -> dict[str, float]:
        """The averages of the covariates that move with time, which ``premiums`` must name."""
        return find_trends(rows, columns)

    @property
    def _layout(self) -> Layout:
        return self._data.layout

    @property
    def _portfolio(self) -> Portfolio:
        return self._data.portfolio

    def _response_divisor(self, rows: Portfolio) -> Values:
        """What divides a row's total, to give the response as the user has it."""
        return rows.volume if "var_weights" in self._layout.roles else 1.0

    def _usual_fit(self) -> Any:
        """The fit that needs no options."""
        return self.fit()

    @property
    def _baseline(self) -> Array:
        """The design's row for the base class."""
        return np.array(self._data.summary.baseline)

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
        return self._partition_sums[0] if self._data.partitions else response_sums(self)

    @cached_property
    def _signature(self) -> State | None:
        """Sums that tell whether two fits had the same columns; None if they were not saved."""
        return self._partition_sums[1] if self._data.partitions else column_sums(self)

    @cached_property
    def _partition_sums(self) -> list[Any]:
        return sums_over_partitions(self)

    def _responses(self) -> list[Array]:
        """The forms of the response by which another fit may know the same data."""
        return [self._portfolio.y]

    def _conditions(self) -> dict[str, Array]:
        """The known columns that the likelihood is conditional on."""
        return {"offset": self._portfolio.offset}

    @property
    def formula(self) -> str | None:
        """The formula, or None for a model built from arrays."""
        return self._layout.formula

    @property
    def endog(self) -> Array | None:
        """The response in the rows that are used."""
        rows = self._data.rows
        return None if rows is None else rows.y / self._response_divisor(rows)

    @cached_property
    def exog(self) -> Array | None:
        """The dense design matrix, built on first use."""
        rows = self._data.rows
        return None if rows is None else rows.design.matrix(rows.design.cell)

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
        coefficients = self.exog_names
        # A covariate may have a shape's name, such as "power".
        shapes = [
            f"{shape.name}_" if shape.name in coefficients else shape.name for shape in self._shapes
        ]
        return coefficients + shapes

    @property
    def data(self) -> SimpleNamespace:
        """The names and row labels, where statsmodels' tools look for them."""
        names = self.param_names
        labels = None if self._data.rows is None else self._data.rows.index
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
        return self._data.summary.nobs

    @property
    def k_constant(self) -> int:
        """1 if the design has an intercept, or a full set of dummies in its place; else 0."""
        return int(self._data.summary.constant)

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
    fit_regularized = not_offered("fit_regularized", "Write shrink(factor) in the formula.")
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

    def _estimates_at(self, params: Array, fitted: Any) -> Any:
        """A fit's estimates, with those that depend on the parameters moved to these."""
        return fitted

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
        # Risks differ more as the internal value rises, which may lower the one that users read.
        side = 1 if shape.natural(0.6) > shape.natural(0.5) else -1
        if not exactly:
            # Wald's limit, with the other parameters following by their regression on this one.
            covariances = fit.covariance[place]
            moved = fit.params + side * critical * covariances / np.sqrt(covariances[place])
            if np.isfinite(self.loglike(moved)):
                return moved
        profile = self._profile(fit, place)
        limit = profile.limit(side, critical) if profile else None
        return limit.params if limit else None

    def _vector(self, params: Values) -> Array:
        """Parameters that are given by name or in order, as an array."""
        names = self.param_names
        if isinstance(params, Mapping | pd.Series) and set(params.keys()) == set(names):
            params = [params[name] for name in names]
        values = np.asarray(params, dtype=float)
        if values.shape != (len(names),):
            raise ValueError(
                f"Expected {len(names)} parameters, {names}; got shape {values.shape}."
            )
        return values

    @classmethod
    def _from_data(cls, data: ModelData, options: ModelOptions) -> Self:
        """A model of data that has been validated already."""
        model = object.__new__(cls)
        model._data = data
        model._options = options
        model._configure(grouped=bool(data.layout.groups))
        return model

    def _with_rows(self, rows: Portfolio | None) -> Self:
        """The same model of other rows, or of none."""
        other = self._from_data(self._data.with_rows(rows), self._options)
        if rows is None:
            other._fingerprints = self._fingerprints
            other._signature = self._signature
        return other

    def _copy_for_worker(self) -> Self:
        """The model without its rows or their sums, which is small enough to send to a worker."""
        other = self._from_data(self._data.with_rows(None), self._options)
        other._fingerprints = []
        other._signature = None
        return other

    def __reduce__(self) -> tuple[Callable[[State], Model], tuple[State]]:
        return unpickle_model, (wrap({"model": model_state(self, with_rows=True)}),)

    def __copy__(self) -> Self:
        # The data is never written to, so copies can share it.
        if self._data.partitions:
            # What the workers have computed is kept too, as it takes a pass over the table.
            other = object.__new__(type(self))
            other.__dict__ = dict(vars(self))
            return other
        other = self._from_data(replace(self._data), self._options)
        other._arguments = self._arguments
        other._shrinkage = self._shrinkage
        if self._data.rows is None:
            other._fingerprints = self._fingerprints
            other._signature = self._signature
        return other

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self.__copy__()

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula or self.endog_names}, {self.nobs:,g} rows>"


def unpickle_model(document: State) -> Model:
    """Pickles name this function, so it must not move."""
    return restore_model(unwrap(document)["model"])
