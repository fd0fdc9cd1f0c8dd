"""`MixedModel`, the base class of the mixed distributions.

A model joins a *kernel*, which is the distribution of a row given its risk's level, to a *mixing
law*, which is the distribution of the levels among the risks. A subclass names the two. This class
checks the options and the data, builds the likelihood from `engine`, and makes the distributions
of `frozen`. The method ``fit`` is inherited from `LikelihoodModel`.

The parameters are in this order:

1. the regression coefficients;
2. the kernel's shapes: the law's, the rows' own, and the extra zeros' coefficients (`_inflation`);
3. the slopes of ``heterogeneity=`` (`_slopes`);
4. the variance of each outer grouping (`_outer`).
"""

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
from credmodels.estimation.fitting.objective import Objective, Search
from credmodels.estimation.fitting.optimiser import Optimum
from credmodels.estimation.inference.profile import Profile, linear
from credmodels.estimation.options import ModelOptions
from credmodels.estimation.record import Fit
from credmodels.estimation.shrinkage import ShrunkOptimum
from credmodels.models.mixed.engine.blocks import Block, Panel
from credmodels.models.mixed.engine.deductible_ridge import (
    note_unidentified_scales,
    refuse_truncated_totals,
)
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
    note_inflation_boundaries,
)
from credmodels.models.mixed.frozen.severity import (
    OuterSeverityDistribution,
    SeverityDistribution,
    TruncatedDistribution,
)
from credmodels.models.mixed.shrunk_fit import ShrunkFit

#: What it means when an outer grouping's variance is estimated at zero.
_NO_OUTER_VARIATION = (
    "the groups of {} differ no more than by chance, so their experience earns no credibility"
)
#: The range over which the differences between risks are profiled.
_SPREAD = Shape("sd", upper=30.0)


@dataclass(frozen=True)
class MixedEstimates:
    """What a fit's prices need besides its parameters. A field that does not apply is None."""

    #: For a law whose shape is tied to the mean, the portfolio's average linear predictor.
    centre: float | None = None
    #: Under heterogeneity, the standard deviation between risks where its covariates are zero.
    sd: float | None = None
    #: The portfolio's average probability of an extra zero.
    inflation: float | None = None
    #: For amounts, the numbers of truncated and of capped claims. They tell this likelihood from
    #: one under other deductibles or limits.
    cover: list[float] | None = None
    #: If the data identify a claim's distribution only above some amount, this is that amount.
    above: float | None = None


