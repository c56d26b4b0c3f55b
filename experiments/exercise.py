"""The exposure of Bermudan calls on two shares, against a lattice on the same scenarios."""

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.ndimage import gaussian_filter

import jlsmc

from .common import kept, main, save_table

SPOT, VOLATILITY, YEARS, EXERCISES = 100, 0.2, 3, 9
STEP = YEARS / EXERCISES
# A basket's level from its two spots. Each call is struck at today's level.
LEVELS = {"best_of": np.maximum, "sum": np.add}
# The basket, the rate and the dividend yield.
CASES = [("best_of", 0.05, 0.1), ("best_of", 0.05, 0.03), ("sum", 0.05, 0.04), ("best_of", 0.0, 0.0)]
# Log spots over their medians.
GRID = np.linspace(-2.2, 2.2, 661)
# Where exercise gains less than this, which is about the lattice's own error, the holder holds on.
TIE = 1e-3


def exact_values(basket, rate, dividend, first, second):
    """By date and scenario, before the expiry. `first` and `second` are the two shares' scenarios."""
    level = LEVELS[basket]
    strike = level(SPOT, SPOT)
    medians = SPOT * np.exp((rate - dividend - VOLATILITY**2 / 2) * STEP * np.arange(EXERCISES + 1))
    levels = level.outer(np.exp(GRID), np.exp(GRID))
    width = VOLATILITY * STEP**0.5 / (GRID[1] - GRID[0])
    holds = [np.zeros_like(levels)]
    for median in medians[:0:-1]:
        value = np.maximum(holds[0], median * levels - strike)
        holds.insert(0, np.exp(-rate * STEP) * gaussian_filter(value, width, mode="nearest", truncate=6))
    alive = True
    values = []
    for date in range(EXERCISES):
        places = np.log(np.stack([first[date], second[date]], 1) / medians[date])
        hold = RegularGridInterpolator((GRID, GRID), holds[date])(places)
        alive = alive & (level(first[date], second[date]) - strike <= hold + TIE)
        values.append(alive * hold)
    return np.array(values)


def gaps(quick, basket, rate, dividend, precision="float64"):
    """The worst date's gap and the largest stated error, in percent of each profile's peak."""
    dates = {"end": YEARS, "count": EXERCISES}
    shares = dict.fromkeys("AB", jlsmc.Equity(SPOT, dividend))
    baskets = {"AB": jlsmc.Basket(basket, {"A": 1, "B": 1})}
    job = jlsmc.Job(
        jlsmc.Market("USD", {"USD": rate}, shares, baskets=baskets),
        jlsmc.Scenarios(2048 if quick else 5000, dates, dict.fromkeys("AB", jlsmc.GBM(VOLATILITY))),
        [jlsmc.Bermudan("AB", "call", LEVELS[basket](SPOT, SPOT), dates, id="call")],
        precision=precision,
    )
    result = jlsmc.run(job, cube=True)
    call = result.trades["call"]
    values = exact_values(basket, rate, dividend, result.cube.factors["A"], result.cube.factors["B"])
    profiles = {
        "EE": (call.ee, call.valuation_error.ee, values.mean(1)),
        "PFE": (call.pfe["0.95"], call.valuation_error.pfe["0.95"], np.quantile(values, 0.95, axis=1)),
    }
    found = {}
    for name, (got, stated, exact) in profiles.items():
        found[f"{name} gap %"] = 100 * max(got[:EXERCISES] - exact, key=abs) / exact.max()
        found[f"{name} stated %"] = 100 * stated.max() / exact.max()
    return found


def run(options):
    rows = [
        dict(zip(("basket", "rate", "dividend yield"), case, strict=True)) | kept(options, gaps, *case)
        for case in (CASES[:1] if options.quick else CASES)
    ]
    save_table(options, "exercise", rows)


if __name__ == "__main__":
    main(__doc__, run)
