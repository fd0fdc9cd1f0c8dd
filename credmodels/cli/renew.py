"""The ``renew`` command, which moves a book's premiums toward a tariff."""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

from credmodels._optional import require
from credmodels.cli.console import (
    check_outputs,
    number_or_name,
    progress,
    say,
    write_outputs,
)
from credmodels.cli.rows import append_columns, describe_matches, describe_unit, read_tariff_rows
from credmodels.cli.tariffs import is_tariff_file
from credmodels.errors import DataError
from credmodels.files.writer import check_suffix
from credmodels.reporting.renewal import describe_renewal, in_words, write_renewal_report
from credmodels.tariff import renewal as renewals
from credmodels.tariff.view import TariffView


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``renew``, but for those that say how to read a file."""
    parser.add_argument("tariff", metavar="TARIFF", help="a file from 'rate --tariff'")
    parser.add_argument("file", metavar="FILE", help="the policies, one in each row")
    parser.add_argument(
        "--current",
        required=True,
        metavar="COLUMN",
        help="today's premiums; a blank is new business",
    )
    parser.add_argument(
        "--exposure",
        type=number_or_name,
        metavar="COLUMN",
        help="the cover that each premium is for: a column or a number; default: 1",
    )
    parser.add_argument(
        "--limits",
        type=_limits,
        metavar="LEAST,GREATEST",
        help="of each policy's change; write it with '=', as in --limits=-0.1,0.2",
    )
    parser.add_argument(
        "--target",
        type=_target,
        metavar="CHANGE",
        help="of the renewing policies' total, such as 0.03; or 'indicated', the tariff's own",
    )
    parser.add_argument("--out", help="a .csv, .tsv or .xlsx file, or - for standard output")
    parser.add_argument("--report", metavar="FILE", help="write an HTML report")


def _share(text: str) -> float:
    """Read a change, written as 0.03 or as 3%."""
    text = text.strip()
    return float(text[:-1]) / 100 if text.endswith("%") else float(text)


def _limits(text: str) -> tuple[float | None, float | None]:
    """Read ``--limits``. A side that is left empty has no limit."""
    try:
        least, greatest = (_share(part) if part.strip() else None for part in text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(
            "write the least and the greatest change, such as --limits=-0.1,0.2"
        ) from None
    return least, greatest


def _target(text: str) -> float | str:
    """Read ``--target``."""
    try:
        return text if text == "indicated" else _share(text)
    except ValueError:
        raise argparse.ArgumentTypeError("write a change such as 0.03, or indicated") from None


def renew(options: argparse.Namespace) -> None:
    """Move each policy toward a tariff, within limits, and meet a target for the total."""
    _check_options(options)
    view = TariffView(options.tariff)
    tariff = view.tariff
    data, output = read_tariff_rows(options, view, [options.current, options.exposure])

    progress("Pricing ...")
    renewal = renewals.renew(
        tariff,
        data,
        current=options.current,
        exposure=options.exposure,
        limits=options.limits,
        target=options.target,
    )
    notes = describe_matches(view.known_rows(data), len(data)) + describe_unit(options.exposure)
    # A policy's number is usually the file's first column, and a tariff need not read it.
    first_column = output.iloc[:, 0].set_axis(data.index)
    append_columns(output, renewal.table, "renewal_{}".format)

    writers: dict[str, Callable[[Path], None]] = {}
    written = []
    if options.report:
        writers[options.report] = partial(
            write_renewal_report, renewal, view, data, first_column, notes
        )
        written.append(f"Wrote the report to {options.report}")
    written += write_outputs(writers, output, options.out)

    screen = sys.stderr if options.out == "-" else sys.stdout
    dislocation = in_words(renewal.dislocation()).rename_axis(None)
    print(*describe_renewal(renewal), "", dislocation.to_string(), sep="\n", file=screen)
    screen.flush()
    say(*notes, *written)
    if not options.out:
        say(f"--out writes all {len(output):,} premiums.")


def _check_options(options: argparse.Namespace) -> None:
    """Refuse what must fail, before any table is read."""
    check_outputs([options.tariff, options.file], [options.out, options.report])
    if options.out:
        check_suffix(options.out)
    if options.report:
        require("matplotlib.figure", "plot")
    if not is_tariff_file(options.tariff):
        raise DataError(
            f"{options.tariff} is not a tariff. Write one with 'credmodels rate --tariff FILE'."
        )