class MixedModel(LikelihoodModel[Fitted]):
    """A model whose rows are independent given their risk's level. Use one of its subclasses."""

    # A subclass sets these two, or else overrides `_make_kernel`.
    _law: ClassVar[MixingLaw]
    _kernel_class: ClassVar[Any]

    _estimates_class = MixedEstimates
    _nests = True
    _takes_partitions = True
    _shrinks = True

    # The options, and the kernel that follows from them.

    @classmethod
    def _make_kernel(cls, options: ModelOptions, grouped: bool) -> Kernel:
        """Return the kernel under these options. ``grouped`` says whether there are groups."""
        return cls._kernel_class(cls._law)

    @classmethod
    def _refused(cls) -> tuple[str, ...]:
        has_fixed_variance = hasattr(cls, "_law") and not cls._law.varies
        return ("heterogeneity",) if has_fixed_variance else ()

    def _checked_options(self, options: ModelOptions, source: Source) -> ModelOptions:
        heterogeneity = options.heterogeneity
        if heterogeneity is not None:
            law = self._make_kernel(options, grouped=options.groups is not None).law
            if not law.varies:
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

        if options.deductible is not None or options.limit is not None:
            # An exponential claim forgets its deductible, so its usual kernel serves.
            usual_kernel = self._make_kernel(options, grouped=True)
            if not getattr(usual_kernel, "memoryless", True):
                options = replace(options, covered=True)
        return options

    def _configure(self, grouped: bool) -> None:
        kernel = self._make_kernel(self._options, grouped)
        self._kernel = kernel
        inflation = self._options.inflation
        if inflation:
            zeros_basis = np.array(inflation["basis"])
            self._kernel = InflatedKernel(kernel, inflation["names"], zeros_basis, grouped)  # type: ignore[arg-type]
        if self._options.covered and not kernel.law.constant:
            # The claims' own mean no longer estimates the level, so Bühlmann's rule is not offered.
            kernel.rules = ("bayes", "plugin")

    # The parameters that follow the coefficients.

    @property
    def _shapes(self) -> tuple[Shape, ...]:
        return self._kernel.free_shapes + self._slopes + self._outer

    @property
    def _inflation(self) -> slice:
        """The positions of the extra zeros' coefficients, which end the kernel's shapes."""
        stop = len(self.exog_names) + len(self._kernel.free_shapes)
        return slice(stop - self._kernel.trailing, stop)

    @property
    def _slopes(self) -> tuple[Shape, ...]:
        """The coefficients of the variance between risks, under ``heterogeneity=``."""
        if not self._options.heterogeneity:
            return ()
        coding = self._layout.sides.get("heterogeneity")
        # The formula's intercept is the law's own shape. A power of the mean has no formula.
        names = coding.names[1:] if coding else None
        return heterogeneity_shapes(names)

    @property
    def _outer(self) -> tuple[Shape, ...]:
        """The variance of each outer grouping's log level: the nested ones, then the crossed."""
        # The last nested grouping is the risks themselves.
        nested = self._layout.groups[:-1]
        names = [name if name else depth for depth, name in enumerate(nested)]
        return tuple(
            variance(f"sigma2[{name}]", upper=10.0, at_lower=_NO_OUTER_VARIATION.format(name))
            for name in [*names, *self._layout.crossed]
        )

    # Distributions with known parameters.

    @classmethod
    def _literature(cls, kernel: Kernel, scale: float, values: Array) -> dict[str, float]:
        """Return the parameters as the literature names them, and as ``from_params`` takes them.

        ``scale`` is ``exp(x'β)``, and ``values`` are the kernel's shapes on their natural scale.
        """
        scale_is_mean = kernel.counts or kernel.size_role == "exposure"
        params = {"mean" if scale_is_mean else "scale": scale}
        for shape, value in zip(kernel.shapes, values, strict=True):
            if shape.of_log:
                # The shape is the variance of log Θ, and v is that of Θ.
                params["v"] = np.expm1(value)
            else:
                params[shape.name] = value
        return params

    @classmethod
    def _from_named(cls, params: Mapping[str, float], **options: Any) -> Any:
        """Return the distribution with these parameters. This inverts `MixedModel._literature`."""
        kernel = cls._make_kernel(ModelOptions(**options), grouped=True)
        placeholders = np.ones(len(kernel.shapes))
        names = list(MixedModel._literature(kernel, 1.0, placeholders))
        if set(params) != set(names):
            raise TypeError(f"from_params takes {', '.join(names)}; got {', '.join(params)}.")
        for name in names:
            check_positive(**{name: params[name]}, zero=name in ("v", "k"))

        scale = params[names[0]]
        values = [
            np.log1p(params["v"]) if shape.of_log else params[shape.name] for shape in kernel.shapes
        ]
        return cls._distribution(scale, *values, **options)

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
        """Return the distribution with this scale, and these natural ``values`` of the shapes.

        ``above`` truncates an amount from below. ``zeros`` is the probability of an extra zero.
        ``outer`` is the variance that unknown outer groups add to the log of an amount. The
        ``options`` are those that `_make_kernel` reads.
        """
        if outer:

            def at_level(level: float) -> Any:
                return cls._distribution(
                    scale * level, *values, grouped=grouped, above=above, **options
                )

            return OuterSeverityDistribution(at_level(1.0), float(outer), at_level)

        kernel = cls._make_kernel(ModelOptions(**options), grouped)
        shapes = np.array(values, dtype=float)
        params = cls._literature(kernel, float(scale), shapes)
        # The state is what is saved. Its recipe says how to make the kernel again.
        recipe = {"class": cls._saved_name(), "options": options, "grouped": grouped}
        state = {"recipe": recipe, "scale": float(scale), "values": shapes}

        distribution_class = _distribution_class(kernel)
        if above:
            distribution_class = TruncatedDistribution
            state["above"] = float(above)
        if zeros is not None:
            distribution_class = InflatedDistribution
            state["zeros"] = float(zeros)
            params["inflation"] = zeros
        return distribution_class(state, kernel, params)

    # Checks of the data.

    def _check(self) -> None:
        # The rows of a Dask table are checked by `_preparer`.
        if not self._data.partitions:
            self._check_representative_rows()
            _check_whole_risks(self._kernel, self._portfolio)

        zeros_design = self._data.representative_rows.sides.get("zero_inflation")
        if zeros_design:
            # The kernel can take on the extra zeros only now that their columns are known.
            self._options = replace(self._options, inflation=describe_inflation(zeros_design))
            self._configure(grouped=bool(self._layout.groups))

        self._basis  # noqa: B018  Collinear columns are refused here.

        n_params = len(self.param_names)
        if max(self.nobs, self._n_rows) < n_params:
            raise DataError(f"{self._n_rows} rows are too few to identify {n_params} parameters.")

        if self._layout.groups and self._estimates_law:
            risks_depth = len(self._layout.groups) - 1
            self._check_risks(self._data.summary.risks[risks_depth])

    @property
    def _n_rows(self) -> int:
        """The number of rows, whatever their frequency weights."""
        if self._data.partitions:
            return self._data.partitions.size
        return len(self._portfolio.y)

    @property
    def _estimates_law(self) -> bool:
        """Whether the mixing law has a shape to estimate. A tied shape follows from the mean."""
        law = self._kernel.law
        return bool(law.shapes) and not law.tie

    def _check_representative_rows(self) -> None:
        """Refuse data that, taken as a whole, leave some parameter without an estimate."""
        rows = self._data.representative_rows
        name = self.endog_names
        if not rows.y.any():
            raise DataError(f"{name} is zero in every row, so there is no frequency to estimate.")
        if "limit" in rows.columns and (rows.y >= rows.columns["limit"]).all():
            raise DataError(f"{name} is at its limit in every row, so no amount is known.")
        if self._options.heterogeneity:
            check_heterogeneity(rows)
        if self._response.is_amount and self._kernel.row_shapes:
            mean_claims = rows.y / rows.get("counts", 1)
            if np.ptp(mean_claims) <= 1e-12 * mean_claims.max():
                raise DataError(f"{name} is the same for every claim, so it has no dispersion.")

    def _check_risks(self, n_risks: int) -> None:
        """Refuse a number of risks from which the mixing law cannot be estimated."""
        if n_risks < 2:
            raise DataError(
                "There is only one risk, and the variation between risks needs at least two. "
                "Leave out groups=, or add risks."
            )

    # The likelihood.

    def _conditions(self) -> dict[str, Array]:
        rows = self._portfolio
        conditions = {"offset": rows.offset}
        if self._kernel.size_role == "exposure":
            conditions["weights"] = rows.get("exposure", 1)
        elif self._response.is_amount:
            conditions["counts"] = rows.get("counts", 1)
            conditions["deductible"] = rows.get("deductible", 0)
            conditions["limit"] = rows.get("limit", np.inf)
        return conditions

    @cached_property
    def _basis(self) -> Basis:
        if self._data.partitions:
            basis = self._remote.basis
        elif self._response.is_amount:
            # A class's scale is finite only if some claim of it lies below its limit.
            rows = self._portfolio
            is_uncapped = rows.y < rows.get("limit", np.inf)
            basis = find_basis(rows.design, is_uncapped * rows.get("freq_weights", 1))
        else:
            basis = super()._basis
        if basis.held.size and self._response.is_amount:
            raise DataError(
                "Every claim of some class is at its limit, so that class has no finite "
                "scale. Merge its level with another."
            )
        return basis

    @property
    def _cells(self) -> Design:
        return self._remote.design if self._data.partitions else super()._cells

    def _heterogeneity(self) -> Heterogeneity | None:
        """Return the columns on which the variance between risks depends, if it depends on any."""
        if not self._options.heterogeneity:
            return None
        return Heterogeneity.of(self._data.representative_rows)

    def _make_objective(self) -> MixedObjective:
        kernel = self._kernel
        heterogeneity = self._heterogeneity()
        further_shapes = self._slopes + self._outer
        basis = self._basis
        if self._data.partitions:
            objective = MixedObjective.on(kernel, self._remote, further_shapes, heterogeneity)
        else:
            objective = MixedObjective.of(
                kernel, self._portfolio, basis, further_shapes, heterogeneity
            )

        # The search for a huge portfolio's optimum starts from that of a sample of the risks. The
        # sample's panel is built only then, and may use a quarter of the cache of design matrices.
        rows = self._data.sample
        objective.sample = lambda: panel_of(kernel, heterogeneity, 0.25, sample(rows), basis)
        return objective

    def _approximated(self, nodes: int) -> Objective | None:
        return approximated(self._objective, self._data.representative_rows, nodes)

    # Dask tables, whose rows stay on the workers.

    def _preparer(self) -> Callable[[Portfolio], Panel]:
        assert self._data.partitions is not None
        # `prepare` is sent to the workers, so it must not refer to the model.
        kernel = self._kernel
        heterogeneity = self._heterogeneity()
        cache_share = 1 / len(self._data.partitions.pieces)
        self._check_representative_rows()

        def prepare(rows: Portfolio) -> Panel:
            _check_whole_risks(kernel, rows)
            return panel_of(kernel, heterogeneity, cache_share, rows)

        return prepare

    @cached_property
    def _remote(self) -> RemotePanel:
        """The panels that `_preparer` made on the workers, seen as one."""
        is_amount = self._response.is_amount

        def evidence(block: Block) -> Array:
            """Return what keeps a class's coefficient finite: uncapped amounts, or any claims."""
            return block.rows.exact if is_amount else block.rows.y

        return RemotePanel(self._data.prepared, self._layout.coding, evidence)

    # Fitting.

    def _fit_with_shrunk_terms(self, search: Search, start: Array | None) -> ShrunkOptimum:
        return ShrunkFit(self._objective_without_effects, self._layout.coding, search).run(start)

    def _by_moments(self, start: Array, cov_type: str) -> tuple[Optimum, Array]:
        rows = self._portfolio
        if self._kernel.size_role == "exposure":
            # Loss costs have no method of moments, and the base class says so.
            return super()._by_moments(start, cov_type)
        if rows.outer or self._options.heterogeneity or self._options.inflation:
            raise DataError(
                "method='moments' takes one grouping, one variance and no extra zeros. Use the "
                "default."
            )
        has_cover = "deductible" in rows.columns or "limit" in rows.columns
        if not rows.design.is_intercept or has_cover:
            raise DataError(
                "method='moments' needs a model with an intercept alone, and no deductible or "
                "limit. Use the default fit, which is by maximum likelihood."
            )
        if cov_type == "cluster":
            raise ValueError("method='moments' has a sandwich covariance over risks, not clusters.")
        return match_moments(self._objective, start)

    def _record(
        self, optimum: Optimum, covariance: Array, unidentified: Array, method: str, cov_type: str
    ) -> Fit:
        """Make the record of the fit, and add any notes on deductibles and extra zeros."""
        fit = super()._record(optimum, covariance, unidentified, method, cov_type)
        if self._objective.panel.truncated:
            note_unidentified_scales(fit, self._objective, self._data.sample, optimum.x)
        zeros_design = self._data.representative_rows.sides.get("zero_inflation")
        if zeros_design:
            note_inflation_boundaries(fit, zeros_design, self._inflation)
        return fit

    def _estimates_from(self, x: Array) -> MixedEstimates:
        objective = self._objective
        kernel = self._kernel
        shapes = x[len(self.exog_names) :]
        estimates = MixedEstimates()

        if kernel.law.tie:
            estimates = replace(estimates, centre=objective.average_eta(x))

        heterogeneity = objective.variation
        if heterogeneity:
            # Var Θ = sd²·exp(slopes·columns), and the optimiser's sd is that at the columns'
            # centre. The sd at zero is kept because the reported shape can overflow there: zero
            # may be far from the data, as a scale of one is for amounts.
            first_slope = len(kernel.shapes)
            slopes = shapes[first_slope : first_slope + len(self._slopes)] / heterogeneity.unit
            sd_at_zero = shapes[0] * np.exp(-np.sum(slopes * heterogeneity.centre) / 2)
            estimates = replace(estimates, sd=float(sd_at_zero))

        if kernel.trailing:
            params, _ = self._to_params(x)
            logit_coefficients = params[self._inflation]

            def extra_zero_probability(block: Block) -> Array:
                return special.expit(np.tensordot(logit_coefficients, block.rows.side, 1))

            inflation = objective.panel.mean(extra_zero_probability)
            estimates = replace(estimates, inflation=float(inflation))

        if self._response.is_amount:
            shares = objective.panel.mean(_is_truncated_and_capped)
            estimates = replace(estimates, cover=(shares * self.nobs).round(6).tolist())
        return estimates

    # Profile likelihoods, and the doubt about the variance between risks.

    @property
    def _law_positions(self) -> range:
        """The positions of the law's shapes among the parameters, if the law is not tied."""
        width = len(self.exog_names)
        return range(width, width + len(self._kernel.law.shapes))

    @property
    def _variances(self) -> list[int]:
        return [self._law_positions[0]] if self._estimates_law else []

    @property
    def _linked(self) -> set[int]:
        # In a finite mixture, a class's share and its level trade off along a curved ridge.
        return set(self._law_positions) if self._kernel.law.discrete else set()

    def _profile(self, fit: Fit, place: int) -> Profile | None:
        profile = super()._profile(fit, place)
        law = self._kernel.law
        is_shape = place >= len(self.exog_names)
        if profile and is_shape and law.discrete and law.shapes:
            # An empty class, or one without claims, has no slope by which to come back. So the
            # profile gets a second start, with classes of equal shares and similar levels.
            profile.spare = profile.x.copy()
            profile.spare[self._law_positions] = law.starts(0.1)[0]
        return profile

    def _widened(self, fit: Fit, place: int, critical: float, exactly: bool) -> Array | None:
        """Return the parameters at the confidence limit where the risks differ most.

        Usually one parameter says how much they differ. In a finite mixture, or under
        heterogeneity, none does, and another quantity is profiled in its place.
        """
        law = self._kernel.law
        if not law.discrete and not (self._slopes and exactly):
            return super()._widened(fit, place, critical, exactly)

        profile = self._profile(fit, place)
        assert profile is not None
        if law.discrete:
            profile = _profile_of_class_gap(profile, self._law_positions)
        else:
            profile = _profile_of_typical_sd(profile, self._law_positions[0])
        upper_limit = profile.limit(1, critical)
        return upper_limit.params if upper_limit else None


