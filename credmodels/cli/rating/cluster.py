"""The ``rate`` command on a folder of Parquet files, with Dask's workers doing the work.

This is used with ``--workers`` or ``--scheduler``. The rows are never all in memory, so the options
that need them are refused, and the model is chosen by AIC from a few candidates.
"""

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
from credmodels.data.sources import from_formula
from credmodels.errors import BoundaryWarning, DataError, FitWarning
from credmodels.estimation.model_state import MODELS
from credmodels.estimation.results import Results
from credmodels.estimation.view import View
from credmodels.files.typed.folders import check_plain_folder
from credmodels.files.writer import check_suffix

#: These options need all the rows in memory.
_IN_MEMORY_OPTIONS = (
    "load_excess",
    "threshold",
    "holdout",
    "claims",
    "report",
    "severity",
    "scale",
    "limits",
    "at",
    "level",
    "modifications",
    "crossed",
    "time",
    "cap",
    "decay",
    "power",
    "permanent",
    "where",
    "blank_as_zero",
    "unmatched",
    "severity_model",
)
#: The candidates for each kind of response. They are few, because every fit reads all the rows
#: several times.
_USUAL_MODELS = {
    "count": ("Poisson", "PoissonGamma", "PoissonLognormal"),
    "amount": ("Gamma", "GammaGamma", "Lognormal"),
    "ratio": ("BuhlmannStraub",),
}


def rate_on_cluster(options: argparse.Namespace) -> None:
    """Fit the candidates, choose one by AIC, and write its premiums."""
    _check_options(options)
    _check_paths(options)
    with _client(options) as client:
        say(f"Reading {options.file} on {len(client.nthreads())} workers ...")
        data = _read_parts(options.file)
        fits = _fit_all(data, options)
        with warnings.catch_warnings(action="ignore"):
            ranking = compare(fits)
        chosen, reason = by_aic(fits, converged(fits, ranking))
        fit = fits[chosen]
        View(fit).record.announce()

        say("Pricing ...")
        summary = fit.summary()
        premiums = fit.premiums(options.rule)
        failed_checks = [check for check in View(fit).vital_checks() if not check.ok]
        for check in failed_checks:
            if check.name == NEGATIVE:
                raise DataError(f"{check.advice} That needs all the rows in memory.")
        _write_outputs(premiums, fit, chosen, options)

    say(*(f"warning: {check.advice}" for check in failed_checks))
    # With `--out -`, the standard output holds the premiums alone.
    screen = sys.stderr if options.out == "-" else sys.stdout
    comparison = ranking.to_string(float_format="{:.4f}".format)
    print(comparison, f"Chose {chosen}. {reason}", summary, sep="\n\n", file=screen)


def _read_parts(name: str) -> Any:
    """Open a Parquet file or a folder of parts as a Dask table."""
    read_parquet = require("dask.dataframe", "dask").read_parquet
    has_keys = Path(name).is_dir() and any(Path(name).glob("*=*"))
    if has_keys:
        # Dask's default reader loses a key such as dept=01, if pandas wrote it as text.
        return read_parquet(_path_for_workers(name), filesystem="arrow")
    return read_parquet(_path_for_workers(name))


def _check_options(options: argparse.Namespace) -> None:
    """Refuse, before any work, the options that cannot be used on a cluster."""
    if options.shrink:
        raise DataError(
            "--shrink tests its formula in a backtest, which needs all the rows in memory. Run it "
            "on a sample without --workers or --scheduler, and give the formula that it prints; "
            "or write shrink(x) and smooth(x) in the formula yourself."
        )
    if inputs.is_restated(options):
        raise DataError(
            "--trend and --development need all the rows in memory. Leave out --workers and "
            "--scheduler, or restate the files first with credmodels.restate."
        )
    if options.tariff is not None or options.loadings:
        raise DataError(
            "--tariff and --loadings do not go with --workers or --scheduler. Leave those out; or "
            "use --save, and give the loaded model to credmodels.Tariff.from_fits."
        )
    refused = [name for name in _IN_MEMORY_OPTIONS if getattr(options, name)]
    if options.select and options.select != "aic":
        refused.append("select")
    if refused:
        raise DataError(
            f"{flag(refused[0])} needs all the rows in memory. Leave out --workers and --scheduler."
        )
    if options.workers is not None and (options.workers < 1 or options.scheduler):
        raise DataError("Give --workers a number of at least 1, or --scheduler an address.")


def _check_paths(options: argparse.Namespace) -> None:
    """Refuse, before any work, an input or outputs that cannot safely be used."""
    if Path(options.file).is_dir():
        check_plain_folder(Path(options.file))
    if not _is_folder(options.out):
        if options.out:
            check_suffix(options.out)
        check_outputs([options.file], [options.out, options.save])
        return

    folder = Path(options.out)
    if folder.exists():
        raise DataError(
            f"{folder} already exists, and old parts would mix with new. Choose a new folder."
        )
    if Path(options.file).resolve() in folder.resolve().parents:
        raise DataError(f"{folder} is inside the input, whose next reading would include it.")
    check_outputs([options.file], [None, options.save])


