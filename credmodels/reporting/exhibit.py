"""What was asked of a fit, so that the report shows the prices that the command wrote."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from credmodels.estimation.view import View
from credmodels.pricing.scale import BonusMalusScale


@dataclass
class Exhibit:
    """The options that prices depend on, and the table that they gave."""

    rule: str = "bayes"
    #: Columns that are set for every risk, such as the coming year.
    values: dict[str, Any] = field(default_factory=dict)
    #: The grouping that is priced; None is the innermost.
    level: str | None = None
    limits: list[float] | None = None
    scale: BonusMalusScale | None = None
    #: The premiums by risk, or the costs by limit. None until they are computed.
    table: pd.DataFrame | None = None
    #: How the losses were restated, in words that follow "the losses are"; empty if they were not.
    restated: str = ""
    #: What the premiums have been multiplied by, to pay for the claims above a cap.
    excess_loading: float = 1.0

    def premiums(self, view: View) -> pd.DataFrame:
        """A fit's premiums under these options. ``values`` are for the innermost level alone."""
        if self.values:
            return view.premiums_at(self.values, self.rule)
        if self.level is None:
            return view.results.premiums(self.rule)
        levels = view.layout.groups + view.layout.crossed
        return view.premiums_of(levels.index(self.level), self.rule)