def _profile_of_typical_sd(profile: Profile, position: int) -> Profile:
    """Profile the standard deviation of a typical risk's level, which is ``x[position]``."""
    selector = np.zeros(len(profile.x))
    selector[position] = 1.0
    return replace(profile, quantity=linear(selector), shape=_SPREAD)


def _profile_of_class_gap(profile: Profile, law_positions: range) -> Profile:
    """Profile the log of the ratio of a finite mixture's highest level to its lowest.

    The classes are held at equal shares, because with free shares they may be as far apart as they
    like. The fall in the log-likelihood is still measured from the whole model's maximum.
    """
    # The law's shapes are the log shares and then the log levels, relative to the highest class.
    n_shares = len(law_positions) // 2
    held = profile.problem.held.copy()
    held[law_positions[:n_shares]] = True
    gap = np.zeros(len(profile.x))
    gap[law_positions[n_shares]] = -1.0
    return replace(
        profile,
        problem=replace(profile.problem, held=held),
        # The profile's second start has equal shares.
        x=np.asarray(profile.spare),
        quantity=linear(gap),
        shape=_SPREAD,
        top=profile.problem(profile.x, False).value,
        spare=None,
    )


def _distribution_class(kernel: Kernel) -> Any:
    """Return the class of a kernel's distributions: of counts, of loss costs or of amounts."""
    if kernel.counts:
        return CountDistribution
    if kernel.size_role == "exposure":
        return LossDistribution
    return SeverityDistribution


def _is_truncated_and_capped(block: Block) -> Array:
    """Say whether each claim has a deductible, and whether it reached its limit: (2, T, R)."""
    shape = block.offset.shape
    is_truncated = np.broadcast_to(block.rows.deductible > 0, shape)
    is_capped = np.broadcast_to(block.rows.exact == 0, shape)
    return np.array([is_truncated, is_capped])


def _is_formula(option: object) -> bool:
    """Say whether an option is a formula without a response, such as ``"~ area"``."""
    return str(option).lstrip().startswith("~")


def _check_whole_risks(kernel: Kernel, rows: Portfolio) -> None:
    """Make the checks that apply to any set of whole risks, and so to each Dask partition."""
    check_constant(rows)
    if "deductible" in rows.columns:
        refuse_truncated_totals(kernel, rows)
