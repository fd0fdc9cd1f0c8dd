"""Tariffs on the command line: making one for ``rate --tariff``, and knowing one's file."""

import argparse
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from credmodels.errors import DataError
from credmodels.estimation.results import Results
from credmodels.estimation.view import ModelView, View
from credmodels.tariff.from_fits import EXCESS_LOADING, refuse_other_than_products
from credmodels.tariff.state import FORMAT, LOADING_NAMES, Loadings
from credmodels.tariff.tariff import Tariff, check_tariff_suffix

#: A tariff's file shows its format within so many bytes of its start.
_HEAD = 4096


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the two flags to ``rate``."""
    group = parser.add_argument_group("a tariff, for predict and renew")
    group.add_argument("--tariff", metavar="FILE", help="write it as .xlsx, .csv or .json")
    group.add_argument(
        "--loadings",
        type=_loadings,
        metavar="FIXED,VARIABLE,PROFIT,MINIMUM",
        help="such as 30,0.15,0.05,100; any that are left off the end are zero",
    )


def _loadings(text: str) -> dict[str, float]:
    """Read ``--loadings``, which lists the arguments of `Tariff.with_loadings`."""
    parts = text.split(",")
    omitted = [0.0] * (len(LOADING_NAMES) - len(parts))
    try:
        return asdict(Loadings.checked(*map(float, parts), *omitted))
    except DataError as error:
        raise argparse.ArgumentTypeError(str(error).rstrip(".")) from None
    except ValueError:
        raise argparse.ArgumentTypeError(
            "write up to four numbers, FIXED,VARIABLE,PROFIT,MINIMUM, such as 30,0.15,0.05,100"
        ) from None


def check_options(options: argparse.Namespace) -> None:
    """Refuse flags of ``rate`` that must fail, before any file is read."""
    if options.tariff is not None:
        check_tariff_suffix(options.tariff)
    elif options.loadings:
        raise DataError("--loadings needs --tariff, the file that charges them.")


def check_candidate(model: ModelView, options: argparse.Namespace) -> None:
    """Refuse a model whose tariff could not be made, or would not be at ``--at``."""
    refuse_other_than_products(model)
    fixed = {setting.partition("=")[0].strip().casefold() for setting in options.at or ()}
    for role in ("time", "manual", "offset"):
        name = model.layout.roles.get(role)
        if isinstance(name, str) and name.casefold() in fixed:
            raise DataError(
                f"{model.name} takes {name} as its --{role}, and --at can set only a rating "
                "factor in a tariff. Leave out --at or --tariff."
            )


def make_tariff(
    fits: Sequence[Results], values: Mapping[str, Any], options: argparse.Namespace
) -> Tariff:
    """Tabulate the chosen fit, or the chosen frequency and severity, at the values of ``--at``."""
    # --at may also name the period of a trend, which is by now in the fitted losses.
    in_formulas = {name for fit in fits for name in View(fit).layout.factor_columns}
    at = {name: value for name, value in values.items() if name in in_formulas}
    try:
        tariff = Tariff.from_fits(*fits, at=at, rule=options.rule)
    except DataError as error:
        raise DataError(f"--tariff: {error}") from None
    return tariff.with_loadings(**options.loadings) if options.loadings else tariff


def describe(tariff: Tariff, path: str) -> list[str]:
    """Say what was written, and how far its prices are from the model's."""
    is_loaded = any(
        tariff.loadings.values()
    ) or EXCESS_LOADING in tariff.table.index.get_level_values(0)
    charge = "before the loadings" if is_loaded else "and no loadings"
    messages = [f"Wrote the tariff to {path}, with a base rate of {tariff.base:,.6g} {charge}."]
    if tariff.approximation:
        messages.append(
            "The tariff cuts curves into bands. On the fitted rows, its prices differ from the "
            f"model's by up to {100 * tariff.approximation:.2g}%."
        )
    return messages


def is_tariff_file(path: str) -> bool:
    """Tell a tariff from a saved model, which is JSON whatever its name ends in."""
    try:
        suffix = check_tariff_suffix(path)
    except DataError:
        return False
    with open(path, "rb") as file:
        head = file.read(_HEAD)
    is_json = head.startswith((b"{", b"["))
    if suffix == ".xlsx":
        return not is_json
    if suffix == ".csv":
        # Any other table, such as the policies given in the wrong place, lacks this heading.
        return not is_json and b"relativity" in head.lower()
    return re.search(rf'"format"\s*:\s*"{FORMAT}"'.encode(), head) is not None
