# Makes the panels and the figures that tests/test_referees.py holds credmodels to.
# Run in this folder: Rscript run.R
suppressMessages({
  library(actuar); library(lme4); library(glmmTMB); library(flexmix); library(jsonlite)
})
set.seed(20)
out <- list(versions = lapply(
  setNames(nm = c("actuar", "lme4", "glmmTMB", "flexmix")),
  function(name) as.character(packageVersion(name))
))

# An unbalanced panel of ratios: risks within sectors within regions, each with its own trend.
sectors <- data.frame(sector = 1:14, region = rep(1:4, c(2, 5, 3, 4)))
risks <- sectors[rep(1:14, sample(2:6, 14, TRUE)), ]
risks$risk <- seq_len(nrow(risks))
level <- 100 + rnorm(4, 0, 14)[risks$region] + rnorm(14, 0, 9)[risks$sector] + rnorm(nrow(risks), 0, 7)
trend <- rnorm(nrow(risks), 1, 1.2)
ratios <- do.call(rbind, lapply(risks$risk, function(i) {
  year <- sort(sample(1:9, sample(4:9, 1)))
  weight <- round(runif(length(year), 1, 30), 1)
  ratio <- round(level[i] + trend[i] * year + rnorm(length(year), 0, 12 / sqrt(weight)), 3)
  data.frame(risks[i, ], year, weight, ratio, row.names = NULL)
}))
write.csv(ratios, "ratios.csv", row.names = FALSE)

wide <- risks
for (name in c("ratio", "weight")) for (year in 1:9) {
  rows <- ratios[ratios$year == year, ]
  wide[[paste0(name, year)]] <- rows[[name]][match(wide$risk, rows$risk)]
}
formulas <- list(~risk, ~sector + sector:risk, ~region + region:sector + region:sector:risk)
for (depth in 1:3) for (method in c("Buhlmann-Gisler", "Ohlsson", "iterative")) {
  fit <- eval(bquote(cm(.(formulas[[depth]]), wide, ratios = ratio1:ratio9, weights = weight1:weight9,
                        method = method, tol = 1e-12, maxit = 10000)))
  premiums <- predict(fit)
  out$actuar[[paste(depth, tolower(method))]] <- list(
    variances = unname(if (method == "iterative") fit$iterative else fit$unbiased),
    premiums = if (is.list(premiums)) unname(premiums) else list(premiums)
  )
}
for (center in c(FALSE, TRUE)) {
  fit <- cm(~risk, wide, ratios = ratio1:ratio9, weights = weight1:weight9, regformula = ~year,
            regdata = data.frame(year = 1:9), adj.intercept = center, tol = 1e-12, maxit = 10000)
  out$regression[[tolower(center)]] <- unname(predict(fit, newdata = data.frame(year = 10)))
}

mixed <- list(
  straub = ratio ~ 1 + (1 | risk),
  covariates = ratio ~ year + factor(region) + (1 | risk),
  hierarchy = ratio ~ 1 + (1 | region) + (1 | sector) + (1 | risk),
  regression = ratio ~ year + (year | risk)
)
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-11))
for (name in names(mixed)) for (reml in c(FALSE, TRUE)) {
  fit <- lmer(mixed[[name]], ratios, weights = weight, REML = reml, control = tight)
  out$lmer[[paste(name, if (reml) "reml" else "ml")]] <- list(
    llf = as.numeric(logLik(fit)), epv = sigma(fit)^2, intercept = fixef(fit)[[1]],
    se = sqrt(vcov(fit)[1, 1]), premiums = unname(predict(fit, transform(risks, year = 10)))
  )
}
fit <- glmmTMB(ratio ~ 1 + ar1(factor(year) + 0 | risk), ratios)
drift <- VarCorr(fit)$cond$risk
out$drift <- list(llf = as.numeric(logLik(fit)), vhm = drift[1, 1], epv = sigma(fit)^2,
                  rho = attr(drift, "correlation")[1, 2])

# An unbalanced panel of counts, with a rating factor that changes over time.
policy <- rep(1:300, sample(1:6, 300, TRUE))
counts <- data.frame(policy, x = round(rnorm(length(policy)), 2), exposure = round(runif(length(policy), 0.2, 2), 2))
mu <- counts$exposure * exp(-0.3 + 0.3 * counts$x + rnorm(300, 0, 0.9)[policy])
counts$claims <- rnbinom(length(policy), size = 5, mu = mu)
write.csv(counts, "counts.csv", row.names = FALSE)

formula <- claims ~ x + offset(log(exposure)) + (1 | policy)
fit <- glmer(formula, counts, poisson, nAGQ = 25)
out$glmer <- list(coefficients = unname(fixef(fit)), sigma2 = VarCorr(fit)$policy[1], se = sqrt(vcov(fit)[2, 2]))
for (family in c("poisson", "nbinom2")) {
  fit <- glmmTMB(formula, counts, family = family)
  out$laplace[[family]] <- list(llf = as.numeric(logLik(fit)), sigma2 = VarCorr(fit)$cond$policy[1])
}
for (k in 2:4) {
  fit <- stepFlexmix(claims ~ 1 | policy, data = counts, k = k, nrep = 10, verbose = FALSE,
                     model = FLXMRglmfix(fixed = ~x, family = "poisson", offset = log(counts$exposure)),
                     control = list(minprior = 0, tolerance = 1e-10, iter.max = 3000))
  out$flexmix[[as.character(k)]] <- fit@logLik
}
write_json(out, "figures.json", digits = 12, auto_unbox = TRUE, pretty = TRUE)
