"""A tariff for other programs: as SQL, as CSV, and as a workbook with a calculator."""
