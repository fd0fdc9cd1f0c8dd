"""What the kernels for claim amounts share: layers, tails, and claims above a deductible."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from credmodels._types import Array, Values
from credmodels.distributions.kernels.base import Estimate, Experience, Kernel
from credmodels.distributions.kernels.claims import Claim
from credmodels.distributions.kernels.covered_rows import CoveredRows
from credmodels.distributions.mixing import by_distinct
from credmodels.distributions.quadrature import Conditional
from credmodels.distributions.special import FAR, bisect, centred, normalise, tail_integral
from credmodels.distributions.terms import EXACT, Mesh, Rows
from credmodels.errors import check_choice


class AmountKernel(Kernel):
    """Amounts, deductibles and limits are in units of the scale ``m``."""

    counts, sign = False, -1
    rules = ("bayes", "buhlmann", "plugin")
    remedy = "Pass limit= to price claims up to a policy limit, or use rule='plugin'."
    wider = "Cap the large claims, leave out groups=, or fit Lognormal or BuhlmannStraub."
    #: With groups a deductible acts given Θ; without, it also selects which Θ are seen.
    grouped = True
    #: Whether the excess over a deductible is like a whole claim, given Θ.
    forgets = False

    @abstractmethod
    def claim(self, shape: Array) -> Claim:
        """The law of a claim over its mean, given the level."""

    @abstractmethod
    def log_level(self, shape: Array) -> tuple[float, float]:
        """The slope and intercept of the log level in ``log Θ``."""

    @abstractmethod
    def statistics(self, rows: Rows, eta: Array, shape: Array) -> Experience:
        """`experience`, as far as sums hold it."""

    @abstractmethod
    def pull(self, found: Experience, shape: Array) -> tuple[Array, Array]:
        """What the law's search for a mode takes as ``n`` and ``s``."""

    @abstractmethod
    def survival(self, x: Values, counts: Values, shape: Array) -> Array:
        """The probability that a new risk's total of ``counts`` claims exceeds ``x``."""

    @abstractmethod
    def fine(self, shape: Array) -> Mesh:
        """A mesh that follows a claim's distribution function, as the level moves it."""

    @property
    def stays(self) -> bool:
        return self.forgets and self.grouped

    def experience(self, rows: Rows, eta: Array, shape: Array) -> Experience:
        return self.statistics(rows, eta, shape)

    def noise(self, shape: Array) -> Values:
        excess = self.row_moment(2, np.ones(()), 1.0, shape) - 1
        return excess * self.moment(2, 0.0, 0.0, shape)

    def conditional(self, rows: Rows, eta: Array, shape: Array) -> CoveredRows:
        """The rows' log-likelihood as a function of ``log Θ``."""
        (slope, offset), guess = (
            self.log_level(shape),
            self.pull(self.statistics(rows, eta, shape), shape),
        )
        return CoveredRows(self.claim(shape), rows, eta + offset, slope, guess)

    def levels(self, given: Conditional, shape: Array, mesh: Mesh) -> tuple[Array, Array]:
        """`grid`, from that."""
        nodes, (slope, offset) = (
            self.law.nodes(given, self.of_law(shape), mesh, False),
            self.log_level(shape),
        )
        p, rising = (
            normalise(given.value(nodes.u) + nodes.log_weight)[1],
            slice(None, None, self.sign),
        )
        level = np.exp(np.clip(slope * nodes.u + offset, -600, 600))
        return np.broadcast_to(level, p.shape)[rising], p[rising]

    def tilted(self, given: CoveredRows, power: int, exact: Array, shape: Array) -> Array:
        """`moment`, from that. Only the number of ``exact`` claims can make it finite."""
        (slope, offset), law = self.log_level(shape), self.of_law(shape)
        finite = np.isfinite(self.moment(power, exact, np.ones(()), shape))
        whole = self.law.integrate(given, law, EXACT, False).value
        given.tilt = power * slope * finite
        tilted, given.tilt = self.law.integrate(given, law, EXACT, False).value, 0.0
        return np.where(finite, np.exp(np.minimum(tilted - whole + power * offset, 700)), np.inf)

    def conditional_cdf(
        self, y: Array, scale: Array, level: Array, shape: Array, size: Values = 1.0
    ) -> Array:
        return self.claim(shape).cdf(np.log(y) - np.log(scale) - np.log(level))

    def capped(self, level: Array, limit: Values, shape: Array) -> Array:
        """The mean of a claim capped at ``limit``, given the level."""
        return self.claim(shape).mean(level, 0.0, limit)

    def plugin(self, experience: Experience, shape: Array) -> Array:
        """The level at the posterior mean of the rate."""
        return 1 / self.moment(-1, experience["n"], experience["s"], shape)

    def average(
        self, level: Array, p: Array, mean: Array, shape: Array, above: Values, limit: Values
    ) -> Estimate:
        """The mean and variance of `Claim.mean` over some levels, whose exact ``mean`` is known."""
        found, variance = centred(self.claim(shape).mean(level, above, limit), p)
        # Without a limit, a level too high for the nodes to reach costs just what it is.
        missed = np.where(np.isfinite(limit), 0, mean - (level * p).sum(axis=0))
        return Estimate(found + missed, variance)

    def over_levels(
        self, experience: Experience, shape: Array, above: Values, limit: Values
    ) -> Estimate:
        """`average`, over each risk's posterior."""

        def both(shape: Array, n: Array, s: Array, above: Array, limit: Array) -> Array:
            level, p = self.grid(*self.condense(n, s), shape, self.fine(shape))
            mean = self.moment(1, n, s, shape) if np.isinf(limit).any() else 0 * n
            return np.array(self.average(level, p, mean, shape, above, limit))

        if not np.broadcast(experience["n"], above, limit).size:
            return Estimate(np.zeros(0), np.zeros(0))
        return Estimate(*by_distinct(both, shape, experience["n"], experience["s"], above, limit))

    def price(self, experience: Experience, shape: Array, rule: str, limit: Values) -> Estimate:
        """`estimate`, of a claim that may be capped."""
        check_choice("rule", rule, self.rules)
        best = self.estimate(experience, shape, rule)
        plugin = self.plugin(experience, shape) if rule == "plugin" else best.level
        if limit is not None and np.isfinite(limit).any():
            if rule == "buhlmann":
                raise ValueError("The linear rule takes no limit. Use rule='bayes' with limit=.")
            capped, limit = np.isfinite(limit), np.where(np.isfinite(limit), limit, 1.0)
            own = self.over_levels(experience, shape, 0.0, limit)
            best = Estimate(*(np.where(capped, *each) for each in zip(own, best, strict=True)))
            if rule == "plugin":
                plugin = np.where(capped, self.capped(plugin, limit, shape), plugin)
        return Estimate(plugin, best.mse + (best.level - plugin) ** 2) if rule == "plugin" else best

    def price_above(
        self, experience: Experience, shape: Array, rule: str, above: Array, limit: Values
    ) -> Array:
        """The mean of a claim that is seen above a deductible, and may be capped."""
        if self.forgets:
            seen = experience if self.grouped else experience | {"s": experience["s"] + above}
            return (
                above
                + self.price(seen, shape, rule, None if limit is None else limit - above).level
            )
        check_choice("rule", rule, ("bayes",))
        limit = np.inf if limit is None else limit
        if self.grouped:
            return self.over_levels(experience, shape, above, limit).level
        return self.selected(shape, above, limit)

    def selected(self, shape: Array, above: Values, limit: Values) -> Array:
        """``E[min(X, limit) | X > above]`` for a new risk, of which that claim is evidence."""

        def mean(shape: Array, above: Array, limit: Array) -> Array:
            capped = Rows(np.maximum(above, 1e-300)[None], exact=np.zeros((1, 1)))
            given = self.conditional(capped, 0 * capped.y, shape)
            whole = self.tilted(given, 1, 0 * above, shape) if np.isinf(limit).any() else 0 * above
            return self.average(
                *self.levels(given, shape, self.fine(shape)), whole, shape, above, limit
            ).level

        return by_distinct(mean, shape, above, limit)

    def _seen(self, log: Callable[[Array], Array], x: Values, above: Values, shape: Array) -> Array:
        """The mean, over the levels, of a function of a claim's z over its tail at ``above``."""

        def mean(shape: Array, x: Array, above: Array) -> Array:
            level, p = self.grid(*self.condense(0 * x, 0 * x), shape, self.fine(shape))
            with np.errstate(divide="ignore"):
                z, floor = (np.log(each) - np.log(level) for each in (x, above))
            return (p * np.exp(log(z) - self.claim(shape).log_sf(floor))).sum(axis=0)

        return by_distinct(mean, shape, x, above)

    def survival_above(self, x: Values, above: Values, counts: Values, shape: Array) -> Array:
        """`survival`, of what is seen above a deductible."""
        if self.grouped and (self.forgets or not np.any(above)):
            return self.survival(x - counts * above, counts, shape)
        if not self.grouped:
            floor = self.survival(np.maximum(above, 1e-300), 1.0, shape)
            return self.survival(x, counts, shape) / np.where(above, floor, 1)
        single = self._seen(self.claim(shape).log_sf, x, above, shape)
        return (
            np.where(counts > 1, self.survival(x, counts, shape), single)
            if np.any(counts > 1)
            else single
        )

    def density_above(self, x: Array, above: float, shape: Array) -> Array:
        """The density that goes with `survival_above`."""
        if not self.grouped:
            return np.exp(self.marginal(x, 0.0, shape)) / self.survival(above, 1.0, shape)
        return self._seen(lambda z: self.claim(shape).density(z)[0], x, above, shape) / x

    def quantile_above(self, tail: Array, above: Values, shape: Array) -> Array:
        """The inverse of `survival_above`."""
        unit = np.where(above, above, 1.0)

        def beyond(log: Array) -> Array:
            return self.survival_above(above + unit * np.exp(log), above, 1.0, shape) <= tail

        return above + unit * np.exp(bisect(beyond, tail.shape))

    def tail(self, x: Array, shape: Array, upper: bool) -> Array:
        """`survival`, or one less it, with all its digits however small it is."""
        if self.law.constant:
            claim, z = self.claim(shape), np.log(x) - self.log_level(shape)[1]
            return np.exp(claim.log_sf(z)) if upper else claim.cdf(z)
        out = np.minimum(self.survival(x, 1.0, shape), 1)
        out = out if upper else 1 - out
        if (far := out < FAR).any() and not (upper and self.exact_survival):
            # The density of the log amount, which is that of an amount of one under another scale.
            out[far] = tail_integral(lambda z: self.marginal(1.0, -z, shape), np.log(x[far]), upper)
        return out

    @property
    def exact_survival(self) -> bool:
        """Whether `survival` keeps its digits far out."""
        return True

    def draw_excess(
        self,
        scale: Array,
        level: Array,
        counts: Values,
        above: Array,
        shape: Array,
        rng: np.random.Generator,
    ) -> Array:
        """`draw`, of what claims that are seen above their deductibles exceed those by."""
        whole = self.draw(scale, level, counts, shape, rng)
        if self.forgets or not above.any():
            return whole
        claim, log = self.claim(shape), np.log(scale) + np.log(level)
        with np.errstate(divide="ignore"):
            tail = claim.log_sf(np.log(above) - log) - rng.exponential(size=len(whole))
            return np.where(above > 0, np.maximum(np.exp(log + claim.isf(tail)) - above, 0), whole)

    def exponential(self, shape: Array) -> tuple[Kernel, float] | None:
        """If a power of a claim is exponential: that kernel, and the power."""
        return None

    def price_totals(
        self, claims: Array, total: Array, shape: Array, rule: str, limit: float | None
    ) -> Array:
        """The levels of risks known only by their number of claims and their total."""
        some = claims > 0
        rows = Rows(np.where(some, total, 1.0)[None] / np.where(some, claims, 1.0), claims[None])
        experience = self.experience(rows, np.zeros_like(rows.y), shape)
        return self.price(experience, shape, rule, limit).level
