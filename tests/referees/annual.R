# Makes the figures that tests/test_annual_loss.py holds annual_loss to, by Panjer's recursion.
# Run in this folder: Rscript annual.R
suppressMessages({library(actuar); library(jsonlite)})

# The year's payment, if the layer's claims are rounded to multiples of `step` with their mean kept.
cover <- function(lev, attachment, limit, deductible, aggregate_limit, step, ...) {
  survival <- diff(lev(attachment + seq(0, limit, step))) / step
  masses <- -diff(c(1, survival, 0))
  n_steps <- (deductible + aggregate_limit) / step
  cdf <- suppressWarnings(aggregateDist(
    "recursive", model.sev = masses, x.scale = step, tol = 1e-14, maxit = n_steps, ...
  ))
  paid <- seq(0, aggregate_limit - step, step)
  above <- 1 - cdf(deductible + paid + step / 2)
  mean <- step * sum(above)
  # The cdf on the grid is nearest to the true one in the middle of a step.
  shown <- round(length(paid) * c(0.01, 0.3, 0.9))
  list(
    mean = mean, std = sqrt(step * sum((2 * paid + step) * above) - mean^2),
    x = paid[shown] + step / 2, cdf = 1 - above[shown]
  )
}

lognormal <- function(x) levlnorm(x, 9, 1.5)
pareto <- function(x) levpareto(x, 0.8, 5000)
figures <- list(
  negative_binomial = cover(
    lognormal, 5e4, 2e5, 1e5, 6e5, 50, model.freq = "negative binomial", size = 5, prob = 0.2
  ),
  infinite_mean = cover(pareto, 1e4, 1e5, 2e5, 1e6, 50, model.freq = "poisson", lambda = 30)
)
write_json(figures, "annual.json", digits = 12, auto_unbox = TRUE, pretty = TRUE)
