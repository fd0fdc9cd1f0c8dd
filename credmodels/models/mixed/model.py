"""The base of the mixed distributions: a kernel, a mixing law and a grouping."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import special

from credmodels._cached import cached_property
from credmodels._types import Array
from credmodels.data.formula.basis import Basis, find_basis
from credmodels.data.formula.design import Design
from credmodels.data.portfolio import Portfolio
from credmodels.data.sources import Source
from credmodels.distributions.kernels.base import Kernel
from credmodels.distributions.kernels.extra_zeros import InflatedKernel
from credmodels.distributions.mixing import MixingLaw
from credmodels.distributions.shapes import Shape, variance
from credmodels.errors import DataError, check_positive
from credmodels.estimation.diagnostics.dispersion import sample
from credmodels.estimation.fitting.likelihood import Fitted, LikelihoodModel
from credmodels.estimation.fitting.objective import Objective
from credmodels.estimation.fitting.optimiser import Optimum
from credmodels.estimation.inference.profile import Profile, linear
from credmodels.estimation.options import ModelOptions
from credmodels.estimation.record import Fit
from credmodels.models.mixed.engine.blocks import Block, Panel
from credmodels.models.mixed.engine.deductibles import check_totals, judge_deductibles
from credmodels.models.mixed.engine.heterogeneity import (
    Heterogeneity,
    check_constant,
    check_heterogeneity,
    heterogeneity_shapes,
)
from credmodels.models.mixed.engine.moments import match_moments
from credmodels.models.mixed.engine.remote import RemotePanel, panel_of
from credmodels.models.mixed.engine.search import MixedObjective, approximated
from credmodels.models.mixed.frozen.base import LossDistribution
from credmodels.models.mixed.frozen.counts import CountDistribution
from credmodels.models.mixed.frozen.extra_zeros import (
    InflatedDistribution,
    describe_inflation,
    judge_inflation,
)
from credmodels.models.mixed.frozen.severity import (
    OuterSeverityDistribution,
    SeverityDistribution,
    TruncatedDistribution,
)

_NO_LEVEL = (
    "the groups of {} differ no more than by chance, so their experience earns no credibility"
)


@dataclass(frozen=True)
class MixedEstimates:
    """What a mixed distribution's prices need besides its parameters. None does not apply."""

    #: For a law whose shape is tied to the mean, the portfolio's average linear predictor.
    centre: float | None = None
    #: Under heterogeneity, the standard deviation between risks where its covariates are zero.
    sd: float | None = None
    #: The portfolio's average probability of an extra zero.
    inflation: float | None = None
    #: For amounts, the numbers of truncated and of capped claims. They tell this likelihood from
    #: one under other deductibles or limits.
    cover: list[float] | None = None
    #: The amount above which alone the data identify a claim's distribution.
    above: float | None = None


