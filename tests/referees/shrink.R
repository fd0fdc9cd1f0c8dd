# Makes the figures that tests/test_shrink_referees.py holds shrink() and smooth() to.
# Run in this folder, with CREDMODELS_REFERENCE_DATA set: Rscript shrink.R
suppressMessages({library(mgcv); library(jsonlite)})

folder <- Sys.getenv("CREDMODELS_REFERENCE_DATA")
policies <- subset(read.csv(file.path(folder, "swedish_motorcycle.csv.gz")), duration > 0)

# Bands are closed on the right, and are numbered from 1.
band <- function(x, edges) factor(cut(x, c(-Inf, edges, Inf), labels = FALSE))
policies <- transform(
  policies,
  zone = factor(zon),
  class = factor(mcklass),
  age = band(agarald, c(20, 25, 30, 35, 40, 50, 60)),
  vehicle_age = band(fordald, c(1, 3, 5, 10, 15))
)
claims <- transform(subset(policies, antskad > 0), average = skadkost / antskad)

# The penalty D'D on the steps between neighbouring bands.
steps <- function(bands) {
  penalty <- crossprod(diff(diag(nlevels(bands))))
  dimnames(penalty) <- list(levels(bands), levels(bands))
  list(penalty = penalty)
}
# Without rescaled penalties, a term's variance is the dispersion over its smoothing parameter.
control <- gam.control(scalePenalty = FALSE, epsilon = 1e-11, efs.tol = 1e-9)

term_edf <- function(fit) sapply(fit$smooth, function(s) sum(fit$edf[s$first.para:s$last.para]))

# Each level's price over that of the base class, and the standard error of its log.
relativities <- function(fit, base, name) {
  levels <- levels(fit$model[[name]])
  rows <- base[rep(1, length(levels)), ]
  rows[[name]] <- levels
  design <- predict(fit, rows, type = "lpmatrix")
  contrasts <- sweep(design, 2, predict(fit, base, type = "lpmatrix"))
  list(
    relativity = unname(exp(drop(contrasts %*% coef(fit)))),
    se = unname(sqrt(rowSums((contrasts %*% fit$Vp) * contrasts)))
  )
}

# z = H / (H + m / v), where H is a level's information, and m is 1 or its number of neighbours.
credibility <- function(fit, name, variance, dispersion) {
  row_information <- if (fit$family$family == "poisson") fitted(fit) else fit$prior.weights
  information <- tapply(row_information / dispersion, fit$model[[name]], sum)
  neighbours <- if (name == "zone") 1 else diag(steps(fit$model[[name]])$penalty)
  as.vector(information / (information + neighbours / variance))
}

figures <- function(fit, base, dispersion = 1) {
  variances <- unname(dispersion / fit$sp)
  names <- sapply(fit$smooth, function(s) s$term)
  list(
    variances = variances,
    edf = term_edf(fit),
    dispersion = dispersion,
    base_rate = as.vector(predict(fit, base, type = "response")),
    terms = unname(Map(function(name, variance) {
      c(relativities(fit, base, name), list(z = credibility(fit, name, variance, dispersion)))
    }, names, variances))
  )
}

# The frequency. The optimiser "efs" is the Fellner-Schall update of Wood and Fasiolo (2017).
frequency <- function(optimizer) {
  fit <- gam(
    antskad ~ s(zone, bs = "re") + s(class, bs = "mrf", xt = steps(policies$class)) +
      s(age, bs = "mrf", xt = steps(policies$age)) + offset(log(duration)),
    family = poisson, data = policies, method = "REML", optimizer = optimizer, control = control
  )
  base <- data.frame(zone = "4", class = "3", age = "6", duration = 1)
  oldest <- transform(base, age = "8")
  c(figures(fit, base), list(
    llf = as.numeric(logLik(fit)),
    unseen_zone_rate = as.vector(predict(fit, oldest, type = "response", exclude = "s(zone)"))
  ))
}

# The severity, at a given dispersion.
severity <- function(optimizer, dispersion) {
  gam(
    average ~ s(zone, bs = "re") + s(vehicle_age, bs = "mrf", xt = steps(claims$vehicle_age)),
    family = Gamma("log"), data = claims, weights = antskad, scale = dispersion,
    method = "REML", optimizer = optimizer, control = control
  )
}
severity_figures <- function(optimizer, dispersion) {
  figures(severity(optimizer, dispersion), data.frame(zone = "4", vehicle_age = "4"), dispersion)
}

# mgcv's own estimate of the dispersion is not Pearson's, so we refit until Pearson's settles.
dispersion <- 1
repeat {
  fit <- severity("efs", dispersion)
  pearson <- sum(residuals(fit, "pearson")^2) / (nrow(claims) - sum(fit$edf))
  if (abs(pearson - dispersion) < 1e-8) break
  dispersion <- pearson
}

newton <- c("outer", "newton")
out <- list(
  versions = list(R = as.character(getRversion()), mgcv = as.character(packageVersion("mgcv"))),
  frequency = list(efs = frequency("efs"), newton = frequency(newton)),
  severity = list(
    efs = severity_figures("efs", dispersion),
    newton = severity_figures(newton, dispersion)
  )
)
write_json(out, "shrink.json", digits = I(8), auto_unbox = TRUE, pretty = TRUE)
