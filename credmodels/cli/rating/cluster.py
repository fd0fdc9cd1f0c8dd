"""``rate`` on a folder of Parquet files, by Dask's workers."""

import argparse
import itertools
import shutil
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from credmodels._optional import require
from credmodels.cli.console import check_outputs, emit, flag, say
from credmodels.cli.rating import candidates, inputs
from credmodels.cli.rating.choice import by_aic, converged
from credmodels.cli.rating.tables import NEGATIVE
from credmodels.comparison.ranking import compare
from credmodels.errors import BoundaryWarning, DataError, FitWarning
from credmodels.estimation.model_state import MODELS
from credmodels.estimation.view import View
from credmodels.files.writer import check_suffix

_IN_MEMORY = (
    "holdout claims report severity scale limits at level modifications crossed time cap decay "
    "power permanent where blank_as_zero unmatched severity_model"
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
        chosen, reason = by_aic(fits, converged(fits, ranking))
        fit = fits[chosen]
        View(fit).record.announce()
        say("Pricing ...")
        summary = fit.summary()
        table = fit.premiums(options.rule)
        failed = [check for check in View(fit).vital_checks() if not check.ok]
        for check in failed:
            if check.name == NEGATIVE:
                raise DataError(f"{check.advice} That needs all the rows in memory.")
        # The premiums are the likelier to fail, and must not then leave a new model behind.
        if to_folder:
            _write_folder(table, options.out)
            say(f"Wrote the premiums to {options.out}")
        elif options.out:
            table = table.compute().sort_index().reset_index()
            if options.out != "-":
                say(*emit(table, options.out))
        if options.save:
            fit.save(options.save)
            say(f"Saved {chosen} to {options.save}")
        if options.out == "-":
            emit(table, options.out)
    say(*(f"warning: {check.advice}" for check in failed))
    screen = sys.stderr if options.out == "-" else sys.stdout
    comparison = ranking.to_string(float_format="{:.4f}".format)
    print(comparison, f"Chose {chosen}. {reason}", summary, sep="\n\n", file=screen)


def _check(options: argparse.Namespace) -> bool:
    """Refuse options that must fail, before any work. Gives whether ``--out`` is a folder."""
    in_memory = _IN_MEMORY.split()
    if options.select != "aic":
        in_memory.append("select")
    for name in in_memory:
        if getattr(options, name):
            raise DataError(
                f"{flag(name)} needs all the rows in memory. Leave out --workers and --scheduler."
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


def _write_folder(table: Any, folder: str) -> None:
    """Have the workers write their parts. The folder is new, so a failure takes it away again."""
    try:
        table.to_parquet(_shared(folder))
    except BaseException:
        if "://" not in folder:
            shutil.rmtree(folder, ignore_errors=True)
        raise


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
    common = inputs.arguments(options)
    settings = inputs.fit_settings(options)
    if options.model:
        tried = [candidates.by_name(name) for name in options.model]
    else:
        kind = "ratio" if settings else options.kind
        if kind is None:
            first_rows = data.head(100_000, min(data.npartitions, 3))
            kind = candidates.kind_of(options.formula, first_rows, common)
        usual = [candidates.by_name(name) for name in _USUAL[kind].split()]
        tried = [model for model in usual if not model.refused(common, settings)] or usual[-1:]
    for candidate in tried:
        candidate.check(common, settings)

    fits = {}
    for number, candidate in enumerate(tried, 1):
        say(f"Preparing {candidate.name} ({number} of {len(tried)}) ...")
        given = candidate.given(common)
        model = MODELS[candidate.model].from_formula(options.formula, data, eval_env={}, **given)
        reporting = {"callback": _step_counter(candidate.name)}
        if candidate.refused(common, reporting):
            reporting = {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BoundaryWarning)
            warnings.simplefilter("ignore", FitWarning)
            fits[candidate.name] = model.fit(**settings, **reporting)
    return fits


def _step_counter(name: str) -> Callable[[Any], None]:
    steps = itertools.count(1)
    return lambda _: say(f"{name}: step {next(steps)}")
