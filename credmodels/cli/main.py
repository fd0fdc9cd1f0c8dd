"""Arguments, and errors as one line."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from credmodels._version import __version__
from credmodels.cli.console import say
from credmodels.cli.demo import demo
from credmodels.cli.predict import predict
from credmodels.cli.rating.command import rate
from credmodels.cli.rating.inputs import CLAIMS, ROLES
from credmodels.pricing.scale import BonusMalusScale


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See '{self.prog} --help'.\n")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading FILE (needed only when it is ambiguous)")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    group.add_argument(
        "--sep", type=lambda s: "\t" if s in ("tab", r"\t") else s, help="such as ';' or tab"
    )
    group.add_argument("--encoding", help="such as cp1250")
    group.add_argument("--header", type=int, metavar="LINE", help="the line of the column names")
    group.add_argument("--sheet", help="the sheet of a workbook")
    group.add_argument("--text", action="append", default=[], metavar="COLUMN", help="keep as text")


def _add_claims(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("claims kept apart, which become 'claims' and 'amount'")
    group.add_argument("--claims", metavar="FILE", help="a table with one row a claim")
    group.add_argument("--claims-sheet", metavar="SHEET", help="its sheet, in a workbook")
    group.add_argument(
        "--on", action="append", metavar="COLUMN", help="what both files share; default: --groups"
    )
    for name, meaning in CLAIMS.items():
        group.add_argument(f"--{name}", metavar="COLUMN", help=meaning)
    group.add_argument(
        "--claim-cap", type=float, metavar="NUMBER", help="the most that one claim counts for"
    )
    group.add_argument(
        "--unmatched",
        choices=["raise", "drop"],
        help="what to do with claims that match no row; default: raise",
    )


def _add_cleaning(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("unwanted rows and blanks, in the holdout too")
    group.add_argument("--where", metavar="EXPR", help='keep these rows, such as "exposure > 0"')
    group.add_argument(
        "--blank-as-zero",
        action="append",
        default=[],
        metavar="COLUMN",
        help="read its blank cells as zero; may repeat",
    )


def _add_renewal(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("experience rating")
    for name, meaning in {
        "cap": "the most that a row's total counts for; the excess is spread",
        "decay": "with --time, what each earlier period's weight is multiplied by",
        "k": "a given credibility constant",
        "power": "the variance's power of the mean: 1 for counts, 2 for amounts",
    }.items():
        group.add_argument(f"--{name}", type=float, metavar="NUMBER", help=meaning)
    group.add_argument(
        "--within", choices=["poisson"], help="take the variance within risks to be the mean"
    )
    group.add_argument(
        "--permanent", action="store_true", help="a lasting level beside a drifting one"
    )
    group.add_argument(
        "--at", action="append", metavar="COLUMN=VALUE", help="the period to price; may repeat"
    )
    group.add_argument(
        "--modifications", action="store_true", help="write each premium's calculation"
    )


def _scale(text: str) -> BonusMalusScale:
    try:
        return BonusMalusScale(*(each if each == "top" else int(each) for each in text.split(",")))  # type: ignore[arg-type]
    except (TypeError, ValueError) as error:
        raise argparse.ArgumentTypeError(
            f"write LEVELS,START[,BONUS,MALUS], such as 9,4: {error}"
        ) from None


def _limits(text: str) -> list[float]:
    found = [float(each) for each in text.split(",")]
    if not all(0 < each < float("inf") for each in found):
        raise argparse.ArgumentTypeError("limits must be positive")
    return found


def _add_pricing(parser: argparse.ArgumentParser, out: str | None) -> None:
    rules = ["bayes", "buhlmann", "plugin"]
    parser.add_argument("--rule", choices=rules, default="bayes", help="default: bayes")
    parser.add_argument(
        "--out", default=out, help="a .csv, .tsv or .xlsx file, or - for standard output"
    )


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="credmodels",
        description="Insurance credibility and experience rating.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"credmodels {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(run: Any) -> argparse.ArgumentParser:
        added = commands.add_parser(
            run.__name__, help=run.__doc__, description=run.__doc__, allow_abbrev=False
        )
        added.set_defaults(run=run)
        return added

    command(demo)
    rating = command(rate)
    rating.add_argument("file", metavar="FILE", help="a table, or - for standard input")
    rating.add_argument("--formula", required=True, help='such as "claims ~ area + C(age)"')
    rating.add_argument(
        "--groups",
        action="append",
        default=[],
        metavar="COLUMN",
        help="each row's risk; repeat for a hierarchy, outermost first",
    )
    rating.add_argument(
        "--crossed",
        action="append",
        default=[],
        metavar="COLUMN",
        help="a grouping that is not nested",
    )
    rating.add_argument(
        "--heterogeneity", metavar="FORMULA", help="'power', or such as '~ channel'"
    )
    rating.add_argument(
        "--level", metavar="COLUMN", help="the grouping to price; default: the innermost"
    )
    for role, meaning in ROLES.items():
        rating.add_argument(f"--{role.replace('_', '-')}", metavar="COLUMN", help=meaning)
    rating.add_argument(
        "--model", action="append", metavar="NAME", help="a model class; may repeat"
    )
    rating.add_argument("--kind", choices=["count", "amount", "ratio"], help="what the response is")
    rating.add_argument("--holdout", metavar="FILE", help="later rows to score the models on")
    _add_pricing(rating, None)
    rating.add_argument("--report", metavar="FILE", help="write an HTML report")
    rating.add_argument("--save", metavar="FILE", help="save the best model as JSON")
    rating.add_argument(
        "--select", metavar="HOW", help="aic, bic, backtest, holdout, or a candidate's name"
    )
    rating.add_argument(
        "--severity", metavar="FORMULA", help="also fit the amounts, for a pure premium"
    )
    rating.add_argument("--severity-model", metavar="NAME", help="the severity's model class")
    rating.add_argument(
        "--scale", type=_scale, metavar="LEVELS,START", help="a bonus-malus scale to report on"
    )
    rating.add_argument(
        "--limits", type=_limits, metavar="A,B", help="for a listing of claims; the basic one first"
    )
    rating.add_argument("--zero-inflation", metavar="FORMULA", help="extra zeros, such as '~ 1'")
    group = rating.add_argument_group("a folder of Parquet files, on Dask")
    group.add_argument("--workers", type=int, metavar="N", help="start so many on this machine")
    group.add_argument("--scheduler", metavar="ADDRESS", help="use a cluster that is running")
    _add_renewal(rating)
    _add_claims(rating)
    _add_cleaning(rating)
    _add_reading(rating)

    pricing = command(predict)
    pricing.add_argument("model", metavar="MODEL", help="a file from 'rate --save'")
    pricing.add_argument("file", metavar="FILE", help="the rows to price")
    pricing.add_argument(
        "--exposure", metavar="COLUMN", help="another column, or a number such as 1"
    )
    pricing.add_argument(
        "--limit", metavar="COLUMN", help="cap each claim at this column or number"
    )
    pricing.add_argument(
        "--above", metavar="COLUMN", help="price claims seen above this column or number"
    )
    pricing.add_argument(
        "--at", action="append", default=[], metavar="COLUMN=VALUE", help="the period to price"
    )
    pricing.add_argument(
        "--trust", action="store_true", help="run whatever the saved formula holds"
    )
    _add_pricing(pricing, "-")
    _add_reading(pricing)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    options, seen = _parser().parse_args(arguments), set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            say(f"warning: {message}")

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = show
            options.run(options)
            sys.stdout.flush()
    except BrokenPipeError:
        # Python would report the closed pipe again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        say("error: interrupted")
        return 130
    except Exception as error:
        say(f"error: {_describe(error)}")
        return 1
    return 0


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError):
        return "There is not enough memory for this table."
    expected = isinstance(error, ValueError | TypeError | ImportError | OSError)
    return str(error) if expected else f"{type(error).__name__}: {error}"
