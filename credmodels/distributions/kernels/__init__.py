"""The kernels: the likelihood and the premium of every mixed model.

A *risk*, such as a policy, has several rows and one hidden variable Θ, which is drawn from a
*mixing law* G. A *kernel* says how the rows are distributed given Θ, and integrates Θ out:

    likelihood of a risk = ∫ Π f(y | eta, Θ) dG(Θ),
    Bayes premium        = exp(eta) · E[level | the risk's rows].

The modules
-----------
base.py          `Kernel`: what every kernel supplies, and the Bayes and Bühlmann premium rules.

Claim counts:
counts.py        Poisson and negative binomial rows.
lindley_odds.py  The negative binomial-Lindley law, whose rows and mixing share a parameter.
extra_zeros.py   Zero inflation of any of those.

Claim amounts:
amounts.py       `AmountKernel`: prices up to a limit and above a deductible, and tails.
gamma.py         Exponential and gamma claims.
weibull.py       Weibull claims, as a power of exponential ones.
lognormal.py     Lognormal claims.
covered.py       Gamma and lognormal claims that were observed under a deductible or a limit.
covered_rows.py  The log-likelihood of such claims given Θ, row by row.
claims.py        The density, tail and limited mean of one claim given its mean.

Total losses:
tweedie.py       A Poisson number of gamma claims.

Where a Poisson-gamma premium is computed
-----------------------------------------
The model is `PoissonKernel` (counts.py) with `GammaLaw` (../laws.py).

1. `PoissonKernel.experience` sums a risk's claims n and its expected claims ``s = Σ exp(eta)``.
2. `Kernel.estimate` applies the premium rule. The Bayes rule calls `PoissonKernel.posterior`.
3. That asks the law, and `GammaLaw.posterior_moments` gives the level ``(α + n)/(α + s)``.
4. models/mixed/results/unit_price.py multiplies the level by the a-priori mean of the row to be
   priced, and estimation/predicting/price.py multiplies by its exposure.

How a deductible enters the likelihood
--------------------------------------
A claim y is seen only if it exceeds the deductible d, so its density f is divided by the tail
probability S at d. A claim that reached its limit has S(y) in place of f(y).

    With groups, the deductible acts given Θ:      ∫ Π [f(y | Θ) / S(d | Θ)] dG(Θ).
    Without, it also selects which Θ are seen:     ∫ f(y | Θ) dG(Θ) / ∫ S(d | Θ) dG(Θ).

- For exponential claims, `ExponentialKernel.terms` (gamma.py) has both in closed form.
- For Weibull claims, `WeibullKernel.terms` raises y and d to a power, which gives the same case.
- For gamma and lognormal claims, `CoveredRows` (covered_rows.py) subtracts ``log S(d)`` from each
  row, and the kernels of covered.py integrate Θ out.

The *price* of a claim above a deductible is another matter: see `AmountKernel.price_above`.

Notation
--------
eta       A row's linear predictor, with its offset and log exposure. Its *scale* is
          ``m = exp(eta)``.
level     The function of Θ that multiplies the scale to give a row's mean. It is Θ itself for
          Poisson counts, and 1/Θ for gamma claims.
u         ``log Θ``, over which the integrals are taken.
n, s      Two sums over a risk's rows, which each kernel defines. In most kernels the posterior
          depends on the rows through these alone.
M(n, s)   ``E[Θⁿ·exp(-sΘ)]`` under the mixing law. `MixingLaw.log_m` gives its log.
shape     The parameters other than the coefficients, on the optimiser's internal scale.
T, R      The numbers of rows in a risk and of risks. The rows' arrays are (T, R).
Q, S      The numbers of quadrature nodes and of shapes.

A sum over a risk's rows counts each row by its frequency weight.
"""
