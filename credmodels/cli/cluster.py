"""``rate`` on a folder of Parquet files, by Dask's workers."""

import argparse
import itertools
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from .._optional import require
from ..comparison.ranking import compare
from ..errors import BoundaryWarning, DataError, FitWarning
from ..estimation.model import MODELS
from ..estimation.view import View
from ..files.writer import check_suffix
from . import candidates, inputs
from .choice import by_aic
from .console import check_outputs, emit, say

_IN_MEMORY = (
    "holdout claims report severity scale limits at level modifications crossed time cap decay "
    "power permanent"
)
#: Every fit is some passes over all the rows, so the candidates are few.
_USUAL = {
    "count": "Poisson PoissonGamma PoissonLognormal",
    "amount": "Gamma GammaGamma Lognormal",
    "ratio": "BuhlmannStraub",
}


def rate_on_cluster(options: argparse.Namespace) -> None:
    """Fit, choose by AIC, and have the workers write the premiums."""
    to_folder = _check(options)
    with _client(options) as client:
        say(f"Reading {options.file} on {len(client.nthreads())} workers ...")
        data = require("dask.dataframe", "dask").read_parquet(_shared(options.file))
        fits = _fit_all(data, options)
        with warnings.catch_warnings(action="ignore"):
            ranking = compare(fits)
        if not (sound := [name for name in ranking.index if fits[name].converged]):
            raise DataError("No model converged, so there are no premiums. Try a simpler formula.")
        chosen, reason = by_aic(fits, sound, bool(options.model))
        fit = fits[chosen]
        View(fit).record.announce()
        say("Pricing ...")
        summary, table = fit.summary(), fit.premiums(options.rule)
        if options.save:
            fit.save(options.save)
            say(f"Saved {chosen} to {options.save}")
        if to_folder:
            table.to_parquet(_shared(options.out))
            say(f"Wrote the premiums to {options.out}")
        elif options.out:
            say(*emit(table.compute().sort_index().reset_index(), options.out))
    say(*(f"warning: {each.advice}" for each in View(fit).vital_checks() if not each.ok))
    shown = ranking.to_string(float_format="{:.4f}".format), f"Chose {chosen}. {reason}", summary
    print(*shown, sep="\n\n", file=sys.stderr if options.out == "-" else sys.stdout)


def _check(options: argparse.Namespace) -> bool:
    """Refuse options that must fail, before any work. Gives whether ``--out`` is a folder."""
    for name in _IN_MEMORY.split() + ["select"] * (options.select not in (None, "aic")):
        if getattr(options, name):
            raise DataError(
                f"--{name} needs all the rows in memory. Leave out --workers and --scheduler."
            )
    if options.workers is not None and (options.workers < 1 or options.scheduler):
        raise DataError("Give --workers a number of at least 1, or --scheduler an address.")
    out = Path(options.out or "-")
    to_folder = out.name != "-" and out.suffix.lower() in ("", ".parquet")
    if to_folder and out.exists():
        raise DataError(
            f"{out} already exists, and old parts would mix with new. Choose a new folder."
        )
    if to_folder and Path(options.file).resolve() in out.resolve().parents:
        raise DataError(f"{out} is inside the input, whose next reading would include it.")
    if options.out and not to_folder:
        check_suffix(options.out)
    check_outputs([options.file], [None if to_folder else options.out, options.save])
    return to_folder


def _shared(path: str) -> str:
    """Workers have their own working folder."""
    return path if "://" in path else str(Path(path).resolve())


@contextmanager
def _client(options: argparse.Namespace) -> Iterator[Any]:
    distributed = require("distributed", "dask")
    with ExitStack() as stack:
        # Workers run whatever they are sent, so these listen to this machine alone.
        local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
        where = options.scheduler or stack.enter_context(
            distributed.LocalCluster(n_workers=options.workers, **local)
        )
        yield stack.enter_context(distributed.Client(where))


def _fit_all(data: Any, options: argparse.Namespace) -> dict[str, Any]:
    common, formula, fits = inputs.arguments(options), options.formula, {}
    settings = {name: x for name in ("k", "within") if (x := getattr(options, name)) is not None}
    names = options.model
    if not names:
        kind = "ratio" if settings else options.kind
        kind = kind or candidates.kind_of(
            formula, data.head(100_000, min(data.npartitions, 3)), common
        )
        names = _USUAL[kind].split()
    tried = [candidates.by_name(name) for name in names]
    if not options.model:
        tried = [each for each in tried if not each.refused(common, settings)] or tried[-1:]
    for number, each in enumerate(tried, 1):
        for name in each.refused(common, settings):
            raise DataError(f"{each.model} cannot take --{name.replace('_', '-')}.")
        say(f"Preparing {each.name} ({number} of {len(tried)}) ...")
        model, steps = (
            MODELS[each.model].from_formula(formula, data, eval_env={}, **common),
            itertools.count(1),
        )
        told = {
            "callback": lambda _, name=each.name, steps=steps: say(f"{name}: step {next(steps)}")
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BoundaryWarning)
            warnings.simplefilter("ignore", FitWarning)
            fits[each.name] = model.fit(**settings | ({} if each.refused(common, told) else told))
    return fits
