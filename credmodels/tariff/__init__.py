"""From fits to what each customer is charged: a tariff of plain tables, and its renewal.

A tariff's price for one unit is its base rate times one multiplier from each `RatingTable`.

- `tables` holds a table, its axes, and the look-up of rows in it.
- `variables` decides how each column of the fits' formulas is tabulated. `grid` chooses the levels,
  the bands and the base class, and `curves` cuts a number into bands where no table can be exact.
- `building` asks the fits for the prices that fill the tables. `from_fits` adds the risks'
  modifications, and checks the result against the fits.
- `tariff` is the public class, and `state` is the versioned form in which it is saved.
- `formats` writes it as SQL, as CSV and as a workbook, and reads back what people have edited.
- `renewal` limits each policy's change from its current premium.
"""
