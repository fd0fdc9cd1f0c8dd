"""The likelihood of a mixed distribution, and the search for its maximum.

A risk's rows are independent given its hidden level Θ, which has the mixing law G. With the linear
predictor ``eta = design row · coefficients + offset``, the log-likelihood is

    Σ over the risks of  log ∫ Π over the risk's rows of f(y | eta, Θ) dG(Θ).

From blocks to a log-likelihood
-------------------------------
1. `blocks` cuts the portfolio into a `Panel` of `Block` objects, once. A block holds whole risks
   of about one length, and stores equal risks once, with their count.
2. `block_likelihood` takes one block at given parameters. It computes eta and asks the kernel (in
   `credmodels.distributions.kernels`) for each risk's integral and its derivatives in eta and in
   the shapes. The chain rule turns those into a gradient and a Hessian in the parameters.
3. `likelihood` adds up the blocks. Start reading at `Likelihood.__call__`.
4. `search` chooses starting values, climbs to the highest maximum, and checks the quadrature.

Nested and crossed levels
-------------------------
An *outer grouping* is any grouping but the risks themselves, such as the sectors that hold them.
Each outer group has a lognormal level, which shifts the eta of all its rows. The risks are then no
longer independent, so step 3 is not a plain sum. `Likelihood` hands the blocks to one of two
integrals, which evaluate step 2 under shifts of eta and so work with every kernel.

- `nested` integrates nested groupings by adaptive Gauss-Hermite quadrature.
- `crossed` uses Laplace's method on all the outer groupings if any of them is crossed. Its linear
  algebra is in `sparse`.

After the fit, `posterior` gives each outer group's estimated level and credibility.

The other modules
-----------------
- `heterogeneity` lets the variance between risks depend on their class, in step 2.
- `deductible_ridge` handles fits in which claims above a deductible say little of those below it.
- `moments` estimates by the method of moments instead of by maximum likelihood.
- `remote` is a `Panel` whose blocks are held by Dask's workers.

Notation
--------
``x`` is the optimiser's vector of parameters. It holds, in this order, the *coordinates* (the
coefficients in a nearly orthonormal `Basis`), the kernel's *shapes* on their internal scale, the
slopes of any heterogeneity, and the standard deviation σ of each outer grouping.

A *cell* is a distinct row of the design. A kernel's ``sign`` is 1 if a level multiplies the mean,
and -1 if it multiplies an amount's rate and so divides the mean.

In the shapes of arrays, R counts a block's risks, T the rows of a risk, C the block's cells, W the
coordinates (the design's width), S the shapes, and P all the parameters.
"""