def _is_folder(out: str | None) -> bool:
    """Tell whether ``--out`` names a folder of Parquet parts, and not one file or the screen."""
    if not out:
        return False
    path = Path(out)
    return path.name != "-" and path.suffix.lower() in ("", ".parquet")


def _write_outputs(premiums: Any, fit: Results, name: str, options: argparse.Namespace) -> None:
    """Write the Dask table of premiums to ``--out``, and the fit to ``--save``."""
    # The premiums come first. They are the likelier to fail, and must not leave a new model behind.
    if _is_folder(options.out):
        _write_folder(premiums, options.out)
        say(f"Wrote the premiums to {options.out}")
    elif options.out:
        premiums = premiums.compute().sort_index().reset_index()
        if options.out != "-":
            say(*emit(premiums, options.out))
    if options.save:
        fit.save(options.save)
        say(f"Saved {name} to {options.save}")
    if options.out == "-":
        emit(premiums, options.out)


def _write_folder(table: Any, folder: str) -> None:
    """Have the workers write their parts. A local folder is new, so it is removed if they fail."""
    try:
        table.to_parquet(_path_for_workers(folder))
    except BaseException:
        if "://" not in folder:
            shutil.rmtree(folder, ignore_errors=True)
        raise


def _path_for_workers(path: str) -> str:
    """Make a local path absolute, because the workers have their own working folder."""
    return path if "://" in path else str(Path(path).resolve())


@contextmanager
def _client(options: argparse.Namespace) -> Iterator[Any]:
    """Connect to ``--scheduler``, or start ``--workers`` local workers and stop them afterwards."""
    distributed = require("distributed", "dask")
    with ExitStack() as stack:
        if options.scheduler:
            cluster = options.scheduler
        else:
            # Workers run whatever they are sent, so these listen to this machine alone.
            local_cluster = distributed.LocalCluster(
                n_workers=options.workers,
                host="127.0.0.1",
                dashboard_address=None,
                threads_per_worker=1,
            )
            cluster = stack.enter_context(local_cluster)
        yield stack.enter_context(distributed.Client(cluster))


def _fit_all(data: Any, options: argparse.Namespace) -> dict[str, Results]:
    """Fit each candidate to the Dask table, and return the fits by name."""
    common = inputs.arguments(options)
    settings = inputs.fit_settings(options)
    if options.model:
        to_fit = [candidates.by_name(name) for name in options.model]
    else:
        to_fit = _usual_candidates(data, options, common, settings)
    for candidate in to_fit:
        candidate.check(common, settings)

    fits = {}
    refusals = {}
    for number, candidate in enumerate(to_fit, start=1):
        say(f"Preparing {candidate.name} ({number} of {len(to_fit)}) ...")
        model_class = MODELS[candidate.model]
        arguments = candidate.given(common)
        try:
            model = model_class.from_formula(options.formula, data, eval_env={}, **arguments)
        except DataError as error:
            refusals[candidate.name] = error
            continue
        # Not every model's `fit` takes a callback.
        progress = {"callback": _step_counter(candidate.name)}
        if candidate.refused(common, progress):
            progress = {}
        # Only the chosen fit's warnings are shown, once it has been chosen.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BoundaryWarning)
            warnings.simplefilter("ignore", FitWarning)
            fits[candidate.name] = model.fit(**settings, **progress)
    candidates.report_failures(refusals, fatal=not fits)
    return fits


def _usual_candidates(
    data: Any, options: argparse.Namespace, common: dict[str, Any], settings: dict[str, Any]
) -> list[candidates.Candidate]:
    """List the usual models for this kind of response that accept the user's options."""
    if settings:
        # Only the credibility models for ratios take --k and --within.
        kind = "ratio"
    elif options.kind is not None:
        kind = options.kind
    else:
        first_rows = data.head(100_000, npartitions=min(data.npartitions, 3))
        kind = candidates.kind_of(options.formula, first_rows, common)

    usual = [candidates.by_name(name) for name in _USUAL_MODELS[kind]]
    if kind == "ratio" and candidates.has_shrunk_terms(
        from_formula(options.formula, data, {}, None)
    ):
        usual = [candidates.tweedie(grouped=bool(inputs.group_names(options)))]
    suitable = [candidate for candidate in usual if not candidate.refused(common, settings)]
    if suitable:
        return suitable
    # No model accepts the options. The last is kept, so that its check tells the user why.
    return usual[-1:]


def _step_counter(name: str) -> Callable[[Any], None]:
    """Return a callback for ``fit`` that reports the number of each step."""
    steps = itertools.count(1)

    def report_step(_: Any) -> None:
        say(f"{name}: step {next(steps)}")

    return report_step
