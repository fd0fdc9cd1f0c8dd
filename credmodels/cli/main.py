"""The command line: its arguments, and running a command so that each error is one line."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from credmodels._version import __version__
from credmodels.cli import renew, tariffs
from credmodels.cli.console import say
from credmodels.cli.demo import demo
from credmodels.cli.predict import predict
from credmodels.cli.rating import restating
from credmodels.cli.rating.command import rate
from credmodels.cli.rating.inputs import CLAIMS, ROLES
from credmodels.data.values.dates import ORDERS
from credmodels.pricing.scale import BonusMalusScale

#: A shell reports a program that a signal ended as 128 plus the signal's number.
_EXIT_INTERRUPTED = 130
_EXIT_BROKEN_PIPE = 141


class _Parser(argparse.ArgumentParser):
    """A parser that reports a mistake in one line, without the whole usage."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See '{self.prog} --help'.\n")


def _separator(text: str) -> str:
    """Read ``--sep``. A tab is hard to type, so it may be spelled out."""
    return "\t" if text in ("tab", r"\t") else text


def _scale(text: str) -> BonusMalusScale:
    """Read ``--scale``, which lists the arguments of `BonusMalusScale`."""
    try:
        arguments: list[Any] = [part if part == "top" else int(part) for part in text.split(",")]
        return BonusMalusScale(*arguments)
    except (TypeError, ValueError) as error:
        raise argparse.ArgumentTypeError(
            f"write LEVELS,START[,BONUS,MALUS], such as 9,4: {error}"
        ) from None


def _limits(text: str) -> list[float]:
    """Read ``--limits``, a list of positive numbers."""
    limits = [float(part) for part in text.split(",")]
    if not all(0 < limit < float("inf") for limit in limits):
        raise argparse.ArgumentTypeError("limits must be positive")
    return limits


def _amount_or_quantile(text: str) -> float | str:
    """Read a number, or keep a quantile such as ``95%`` as it is written."""
    try:
        return text if text.endswith("%") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError("write an amount, or a quantile such as 95%") from None


def _add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading FILE (needed only when it is ambiguous)")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    group.add_argument("--sep", type=_separator, help="such as ';' or tab")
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
        "--date-order", choices=ORDERS, help="of day, month and year, if the dates leave it open"
    )
    group.add_argument(
        "--claim-cap",
        type=_amount_or_quantile,
        metavar="AMOUNT",
        help="the most that one claim counts for, or a quantile such as 95%%",
    )
    group.add_argument(
        "--load-excess", action="store_true", help="spread what the cap cuts off over all prices"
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
    numeric_options = {
        "cap": "the most that a row's total counts for; the excess is spread",
        "decay": "with --time, what each earlier period's weight is multiplied by",
        "k": "a given credibility constant",
        "power": "the variance's power of the mean: 1 for counts, 2 for amounts",
    }
    for name, meaning in numeric_options.items():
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


def _add_pricing(parser: argparse.ArgumentParser, default_out: str | None) -> None:
    rules = ["bayes", "buhlmann", "plugin"]
    parser.add_argument("--rule", choices=rules, default="bayes", help="default: bayes")
    parser.add_argument(
        "--out", default=default_out, help="a .csv, .tsv or .xlsx file, or - for standard output"
    )


def _add_rate_arguments(rating: argparse.ArgumentParser) -> None:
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
    rating.add_argument(
        "--shrink",
        action="store_true",
        help="give the formula's factors and numbers credibility, if that wins out of sample",
    )
    rating.add_argument("--kind", choices=["count", "amount", "ratio"], help="what the response is")
    rating.add_argument("--holdout", metavar="FILE", help="later rows to score the models on")
    _add_pricing(rating, default_out=None)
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
        "--threshold",
        type=_amount_or_quantile,
        metavar="AMOUNT",
        help="where the tail of Spliced begins; default: the quantile 90%%",
    )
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
    tariffs.add_arguments(rating)
    _add_renewal(rating)
    restating.add_arguments(rating)
    _add_claims(rating)
    _add_cleaning(rating)
    _add_reading(rating)


def _add_predict_arguments(pricing: argparse.ArgumentParser) -> None:
    pricing.add_argument(
        "model", metavar="MODEL", help="a file from 'rate --save' or 'rate --tariff'"
    )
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
    _add_pricing(pricing, default_out="-")
    _add_reading(pricing)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="credmodels",
        description="Insurance credibility and experience rating.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"credmodels {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def add_command(run: Callable[[argparse.Namespace], None]) -> argparse.ArgumentParser:
        """Make a command of a function, with the function's name, and its docstring as help."""
        command = commands.add_parser(
            run.__name__, help=run.__doc__, description=run.__doc__, allow_abbrev=False
        )
        command.set_defaults(run=run)
        return command

    add_command(demo)
    _add_rate_arguments(add_command(rate))
    _add_predict_arguments(add_command(predict))
    renewing = add_command(renew.renew)
    renew.add_arguments(renewing)
    _add_reading(renewing)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    options = _parser().parse_args(arguments)
    shown_warnings = set()

    def show_once(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown_warnings:
            shown_warnings.add(str(message))
            say(f"warning: {message}")

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = show_once
            options.run(options)
            sys.stdout.flush()
    except BrokenPipeError:
        # Python would report the closed pipe again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _EXIT_BROKEN_PIPE
    except KeyboardInterrupt:
        say("error: interrupted")
        return _EXIT_INTERRUPTED
    except Exception as error:
        say(f"error: {_describe(error)}")
        return 1
    return 0


def _describe(error: Exception) -> str:
    """Put an error in words for the user. Only an unexpected one is named by its class."""
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError):
        return "There is not enough memory for this table."
    if isinstance(error, ValueError | TypeError | ImportError | OSError):
        return str(error)
    return f"{type(error).__name__}: {error}"
