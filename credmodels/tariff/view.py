"""What the command line and the report know of a tariff, beyond its public members."""

import numpy as np
import pandas as pd

from credmodels.errors import silenced
from credmodels.tariff.tables import Labels
from credmodels.tariff.tariff import Tariff, read_tariff_data


class TariffView:
    """A saved tariff, its columns by their use, and the risks that it knows."""

    def __init__(self, path: str) -> None:
        data = read_tariff_data(path)
        self.tariff = tariff = Tariff(data)
        tables = data.tables
        self._experience = [table for table in tables if table.is_experience]
        of_factors = {name for table in tables if not table.is_experience for name in table.columns}
        #: The columns that every row must have.
        self.factor_columns = [name for name in tariff.columns if name in of_factors]
        #: The other columns, which name the risks. A row without them is a new risk.
        self.risk_columns = [name for name in tariff.columns if name not in of_factors]

        axes = [axis for table in tables for axis in table.axes if isinstance(axis, Labels)]
        #: The columns that hold labels. The rest hold quantities.
        self.label_columns = {axis.column for axis in axes}
        #: The columns with labels that are text, even if they look like numbers.
        self.text_columns = {
            axis.column for axis in axes if any(isinstance(label, str) for label in axis.labels)
        }

    def known_rows(self, frame: pd.DataFrame) -> dict[str, int]:
        """Count, for each grouping, the rows whose risk has its own modification."""
        # Pricing the rows gives the same warnings.
        with silenced():
            return {
                table.name: int(np.sum(table.lines_of(frame) < len(table.cells)))
                for table in self._experience
            }
