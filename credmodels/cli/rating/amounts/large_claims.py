"""``--claim-cap`` and ``--load-excess``: capping each claim, and paying for what is cut off."""

import argparse
from dataclasses import replace

import numpy as np

from credmodels.cli.console import flag
from credmodels.cli.rating import inputs
from credmodels.cli.rating.amounts.netting import row_copies
from credmodels.cli.rating.inputs import Book
from credmodels.comparison.capping import ClaimCap
from credmodels.data.values.quantiles import quantile_share
from credmodels.errors import DataError
from credmodels.estimation.results import Results
from credmodels.estimation.view import View
from credmodels.files.claims import counted_noun, totals_by_row
from credmodels.reporting.verdict import Finding, Gravity, money


def check_options(options: argparse.Namespace) -> None:
    """Refuse a cap or a loading that must fail, before any file is read."""
    if options.claim_cap is not None:
        quantile_share("--claim-cap", options.claim_cap)
        if not options.amount:
            raise DataError("--claim-cap needs --amount, the claims file's column of amounts.")
    if not options.load_excess:
        return
    if options.claim_cap is None:
        raise DataError("--load-excess needs --claim-cap, an amount or a quantile such as 95%.")
    response = (options.severity or options.formula).partition("~")[0].strip()
    if response != "amount":
        raise DataError(
            "--load-excess needs the column amount on the left of --severity or, without that, of "
            f"--formula. It is {response}."
        )
    for name in ("limits", "limit", "deductible"):
        if getattr(options, name) is not None:
            raise DataError(
                f"--load-excess does not go with {flag(name)}, because a loading does not say how "
                "large the claims above the cap are. Leave out one of them."
            )


def cap_books(book: Book, holdout: Book | None, options: argparse.Namespace) -> float | None:
    """Cap the claims of the rows that remain, and return the cap.

    The holdout has no say in the cap. With ``--load-excess`` it keeps its whole losses, which the
    loaded prices must pay for.
    """
    if options.claim_cap is None:
        return None
    assert book.listing is not None
    copies = np.nan_to_num(row_copies(book.data, options))
    cap = ClaimCap(options.claim_cap, book.listing).amount_in(book.data.index, copies)
    _set_amounts(book, cap)
    if holdout is not None and holdout.listing is not None:
        _set_amounts(holdout, None if options.load_excess else cap)
    return cap


def _set_amounts(book: Book, cap: float | None) -> None:
    claims, rows = book.single_claims()
    amounts, book.kinds = totals_by_row(claims, rows, book.data.index, cap)
    book.data = book.data.assign(amount=amounts)


def loaded_cap(book: Book, options: argparse.Namespace) -> ClaimCap | None:
    """With ``--load-excess``, return the claims as the model of the losses counts them."""
    if not options.load_excess:
        return None
    assert book.listing is not None
    cap = ClaimCap(options.claim_cap, book.listing)
    if not options.severity:
        return cap
    claims, rows = book.single_claims()
    counted = claims * row_copies(book.data, options)[rows]
    recovered_share = -counted[claims < 0].sum() / counted[claims > 0].sum()
    return replace(cap, claims=book.listing[book.listing > 0], recovered_share=recovered_share)


def account(
    book: Book, cap: float | None, fits: list[Results], options: argparse.Namespace
) -> list[Finding]:
    """Say what the cap cut off the fitted rows, and whether the prices pay for it.

    ``fits`` holds the fit of the losses, or those of the frequency and the severity.
    """
    if cap is None or "amount" not in inputs.loss_columns(options):
        return []
    claims, rows = book.single_claims()
    is_fitted = book.data.index.isin(View(fits[0]).rows.index)
    copies = np.where(is_fitted, row_copies(book.data, options), 0)[rows]
    losses = float(copies @ claims)
    excess = float(copies @ np.maximum(claims - cap, 0))
    n_above = float(copies @ (claims > cap))

    words = f"Each claim is capped at {money(cap)}"
    if isinstance(options.claim_cap, str):
        words += f", the {options.claim_cap} quantile of the positive claims"
    if not excess:
        return [Finding(f"{words}. No claim is above that.")]
    words += (
        f". That cuts {money(excess)} off {counted_noun(n_above, 'claim')}, which "
        f"is {excess / losses:.1%} of the losses of {money(losses)}."
    )
    if not options.load_excess:
        words += (
            " The prices leave that out, as is right if the cap is a policy limit. If it is not, "
            "give --load-excess."
        )
        return [Finding(words, Gravity.CAVEAT)]
    loading = View(fits[-1]).record.excess_loading
    words += (
        f" To pay for it, every price is multiplied by a loading of {loading:.5f}. The checks are "
        "of the capped losses, before the loading. Any backtest or holdout takes the cap and the "
        "loading from its training rows alone, and is scored on uncapped losses."
    )
    return [Finding(words)]