class MixedModel(LikelihoodModel[Fitted]):
    """Rows that are independent given their risk's level. Use one of its subclasses."""

    _law: ClassVar[MixingLaw]
    _kernel_class: ClassVar[Any]
    _estimates_class = MixedEstimates
    _nests = True
    _takes_partitions = True

    @classmethod
    def _make_kernel(cls, options: ModelOptions, grouped: bool) -> Kernel:
        return cls._kernel_class(cls._law)

    @classmethod
    def _literature(cls, kernel: Kernel, scale: float, values: Array) -> dict[str, float]:
        """The parameters as ``from_params`` takes them, from the scale and the natural shapes."""
        named = {"mean" if kernel.counts or kernel.size_role == "exposure" else "scale": scale}
        for shape, value in zip(kernel.shapes, values, strict=True):
            named |= {"v": np.expm1(value)} if shape.of_log else {shape.name: value}
        return named

    @classmethod
    def _distribution(
        cls,
        scale: float,
        *values: float,
        grouped: bool = True,
        above: float | None = None,
        zeros: float | None = None,
        outer: float | None = None,
        **options: Any,
    ) -> Any:
        """``outer`` is the variance that unknown outer groups add to the log of an amount."""
        if outer:

            def at_level(level: float) -> Any:
                return cls._distribution(
                    scale * level, *values, grouped=grouped, above=above, **options
                )

            return OuterSeverityDistribution(at_level(1.0), float(outer), at_level)
        recipe = {"class": cls._saved_name(), "options": options, "grouped": grouped}
        kernel = cls._make_kernel(ModelOptions(**options), grouped)
        shapes = np.array(values, dtype=float)
        state = {"recipe": recipe, "scale": float(scale), "values": shapes}
        kind: Any = LossDistribution if kernel.size_role == "exposure" else SeverityDistribution
        kind = CountDistribution if kernel.counts else kind
        if above:
            kind, state = TruncatedDistribution, state | {"above": float(above)}
        named = cls._literature(kernel, float(scale), shapes)
        if zeros is not None:
            kind, state = InflatedDistribution, state | {"zeros": float(zeros)}
            named["inflation"] = zeros
        return kind(state, kernel, named)

    @classmethod
    def _from_named(cls, params: Mapping[str, float], **options: Any) -> Any:
        """The inverse of this class's `_literature`."""
        kernel = cls._make_kernel(ModelOptions(**options), True)
        names = list(MixedModel._literature(kernel, 1.0, np.ones(len(kernel.shapes))))
        if set(params) != set(names):
            raise TypeError(f"from_params takes {', '.join(names)}; got {', '.join(params)}.")
        for name in names:
            check_positive(**{name: params[name]}, zero=name in ("v", "k"))
        values = [
            np.log1p(params["v"]) if shape.of_log else params[shape.name] for shape in kernel.shapes
        ]
        return cls._distribution(params[names[0]], *values, **options)

    @classmethod
    def _refused(cls) -> tuple[str, ...]:
        has_fixed_variance = hasattr(cls, "_law") and not cls._law.varies
        return ("heterogeneity",) if has_fixed_variance else ()

    def _checked_options(self, options: ModelOptions, source: Source) -> ModelOptions:
        heterogeneity = options.heterogeneity
        if heterogeneity is not None:
            if not self._make_kernel(options, options.groups is not None).law.varies:
                raise DataError(
                    "heterogeneity= needs a free variance between risks, which this "
                    f"{type(self).__name__} lacks. Use a gamma, inverse Gaussian or lognormal law."
                )
            is_power = isinstance(heterogeneity, str) and heterogeneity == "power"
            if not (is_power or _is_formula(heterogeneity)):
                raise DataError(
                    f"heterogeneity is 'power' or a formula like '~ area'; got {heterogeneity!r}."
                )
        zero_inflation = options.zero_inflation
        if zero_inflation is not None and not _is_formula(zero_inflation):
            raise DataError(f"zero_inflation is a formula like '~ 1'; got {zero_inflation!r}.")
        has_cover = options.deductible is not None or options.limit is not None
        # An exponential claim forgets its deductible, so its usual kernel serves.
        if has_cover and not getattr(self._make_kernel(options, True), "forgets", True):
            options = replace(options, covered=True)
        return options

    def _configure(self, grouped: bool) -> None:
        self._kernel = kernel = self._make_kernel(self._options, grouped)
        if own := self._options.inflation:
            self._kernel = InflatedKernel(kernel, own["names"], np.array(own["basis"]), grouped)  # type: ignore[arg-type]
        if self._options.covered and not kernel.law.constant:
            # The claims' own mean no longer estimates the level.
            kernel.rules = ("bayes", "plugin")

    @property
    def _shapes(self) -> tuple[Shape, ...]:
        return self._kernel.free_shapes + self._slopes + self._outer

    @property
    def _slopes(self) -> tuple[Shape, ...]:
        """The coefficients of the variance between risks."""
        if not self._options.heterogeneity:
            return ()
        coding = self._layout.sides.get("heterogeneity")
        return heterogeneity_shapes(coding.names[1:] if coding else None)

    @property
    def _outer(self) -> tuple[Shape, ...]:
        """The variance of each outer grouping's log level."""
        names = [
            name or at for at, name in enumerate(self._layout.groups[:-1])
        ] + self._layout.crossed
        return tuple(variance(f"sigma2[{name}]", 10.0, _NO_LEVEL.format(name)) for name in names)

    def _conditions(self) -> dict[str, Array]:
        rows, neutral = self._portfolio, {"counts": 1, "deductible": 0, "limit": np.inf}
        cover = neutral if self._response.is_amount else {}
        if self._kernel.size_role == "exposure":
            return {"offset": rows.offset, "weights": rows.get("exposure", 1)}
        return {"offset": rows.offset, **{k: rows.get(k, x) for k, x in cover.items()}}

    def _preparer(self) -> Callable[[Portfolio], Any]:
        assert self._data.partitions is not None
        kernel, variation, share = (
            self._kernel,
            self._variation,
            1 / len(self._data.partitions.pieces),
        )
        self._check_representative_rows()

        def prepare(rows: Portfolio) -> Panel:
            _check_rows(kernel, rows)
            return panel_of(kernel, variation, share, rows)

        return prepare

    def _check(self) -> None:
        if not self._data.partitions:
            self._check_representative_rows()
            _check_rows(self._kernel, self._portfolio)
        if zeros := self._data.representative_rows.sides.get("zero_inflation"):
            self._options = replace(self._options, inflation=describe_inflation(zeros))
            self._configure(bool(self._layout.groups))
        self._basis  # noqa: B018  Collinear columns are refused here.
        if max(self.nobs, self._size) < len(self.param_names):
            raise DataError(
                f"{self._size} rows are too few to identify {len(self.param_names)} parameters."
            )
        if self._layout.groups and self._kernel.law.shapes and not self._kernel.law.tie:
            self._check_risks(self._data.summary.risks[len(self._layout.groups) - 1])

    @property
    def _size(self) -> int:
        return self._data.partitions.size if self._data.partitions else len(self._portfolio.y)

    def _check_representative_rows(self) -> None:
        rows, name = self._data.representative_rows, self.endog_names
        if not rows.y.any():
            raise DataError(f"{name} is zero in every row, so there is no frequency to estimate.")
        if "limit" in rows.columns and (rows.y >= rows.columns["limit"]).all():
            raise DataError(f"{name} is at its limit in every row, so no amount is known.")
        if self._options.heterogeneity:
            check_heterogeneity(rows)
        if self._response.is_amount and self._kernel.row_shapes:
            each = rows.y / rows.get("counts", 1)
            if np.ptp(each) <= 1e-12 * each.max():
                raise DataError(f"{name} is the same for every claim, so it has no dispersion.")

    def _check_risks(self, count: int) -> None:
        if count < 2:
            raise DataError(
                "There is only one risk, and the variation between risks needs at least two. "
                "Leave out groups=, or add risks."
            )

    @cached_property
    def _basis(self) -> Basis:
        if self._data.partitions:
            basis = self._remote.basis
        elif self._response.is_amount:
            rows = self._portfolio
            basis = find_basis(
                rows.design, (rows.y < rows.get("limit", np.inf)) * rows.get("freq_weights", 1)
            )
        else:
            basis = super()._basis
        if basis.held.size and self._response.is_amount:
            raise DataError(
                "Every claim of some class is at its limit, so that class has no finite "
                "scale. Merge its level with another."
            )
        return basis

    @cached_property
    def _remote(self) -> RemotePanel:
        amount = self._response.is_amount
        return RemotePanel(
            self._data.prepared,
            self._layout.coding,
            lambda block: block.rows.exact if amount else block.rows.y,
        )

    @property
    def _cells(self) -> Design:
        return self._remote.design if self._data.partitions else super()._cells

    @property
    def _variation(self) -> Heterogeneity | None:
        return (
            Heterogeneity.of(self._data.representative_rows)
            if self._options.heterogeneity
            else None
        )

    def _make_objective(self) -> MixedObjective:
        kernel, further, variation = self._kernel, self._slopes + self._outer, self._variation
        if self._data.partitions:
            found = MixedObjective.on(kernel, self._remote, further, variation)
        else:
            found = MixedObjective.of(kernel, self._portfolio, self._basis, further, variation)
        rows, basis = self._data.sample, self._basis
        found.sample = lambda: panel_of(kernel, variation, 0.25, sample(rows), basis)
        return found

    def _approximated(self, nodes: int) -> Objective | None:
        return approximated(self._objective, self._data.representative_rows, nodes)

    @property
    def _variances(self) -> list[int]:
        law = self._kernel.law
        return [len(self.exog_names)] if law.shapes and not law.tie else []

    @property
    def _linked(self) -> set[int]:
        # A class's share and its level trade off along a curved ridge.
        law, width = self._kernel.law, len(self.exog_names)
        return set(range(width, width + len(law.shapes) * law.discrete))

    def _profile(self, fit: Fit, place: int) -> Profile | None:
        profile, law = super()._profile(fit, place), self._kernel.law
        if profile and law.discrete and law.shapes and place >= (width := len(self.exog_names)):
            # An empty class, or one without claims, has no slope by which to come back.
            profile.spare, own = profile.x.copy(), slice(width, width + len(law.shapes))
            profile.spare[own] = law.starts(0.1)[0]
        return profile

    def _widened(self, fit: Fit, place: int, critical: float, exactly: bool) -> Array | None:
        law, width = self._kernel.law, len(self.exog_names)
        if not (law.discrete or (self._slopes and exactly)):
            return super()._widened(fit, place, critical, exactly)
        whole, unit = self._profile(fit, place), np.eye(len(fit.params))
        assert whole is not None
        # The typical risk's variance; or the gap between classes of equal shares, as classes of
        # any shares may be as far apart as they like.
        part = replace(whole, quantity=linear(unit[width]), shape=Shape("sd", upper=30.0))
        if law.discrete:
            count, x = len(law.shapes) // 2, np.asarray(whole.spare)
            held = whole.problem.held | unit[width : width + count].any(axis=0)
            top, gap = whole.problem(whole.x, False).value, linear(-unit[width + count])
            part = replace(
                part,
                problem=replace(whole.problem, held=held),
                x=x,
                quantity=gap,
                top=top,
                spare=None,
            )
        found = part.limit(1, critical)
        return found.params if found else None

    def _by_moments(self, start: Array, cov_type: str) -> tuple[Optimum, Array]:
        rows = self._portfolio
        if self._kernel.size_role == "exposure":
            return super()._by_moments(start, cov_type)
        if rows.outer or self._options.heterogeneity or self._options.inflation:
            raise DataError(
                "method='moments' takes one grouping, one variance and no extra zeros. Use the "
                "default."
            )
        if not rows.design.is_intercept or {"deductible", "limit"} & set(rows.columns):
            raise DataError(
                "method='moments' needs a model with an intercept alone, and no deductible or "
                "limit. Use the default fit, which is by maximum likelihood."
            )
        if cov_type == "cluster":
            raise ValueError("method='moments' has a sandwich covariance over risks, not clusters.")
        return match_moments(self._objective, start)

    def _record(self, found: Optimum, *others: Any) -> Fit:  # type: ignore[override]
        fit = super()._record(found, *others)
        if self._objective.panel.truncated:
            judge_deductibles(fit, self._objective, self._data.sample, found.x)
        if zeros := self._data.representative_rows.sides.get("zero_inflation"):
            judge_inflation(fit, zeros, self._inflation)
        return fit

    @property
    def _inflation(self) -> slice:
        """The places of the extra zeros' coefficients."""
        stop = len(self.exog_names) + len(self._kernel.free_shapes)
        return slice(stop - self._kernel.trailing, stop)

    def _estimates_from(self, x: Array) -> MixedEstimates:
        objective, kernel = self._objective, self._kernel
        coordinates, shapes = np.split(x, [len(self.exog_names)])
        estimates = MixedEstimates()
        if kernel.law.tie:
            estimates = replace(estimates, centre=float(objective.centre @ coordinates))
        if terms := objective.variation:
            # The reported shape can overflow far from the data, as m = 1 is for amounts.
            slopes = shapes[len(kernel.shapes) :][: len(self._slopes)] / terms.unit
            sd = shapes[0] * np.exp(-np.sum(slopes * terms.centre) / 2)
            estimates = replace(estimates, sd=float(sd))
        if kernel.trailing:
            logit_coefficients = self._to_params(x)[0][self._inflation]
            inflation = objective.panel.mean(
                lambda block: special.expit(np.tensordot(logit_coefficients, block.rows.side, 1))
            )
            estimates = replace(estimates, inflation=float(inflation))
        if self._response.is_amount:
            shares = objective.panel.mean(_is_truncated_and_capped)
            estimates = replace(estimates, cover=(shares * self.nobs).round(6).tolist())
        return estimates


def _is_truncated_and_capped(block: Block) -> Array:
    """Whether each of a block's claims has a deductible, and whether it reached its limit."""
    zeros = np.zeros_like(block.offset)
    return np.array([block.rows.deductible > zeros, block.rows.exact == zeros])


def _is_formula(option: object) -> bool:
    return str(option).lstrip().startswith("~")


def _check_rows(kernel: Kernel, rows: Portfolio) -> None:
    """What any set of whole risks can be refused for."""
    check_constant(rows)
    if "deductible" in rows.columns:
        check_totals(kernel, rows)
