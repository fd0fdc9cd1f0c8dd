"""Time `annual_loss` against actuar's ``aggregateDist``, at equal accuracy. It needs R.

Each job is the mean and the 99% quantile of a cover. actuar gets the longest step, to within a
tenth, at which its worse figure is as accurate as our worse one. Its search for that
step is not timed, and its recursion stops at the aggregate limit.
"""

import json
import subprocess
import time
from unittest import mock

import numpy as np

import credmodels as cm
from credmodels.models.annual import grid

#: The Poisson mean, attachment, limit, aggregate deductible and aggregate limit.
COVERS = {
    "20 claims, 200 xs 50": (20, 5e4, 2e5, 1e5, 6e5),
    "1,250 claims, 750 xs 250": (1250, 25e4, 75e4, 2e6, 6e6),
    "20 claims, up to 1,000": (20, 0, 1e6, 5e5, 3e6),
    "500 claims, up to 1,000": (500, 0, 1e6, 12e6, 6e6),
}
R_JOB = """
suppressMessages(library(actuar))
given <- as.numeric(commandArgs(TRUE))
frequency <- given[1]; attachment <- given[2]; limit <- given[3]
deductible <- given[4]; aggregate_limit <- given[5]; truth <- given[6:7]; allowed <- given[8]
job <- function(step) {
  survival <- diff(levlnorm(attachment + seq(0, limit, step), 9, 1.5)) / step
  cdf <- suppressWarnings(aggregateDist(
    "recursive", model.freq = "poisson", lambda = frequency, model.sev = -diff(c(1, survival, 0)),
    x.scale = step, tol = 1e-12, maxit = ceiling((deductible + aggregate_limit) / step)
  ))
  x <- knots(cdf)
  below <- cdf(x)
  widths <- diff(pmin(pmax(c(x, Inf), deductible), deductible + aggregate_limit))
  # The quantile is interpolated, as ours is, which allows actuar a far longer step.
  c(sum(widths * (1 - below)), approx(below, x + step / 2, 0.99, ties = min)$y - deductible)
}
step <- limit / 8
while (max(abs(job(step) / truth - 1)) > allowed && step > limit / 2^16) {
  step <- limit / ceiling(1.1 * limit / step)
}
seconds <- replicate(3, system.time(for (i in 1:5) job(step))[["user.self"]] / 5)
cat(sprintf("[%g, %g]", median(seconds), max(abs(job(step) / truth - 1))))
"""


def job(frequency, attachment, limit, deductible, aggregate_limit):
    year = cm.annual_loss(
        frequency,
        cm.Lognormal.from_params(9, 1.5),
        attachment=attachment,
        limit=limit,
        aggregate_deductible=deductible,
        aggregate_limit=aggregate_limit,
    )
    return np.array([year.mean(), year.ppf(0.99)])


def seconds(terms):
    times = []
    for _ in range(9):
        start = time.process_time()
        job(*terms)
        times.append(time.process_time() - start)
    return np.median(times)


if __name__ == "__main__":
    print("| Cover | Our error | actuar's error | Our ms | actuar's ms | Times ours |")
    for name, terms in COVERS.items():
        with mock.patch.object(grid, "_FIRST_STEPS", 2**17):
            truth = job(*terms)
        error = np.abs(job(*terms) / truth - 1).max()
        arguments = [repr(float(each)) for each in (*terms, *truth, error)]
        output = subprocess.check_output(["Rscript", "-", *arguments], input=R_JOB, text=True)
        theirs, their_error = json.loads(output)
        ours = seconds(terms)
        times = f"{1000 * ours:.1f} | {1000 * theirs:.1f} | {theirs / ours:.1f}"
        print(f"| {name} | {error:.0e} | {their_error:.0e} | {times} |")
    print(f"100,000 claims, up to 1,000: {1000 * seconds((1e5, 0, 1e6, 2.4e9, 2e8)):.0f} ms")
