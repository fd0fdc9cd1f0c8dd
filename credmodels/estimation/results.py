"""The base of every fit's results: criteria, summary, resampling and saving."""

from __future__ import annotations

import copy
import os
import pickle
import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from .._checks import check_whole
from .._types import Array, Seed, State, Values
from ..data.base_class import ALL_ZERO
from ..data.expressions import caller_namespace
from ..data.labels import spell
from ..data.portfolio import Portfolio
from ..data.response import Response
from ..distributions.shapes import Position
from ..storage import document
from ..storage.layout import labels_state, restore_labels
from .bootstrap import bootstrap
from .inference import Inference
from .model import Model, restore_model
from .modifications import Modified
from .pricer import Pricer
from .record import Fit
from .summary import Table, Tables, estimate_tables, facts_table, fit_facts

PREMIUM_COLUMNS = ("weight", "observed", "collective", "z", "premium", "se")
#: For each grouping level, the risks' labels and their statistics by name.
Risks = list[tuple[pd.Index, dict[str, Array]]]
_FRACTIONS = (
    "freq_weights says how many times a row occurs, but some are fractions, so the fit counts "
    "too few rows and its variances and credibility are wrong. Give a volume or a year's "
    "importance as exposure= or weights=."
)


class Results(Inference, Pricer, Modified):
    """A fitted model. Every model's ``fit`` returns a subclass of this."""

    #: Whether `premiums` moves a ``latest`` term to its last period.
    _at_latest = True

    def __init__(self, model: Model, fit: Fit, risks: Risks | None = None) -> None:
        self.model, self._fit = model, fit
        if risks is not None:
            self._risks = risks

    @cached_property
    def _risks(self) -> Risks:
        # In the memory order that a loaded copy has, so that both give identical sums.
        return [
            (labels, {name: np.ascontiguousarray(each) for name, each in values.items()})
            for labels, values in self._summarise(self.model._portfolio)
        ]

    @property
    def _own(self) -> dict[str, Array]:
        """The statistics of the innermost risks."""
        return self._risks[self._depth(None)][1]

    def _premiums_of(self, depth: int) -> pd.DataFrame:
        return self.premiums()

    @abstractmethod
    def premiums(self, rule: str = "bayes") -> pd.DataFrame:
        """Each risk's ``weight``, ``observed``, ``collective``, ``z``, ``premium`` and ``se``."""

    @abstractmethod
    def predict(self, exog: Any = None, *, which: str = "mean", rule: str = "bayes") -> pd.Series:
        """The premium of each row."""

    @abstractmethod
    def _summarise(self, portfolio: Portfolio) -> Risks:
        """All that premiums need to know of each risk, with its ``weight``."""

    @abstractmethod
    def _expected(self, portfolio: Portfolio, rule: str = "bayes") -> Array:
        """The expected response in these rows, given the fitted experience."""

    @property
    @abstractmethod
    def _measure(self) -> str:
        """What the likelihood is of. Only equal measures can be ranked."""

    def _contains(self, small: Results) -> tuple[Position | None, bool]:
        """Where another fit's law lies in this one, if it does; and whether its groups matter."""
        return Position.INSIDE if type(small.model) is type(self.model) else None, True

    @property
    def _by_likelihood(self) -> bool:
        return self.method != "moments"

    @property
    def _varies(self) -> bool:
        """Whether risks differ in anything but their rating factors."""
        return True

    def _simulate(self, count: int, seed: Seed) -> Iterator[Portfolio]:
        """Portfolios like the fitted one, with responses drawn from the fit."""
        raise ValueError("bootstrap= is for the mixed distributions.")

    #: For counts: the ``observed`` and ``expected`` rows by their claims, in cells of a least size.
    _frequencies: Callable[[float], pd.DataFrame] | None = None

    def _cumulative(self) -> pd.DataFrame:
        """Observed and expected cumulative shares: by default, of the residuals as normal."""
        rows = self.model._portfolio
        errors = np.sort(self.resid * np.sqrt(rows.get("weights", 1) / rows.get("exposure", 1)))
        errors, ranks = (errors - errors.mean()) / errors.std(), np.arange(1, len(errors) + 1)
        return pd.DataFrame(
            {"observed": ranks / len(ranks), "expected": special.ndtr(errors)}, errors
        )

    def _quantiles(self, shares: Array) -> Array | None:
        """The fitted quantiles, if all rows have one continuous distribution."""
        return None

    def _average_class(self) -> Any:
        """The distribution of a year's claims at the average a-priori frequency, or None."""

    def _structure_tables(self) -> tuple[list[Table], list[str]]:
        """The summary's last tables, and its notes."""
        return [], []

    @property
    def _identity(self) -> tuple[str, Response, str]:
        return type(self.model).__name__, self.model._response, self._base[1]

    def _overdispersion(self) -> str | None:
        """The warning, if the rows of a risk vary more than the model allows."""
        return None

    def _conclude(self) -> Self:
        """Check the fit against its data, and warn of whatever the user must know."""
        rows = self.model._portfolio
        copies = rows.get("freq_weights", 1)
        fractions = "freq_weights" in rows.columns and (copies != np.rint(copies)).any()
        if fractions and (rows.groupings or self.df_resid <= 0):
            self._fit.cautions["freq_weights"] = _FRACTIONS
        elif rows.groupings and (caution := self._overdispersion()):
            self._fit.cautions["dispersion"] = caution
        self._fit.announce()
        return self

    @property
    def _base_note(self) -> list[str]:
        shown = len(self._coefficients) > 1 or self._base[1] != ALL_ZERO
        return [f"The last tables are for {self._base[1]}."] * shown

    @cached_property
    def _base(self) -> tuple[float, str]:
        """The base class's linear predictor, and its description."""
        eta, words = float(self._coefficients @ self.model._baseline), self.model._facts["base"]
        layout = self.model._layout
        if words is None and layout.groups and layout.coding.factors and not layout.has_offset:
            # Saved without its base class: the risks show whether the all-zero one is near them.
            low, middle, high = np.quantile(self._risk_predictors(), [0, 0.5, 1])
            if abs(eta - middle) > max(
                3 * (high - low), np.log(2) if self.model._link.multiplies else abs(middle)
            ):
                return float(middle), "the median risk, as none has covariates near zero"
        if manual := self.model._facts.get("manual"):
            return eta + np.log(manual), f"{words or ALL_ZERO}, at the average manual rate"
        return eta, words or ALL_ZERO

    def _risk_predictors(self) -> Array:
        """Each risk's average a-priori linear predictor."""
        return np.log(np.maximum(self._own["scale"], 1e-300))

    def _captioned(self, table: pd.DataFrame, period: str | None = None) -> pd.DataFrame:
        """Have a table of premiums say which period it is for, if there is a trend."""
        if period is None:
            trends = self.model._facts["trends"].items()
            words = {name: f"own average {name} (about {x:.6g})" for name, x in trends}
            for each in self.model._layout.coding.factors if self._at_latest else ():
                if each.is_latest and each.levels:
                    words[each.columns[0]] = f"{each.columns[0]} = {spell(each.levels[-1])}"
            period = ", ".join(words.values()) or None
        if period is not None:
            table.attrs["period"] = period
            table.columns.name = f"at {period}"
        return table

    @property
    def _coefficients(self) -> Array:
        return self._fit.params[: len(self.model.exog_names)]

    @property
    def llf(self) -> float:
        """The log-likelihood, with all its constants."""
        return self._fit.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion, ``-2·llf + 2·k_params``."""
        return -2 * self.llf + 2 * self.k_params

    @property
    def bic(self) -> float:
        """Schwarz's criterion, ``-2·llf + k_params·log(nobs)``."""
        return -2 * self.llf + self.k_params * float(np.log(self.nobs))

    @property
    def converged(self) -> bool:
        """Whether the fit ended at a verified optimum, which may be on the boundary."""
        return self._fit.converged

    @property
    def on_boundary(self) -> bool:
        """Whether an estimate lies on the edge of its range. The summary says what that means."""
        return bool(self._fit.boundary)

    @property
    def method(self) -> str:
        """The method of the fit."""
        return self._fit.method

    @property
    def mle_retvals(self) -> dict[str, Any]:
        """Convergence and the number of iterations, where statsmodels keeps them."""
        return {"converged": self.converged, "iterations": self._fit.iterations}

    @property
    def fittedvalues(self) -> pd.Series:
        """The expected response in each fitted row; in a panel, given the risk's experience."""
        portfolio = self.model._portfolio
        return pd.Series(self._expected(portfolio), index=portfolio.index)

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`."""
        return self.model._portfolio.y - self.fittedvalues

    # statsmodels derives these from score_obs, which is wrong under weights and at a boundary.

    @property
    def covjhj(self) -> pd.DataFrame:
        """The sandwich covariance, as from ``fit(cov_type="HC0")``."""
        return self._refit(self.model, cov_type="HC0").cov_params()

    @property
    def bsejhj(self) -> pd.Series:
        """The standard errors from `covjhj`."""
        return self._series(np.sqrt(np.diag(self.covjhj)))

    @property
    def covjac(self) -> Any:
        """Not offered: use `cov_params` or `covjhj`."""
        raise AttributeError("covjac is not offered. Use cov_params(), or fit(cov_type='HC0').")

    bsejac = covjac

    def _refit(self, model: Model, **options: Any) -> Self:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return model.fit(method=self.method, **self._fit.settings.get("options", {}), **options)

    def bootstrap(self, nrep: int = 100, *, seed: Seed = 0) -> tuple[pd.Series, pd.Series, Array]:
        """Refit to portfolios of whole risks drawn with replacement.

        Parameters
        ----------
        nrep : int
            The number of portfolios.
        seed : int or Generator
            The source of randomness.

        Returns
        -------
        mean, std : Series
            Of the finite estimates. A `FitWarning` counts the others.
        estimates : ndarray
            One row a portfolio: NaN where the fit failed, and inf for a parameter without bound.
        """
        return bootstrap(self, check_whole("nrep", nrep, 1), np.random.default_rng(seed))

    def summary(self, alpha: float = 0.05, *, title: str | None = None) -> Tables:
        """The fit's statistics, estimates and credibility structure.

        Parameters
        ----------
        alpha : float
            One less the coverage of the intervals.
        title : str, optional
            A heading in place of the model's name.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        model, (tables, notes) = self.model, self._structure_tables()
        failed = [] if self.converged else ["The fit did not converge: do not rely on it."]
        first = facts_table(
            fit_facts(self, model._facts["risks"]), title or f"{type(model).__name__} Results"
        )
        notes = [*failed, *self._fit.cautions.values(), *self._fit.boundary, *notes]
        return Tables([first, *estimate_tables(self, alpha), *tables], notes)

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __repr__(self) -> str:
        return f"<Results of {repr(self.model)[1:-1]}, llf {self.llf:.4f}>"

    def remove_data(self) -> None:
        """Drop the fitted rows. Predictions, the summary and a panel's premiums still work."""
        risks = self._saved_risks()
        self.model = self.model._with_rows(None)
        if risks is not None:
            self._risks = risks
        elif "_risks" in vars(self):
            del self._risks

    def _saved_risks(self) -> Risks | None:
        # Without groups each row is a risk, and its statistics would be the raw data.
        return self._risks if self.model._layout.groups else None

    def _state(self, rows: bool) -> State:
        kept: Any = self._saved_risks()
        risks = kept and [{"labels": labels_state(labels), "values": each} for labels, each in kept]
        return document.wrap(
            {"model": self.model._state(rows), "fit": dict(vars(self._fit)), "risks": risks}
        )

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save the fit, for `credmodels.load`.

        Parameters
        ----------
        fname : str or path
            The JSON file, which holds no raw rows. As in statsmodels, a name ending in ``.pkl``
            or ``.pickle``, or an open binary file, gets a pickle instead.
        remove_data : bool
            Leave the rows out of a pickle too.
        """
        if isinstance(fname, str | os.PathLike) and not document.is_pickle(fname):
            document.write_json(self._state(rows=False), fname)
            return
        saved = copy.copy(self)
        if remove_data:
            saved.remove_data()
        document.write_bytes(pickle.dumps(saved), fname)

    @classmethod
    def load(cls, fname: Any) -> Results:
        """Open what `save` wrote. A pickle runs code: open only those that you trust."""
        if isinstance(fname, str | os.PathLike) and not document.is_pickle(fname):
            return load(fname)
        return super().load(fname)

    def __reduce__(self) -> tuple[Callable[[State], Results], tuple[State]]:
        return unpickle_results, (self._state(rows=True),)

    def __copy__(self) -> Self:
        return type(self)(self.model, self._fit, vars(self).get("_risks"))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return type(self)(copy.copy(self.model), copy.deepcopy(self._fit), vars(self).get("_risks"))


def premium_table(labels: pd.Index, *columns: Values) -> pd.DataFrame:
    """What every ``premiums()`` returns."""
    return pd.DataFrame(dict(zip(PREMIUM_COLUMNS, columns, strict=True)), index=labels)


def unpickle_results(saved: State) -> Results:
    """Pickles name this function, so it must not move."""
    state = document.unwrap(saved)
    model = restore_model(state["model"])
    risks = state["risks"] and [(restore_labels(e["labels"]), e["values"]) for e in state["risks"]]
    return model._results_class(model, Fit(**state["fit"]), risks)


def load(path: str | os.PathLike[str], *, trust: bool = False) -> Results:
    """Open a model saved as JSON by ``results.save``.

    Parameters
    ----------
    path : str or path
        The file.
    trust : bool
        By default a stored formula may use only column names, literals, operators and a listed
        set of transforms, so loading runs no code from the file. With ``trust=True`` it may be
        any expression, and finds your own functions in the calling scope.

    Returns
    -------
    Results

    Raises
    ------
    FormatError
        If the file is damaged, from a newer release, or needs ``trust=True``.
    """
    return document.read(path, unpickle_results, caller_namespace(1) if trust else None)
