"""The ``predict`` command."""

import argparse
from typing import Any

from ..estimation.results import load
from ..files.writer import check_suffix
from .console import check_outputs, emit, number_or_name, open_table, progress, say


def predict(options: argparse.Namespace) -> None:
    """Price the rows of a table with a saved model."""
    check_outputs([options.model, options.file], [options.out])
    check_suffix(options.out)
    results: Any = load(options.model, trust=options.trust)
    layout, given = results.model._layout, {}
    roles = {role: layout.roles.get(role) for role in ("exposure", "offset", "time")}
    if options.exposure is not None:
        roles["exposure"] = given["exposure"] = number_or_name(options.exposure)
    factors = [name for factor in layout.coding.factors for name in factor.columns]
    optional = [name for name in (*layout.groups, *roles.values()) if isinstance(name, str)]

    table = open_table(options.file, factors, options)
    wanted = table.match(factors) | table.match(optional, optional=True)
    for name in layout.groups:
        if name not in wanted.values():
            say(
                f"warning: The file has no column {name!r}, so no row gets that level's experience."
            )
    rest = table.others(wanted)
    text = {*rest, *table.match(options.text), *table.match(_text_columns(results), optional=True)}
    data = table.frame(dict(sorted((wanted | rest).items())), text, options.decimal)
    data.index += 1

    progress("Pricing ...")
    premium = results.predict(data, rule=options.rule, **given)
    data.insert(
        data.shape[1],
        "predicted" if "premium" in data else "premium",
        premium,
        allow_duplicates=True,
    )
    say(*emit(data, options.out))


def _text_columns(results: Any) -> list[str]:
    """Columns that were labels in the fit, and must be so even if all look like numbers now."""
    layout = results.model._layout
    samples = {f.columns[0]: f.levels[0] for f in layout.coding.factors if f.levels and f.is_column}
    if layout.groups:
        labels = results._risks[-1][0]
        samples |= {name: labels.get_level_values(at)[0] for at, name in enumerate(layout.groups)}
    return [name for name, sample in samples.items() if name and isinstance(sample, str)]
