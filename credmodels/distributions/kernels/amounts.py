"""What the kernels for claim amounts share: limited prices, tails, and claims above a deductible.

Amounts, deductibles and limits are in units of the row's scale ``m = exp(eta)``. In those units a
claim is ``X = level·Y``, where Y has the mean one and a law that is a `Claim`, and

    log level = slope·log Θ + intercept.                                                   (1)

A risk's price for a claim that is seen above a deductible d, and is capped at a limit L, is

    E[ E[min(X, L) | X > d, level] | the risk's rows ].                                    (2)

`Claim.mean` is the inner expectation. If S is a claim's tail probability given the level, a new
risk's claim that is seen above d exceeds x with the probability

    E[S(x) / S(d)]       with groups, where the deductible acts given Θ,                   (3)
    E[S(x)] / E[S(d)]    without groups, where it also selects which Θ are seen.           (4)

Each subclass has its own likelihood. For the deductible's part in that, see the package's
docstring.
"""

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
    """A kernel whose rows are claim amounts. A deductible is called ``above`` in its methods."""

    counts = False
    sign = -1
    rules = ("bayes", "buhlmann", "plugin")
    remedy = "Pass limit= to price claims up to a policy limit, or use rule='plugin'."
    wider = "Cap the large claims, leave out groups=, or fit Lognormal or BuhlmannStraub."
    #: Whether a deductible acts given Θ, as in (3), or also selects which Θ are seen, as in (4).
    grouped = True
    #: Whether claims are memoryless: given Θ, the excess over a deductible is like a whole claim.
    memoryless = False

    # What a subclass supplies.

    @abstractmethod
    def claim(self, shape: Array) -> Claim:
        """Return the law of a claim over its mean, given the level."""

    @abstractmethod
    def log_level(self, shape: Array) -> tuple[float, float]:
        """Return the slope and the intercept of (1)."""

    @abstractmethod
    def statistics(self, rows: Rows, eta: Array, shape: Array) -> Experience:
        """Return the part of `experience` that is sums over the rows."""

    @abstractmethod
    def scaled_statistics(self, statistics: Experience, shape: Array) -> tuple[Array, Array]:
        """Return ``n`` and ``s`` on the scale on which the mixing law takes them."""

    @abstractmethod
    def survival(self, x: Values, counts: Values, shape: Array) -> Array:
        """Return the probability that a new risk's total of ``counts`` claims exceeds ``x``."""

    @abstractmethod
    def fine_mesh(self, shape: Array) -> Mesh:
        """Return a mesh fine enough for a claim's distribution function, as the level moves it."""

    @property
    def exact_survival(self) -> bool:
        """Whether `survival` keeps its digits far out in the tail."""
        return True

    def exponential(self, shape: Array) -> tuple[Kernel, float] | None:
        """If a power of a claim is exponential, return the kernel of that, and the power."""
        return None

    # What `Kernel` asks for.

    @property
    def stays(self) -> bool:
        return self.memoryless and self.grouped

    def experience(self, rows: Rows, eta: Array, shape: Array) -> Experience:
        return self.statistics(rows, eta, shape)

    def noise(self, shape: Array) -> Values:
        """Return ``Var(Y)·E[level²]``, the expected variance of one claim."""
        claim_variance = self.row_moment(2, np.ones(()), 1.0, shape) - 1
        return claim_variance * self.moment(2, 0.0, 0.0, shape)

    def conditional_cdf(
        self, y: Array, scale: Array, level: Array, shape: Array, size: Values = 1.0
    ) -> Array:
        z = np.log(y) - np.log(scale) - np.log(level)
        return self.claim(shape).cdf(z)

    # The posterior of the level, by quadrature.

    def conditional(self, rows: Rows, eta: Array, shape: Array) -> CoveredRows:
        """Return the rows' log-likelihood in ``log Θ``, with their deductibles and limits."""
        slope, intercept = self.log_level(shape)
        mode_guess = self.scaled_statistics(self.statistics(rows, eta, shape), shape)
        return CoveredRows(self.claim(shape), rows, eta + intercept, slope, mode_guess)

    def grid_from(self, conditional: Conditional, shape: Array, mesh: Mesh) -> tuple[Array, Array]:
        """Return the `grid` of levels and probabilities, from the rows' log-likelihood given Θ."""
        nodes = self.law.nodes(conditional, self.of_law(shape), mesh, False)
        _, probabilities = normalise(conditional.value(nodes.u) + nodes.log_weight)

        slope, intercept = self.log_level(shape)
        levels = np.exp(np.clip(slope * nodes.u + intercept, -600, 600))  # (1)
        levels = np.broadcast_to(levels, probabilities.shape)

        # The nodes rise in Θ, so they are reversed if the level falls with Θ.
        rising = slice(None, None, self.sign)
        return levels[rising], probabilities[rising]

    def moment_from(
        self, conditional: CoveredRows, power: int, uncapped: Array, shape: Array
    ) -> Array:
        """Return ``E[level^power | rows]``, from the rows' likelihood L given Θ.

        By (1), that is ``exp(power·intercept)·∫ Θ^(power·slope)·L dG / ∫ L dG``. Whether it is
        finite depends only on each risk's number of ``uncapped`` claims.
        """
        slope, intercept = self.log_level(shape)
        law_shape = self.of_law(shape)
        finite = np.isfinite(self.moment(power, uncapped, np.ones(()), shape))

        log_denominator = self.law.integrate(conditional, law_shape, EXACT, False).value
        conditional.tilt = np.where(finite, power * slope, 0.0)
        log_numerator = self.law.integrate(conditional, law_shape, EXACT, False).value
        conditional.tilt = 0.0

        log_moment = log_numerator - log_denominator + power * intercept
        return np.where(finite, np.exp(np.minimum(log_moment, 700)), np.inf)

    # Prices.

    def price(self, experience: Experience, shape: Array, rule: str, limit: Values) -> Estimate:
        """Return each risk's price for a whole claim, capped at ``limit`` if there is one.

        The Bayes rule gives (2) with d = 0. The plug-in rule takes the claim's limited mean at one
        level, the `plugin_level`, where the Bayes rule averages it over the posterior.
        """
        check_choice("rule", rule, self.rules)
        estimate = self.estimate(experience, shape, rule)
        any_limit = limit is not None and np.isfinite(limit).any()
        if any_limit:
            if rule == "buhlmann":
                raise ValueError("The linear rule takes no limit. Use rule='bayes' with limit=.")
            has_limit = np.isfinite(limit)
            # A row without a limit gets a placeholder, whose price is not used.
            limit = np.where(has_limit, limit, 1.0)
            limited = self.posterior_cost(experience, shape, 0.0, limit)
            estimate = choose_estimate(has_limit, limited, estimate)
        if rule != "plugin":
            return estimate

        plugin = self.plugin_level(experience, shape)
        if any_limit:
            plugin = np.where(has_limit, self.capped(plugin, limit, shape), plugin)
        # Its error is the posterior variance plus its squared distance from the Bayes price.
        return Estimate(plugin, estimate.mse + (estimate.level - plugin) ** 2)

    def price_above(
        self, experience: Experience, shape: Array, rule: str, above: Array, limit: Values
    ) -> Array:
        """Return (2), the mean of a claim that is seen above a deductible, and may be capped."""
        if self.memoryless:
            # The claim is the deductible, plus a whole claim that is capped at L - d.
            if not self.grouped:
                # That the claim exceeds d is itself evidence on Θ, which adds d to s.
                experience = experience | {"s": experience["s"] + above}
            excess_limit = None if limit is None else limit - above
            return above + self.price(experience, shape, rule, excess_limit).level

        check_choice("rule", rule, ("bayes",))
        if limit is None:
            limit = np.inf
        if self.grouped:
            return self.posterior_cost(experience, shape, above, limit).level
        return self.selected(shape, above, limit)

    def price_totals(
        self, claims: Array, total: Array, shape: Array, rule: str, limit: float | None
    ) -> Array:
        """Return the prices of risks that are known only by their number of claims and their total.

        Each claim is taken to equal the average. A kernel for which that loses information
        overrides this method.
        """
        has_claims = claims > 0
        average = np.where(has_claims, total, 1.0) / np.where(has_claims, claims, 1.0)
        rows = Rows(average[None], weight=claims[None])
        experience = self.experience(rows, np.zeros_like(rows.y), shape)
        return self.price(experience, shape, rule, limit).level

    def plugin_level(self, experience: Experience, shape: Array) -> Array:
        """Return ``1 / E[1/level | rows]``, the level at the posterior mean of the claims' rate."""
        return 1 / self.moment(-1, experience["n"], experience["s"], shape)

    def capped(self, level: Array, limit: Values, shape: Array) -> Array:
        """Return ``E[min(X, limit) | level]``."""
        return self.claim(shape).mean(level, 0.0, limit)

    def posterior_cost(
        self, experience: Experience, shape: Array, above: Values, limit: Values
    ) -> Estimate:
        """Return (2), and the posterior variance of its inner expectation."""
        if np.broadcast(experience["n"], above, limit).size == 0:
            return Estimate(np.zeros(0), np.zeros(0))

        def cost(shape: Array, n: Array, s: Array, above: Array, limit: Array) -> Array:
            rows, eta = self.condense(n, s)
            levels, probabilities = self.grid(rows, eta, shape, self.fine_mesh(shape))
            if np.isinf(limit).any():
                mean_level = self.moment(1, n, s, shape)
            else:
                mean_level = np.zeros_like(n)  # It is not used.
            return np.array(
                self.cost_on_grid(levels, probabilities, mean_level, shape, above, limit)
            )

        mean, variance = by_distinct(cost, shape, experience["n"], experience["s"], above, limit)
        return Estimate(mean, variance)

    def selected(self, shape: Array, above: Values, limit: Values) -> Array:
        """Return (2) for a new risk, whose only evidence is that this claim exceeds ``above``."""

        def cost(shape: Array, above: Array, limit: Array) -> Array:
            # That evidence is the same as one claim that was capped at the deductible.
            evidence = Rows(np.maximum(above, 1e-300)[None], exact=np.zeros((1, 1)))
            conditional = self.conditional(evidence, np.zeros_like(evidence.y), shape)
            if np.isinf(limit).any():
                uncapped = np.zeros_like(above)
                mean_level = self.moment_from(conditional, 1, uncapped, shape)
            else:
                mean_level = np.zeros_like(above)  # It is not used.
            levels, probabilities = self.grid_from(conditional, shape, self.fine_mesh(shape))
            return self.cost_on_grid(levels, probabilities, mean_level, shape, above, limit).level

        return by_distinct(cost, shape, above, limit)

    def cost_on_grid(
        self,
        levels: Array,
        probabilities: Array,
        mean_level: Array,
        shape: Array,
        above: Values,
        limit: Values,
    ) -> Estimate:
        """Return the mean and variance of ``E[min(X, limit) | X > above, level]`` over a grid.

        ``levels`` and ``probabilities`` are (Q, R). ``mean_level`` is the level's exact mean, which
        is used only where there is no limit.
        """
        costs = self.claim(shape).mean(levels, above, limit)
        mean, variance = centred(costs, probabilities)
        # Without a limit, a claim at a level too high for the nodes to reach costs just that level.
        # So add the part of the mean level that the grid has missed.
        missed_level = mean_level - (levels * probabilities).sum(axis=0)
        return Estimate(mean + np.where(np.isfinite(limit), 0, missed_level), variance)

    # The distribution of a new risk's claim.

    def tail(self, x: Array, shape: Array, upper: bool) -> Array:
        """Return ``P(X > x)`` if ``upper``, or else ``P(X ≤ x)``, accurately however small."""
        if self.law.constant:
            _, intercept = self.log_level(shape)
            z = np.log(x) - intercept
            claim = self.claim(shape)
            return np.exp(claim.log_sf(z)) if upper else claim.cdf(z)

        probability = np.minimum(self.survival(x, 1.0, shape), 1)
        if not upper:
            probability = 1 - probability
        if upper and self.exact_survival:
            return probability

        def log_density(log_amount: Array) -> Array:
            # The density of log X at log x is that of an amount of one under the scale 1/x.
            return self.marginal(1.0, -log_amount, shape)

        # A small probability has lost digits, so it is found again by integrating the density.
        far = probability < FAR
        if far.any():
            probability[far] = tail_integral(log_density, np.log(x[far]), upper)
        return probability

    def survival_above(self, x: Values, above: Values, counts: Values, shape: Array) -> Array:
        """Return (3) or (4), the `survival` of what is seen above a deductible."""
        if not self.grouped:
            probability_seen = self.survival(np.maximum(above, 1e-300), 1.0, shape)
            probability_seen = np.where(above == 0, 1, probability_seen)
            return self.survival(x, counts, shape) / probability_seen  # (4)

        if self.memoryless or not np.any(above):
            # In (3), S(x)/S(d) = S(x - d) for each claim.
            return self.survival(x - counts * above, counts, shape)

        single = self._mean_over_seen(self.claim(shape).log_sf, x, above, shape)  # (3)
        is_total = counts > 1
        if np.any(is_total):
            # A total of several such claims never has a deductible: the model refuses it.
            return np.where(is_total, self.survival(x, counts, shape), single)
        return single

    def density_above(self, x: Array, above: float, shape: Array) -> Array:
        """Return the density that goes with `survival_above`."""
        if not self.grouped:
            return np.exp(self.marginal(x, 0.0, shape)) / self.survival(above, 1.0, shape)

        def log_density(z: Array) -> Array:
            return self.claim(shape).density(z).value

        # Dividing by x turns the density of log X into that of X.
        return self._mean_over_seen(log_density, x, above, shape) / x

    def quantile_above(self, tail: Array, above: Values, shape: Array) -> Array:
        """Invert `survival_above`, by bisection on the log of the excess over the deductible."""
        unit = np.where(above == 0, 1.0, above)

        def amount(log_excess: Array) -> Array:
            return above + unit * np.exp(log_excess)

        def is_beyond(log_excess: Array) -> Array:
            return self.survival_above(amount(log_excess), above, 1.0, shape) <= tail

        return amount(bisect(is_beyond, tail.shape))

    def _mean_over_seen(
        self, log_function: Callable[[Array], Array], x: Values, above: Values, shape: Array
    ) -> Array:
        """Return ``E[g(x) / S(above)]`` over the prior's levels, as in (3).

        ``log_function`` gives log g from ``z = log(x / level)``.
        """

        def mean(shape: Array, x: Array, above: Array) -> Array:
            empty_rows, eta = self.condense(np.zeros_like(x), np.zeros_like(x))
            levels, probabilities = self.grid(empty_rows, eta, shape, self.fine_mesh(shape))
            with np.errstate(divide="ignore"):
                z = np.log(x) - np.log(levels)
                z_deductible = np.log(above) - np.log(levels)
            ratios = np.exp(log_function(z) - self.claim(shape).log_sf(z_deductible))
            return (probabilities * ratios).sum(axis=0)

        return by_distinct(mean, shape, x, above)

    # Simulation.

    def draw_excess(
        self,
        scale: Array,
        level: Array,
        counts: Values,
        above: Array,
        shape: Array,
        rng: np.random.Generator,
    ) -> Array:
        """Draw claims that are seen above their deductibles, and return the excess over those.

        Here ``above`` and the result are in money, and not in units of the scale.
        """
        whole_claims = self.draw(scale, level, counts, shape, rng)
        if self.memoryless or not above.any():
            return whole_claims

        # Solve S(X) = U·S(d) for a uniform U, whose log is minus a standard exponential.
        claim = self.claim(shape)
        log_mean = np.log(scale) + np.log(level)
        with np.errstate(divide="ignore"):
            log_seen = claim.log_sf(np.log(above) - log_mean)
            log_tail = log_seen - rng.exponential(size=len(whole_claims))
            amounts = np.exp(log_mean + claim.isf(log_tail))
        excess = np.maximum(amounts - above, 0)
        return np.where(above > 0, excess, whole_claims)


def choose_estimate(condition: Array, if_true: Estimate, if_false: Estimate) -> Estimate:
    """Take each risk's level and error from one of two estimates, as `numpy.where` does."""
    level = np.where(condition, if_true.level, if_false.level)
    mse = np.where(condition, if_true.mse, if_false.mse)
    return Estimate(level, mse)
