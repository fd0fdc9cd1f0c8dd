"""Two real portfolios with seven covariates each, as training rows and every fifth row."""

TERMS = "x1 + x2 + x3 + x4 + x5 + x6 + x7"


def _split(data, columns):
    data = data.assign(**{f"x{at}": 1.0 * each for at, each in enumerate(columns, 1)})
    held = data.index % 5 == 4
    return data[~held], data[held]


def belgian(real):
    d = real("belgian_motor")
    flags = d.coverage == "TPL+", d.coverage == "TPL++", d.fuel == "diesel"
    return _split(d, [*flags, d.ageph / 10, d.bm / 10, d.power / 100, d.agec / 10])


def french_2017(real):
    d = real("french_motor_2017").assign(expo=1.0)
    flags = d.coverage.isin(["Median1", "Median2"]), d.coverage == "Mini", d.fuel == "Diesel"
    return _split(d, [*flags, d.drv_age / 10, d.bonus, d.vh_din / 100, d.vh_age / 10])
