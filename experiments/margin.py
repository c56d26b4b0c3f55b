"""Backtests initial margin: how often does a trade's move over the horizon exceed the margin on its scenario?

The margin is rebuilt from the cube's deltas and the models' volatilities, and its mean must be the engine's.
The move includes what the trade pays meanwhile. It exceeds a 99% margin on 1% of the scenarios, in each
direction, if the value is linear in a normal factor.
"""

import numpy as np
from scipy.special import ndtri

import jlsmc

from .common import kept, main, save_table

QUANTILE, HORIZON, VOLATILITY, RATE_VOLATILITY = 0.99, 14 / 365, 0.2, 0.01
STARTS = np.array([0.1, 0.5, 0.9])
YEARS = {"end": 5, "every": "1Y"}
TRADES = {
    "swap": jlsmc.Swap("USD", "payer", 1e6, 0.03, YEARS, YEARS, id="x"),
    "call": jlsmc.European("S", "call", 100, 1, id="x"),
    "barrier": jlsmc.Barrier("S", "call", 100, 1, "up_and_out", 130, {"end": 1, "count": 12}, id="x"),
}


def backtest(quick, name):
    model = (
        {"USD": jlsmc.HullWhite(0.03, RATE_VOLATILITY)} if name == "swap" else {"S": jlsmc.GBM(VOLATILITY)}
    )
    margin = jlsmc.InitialMargin(QUANTILE, HORIZON)
    job = jlsmc.Job(
        jlsmc.Market("USD", {"USD": 0.03}, {"S": jlsmc.Equity(100)}),
        jlsmc.Scenarios(2**13 if quick else 2**17, np.sort([*STARTS, *(STARTS + HORIZON)]), model),
        [TRADES[name]],
        netting_sets={"default": jlsmc.NettingSet(collateral=jlsmc.Collateral(initial_margin=margin))},
    )
    result = jlsmc.run(job, cube=["values", "deltas", "flows"])
    cube, starts, ends = result.cube, np.s_[1::2], np.s_[2::2]
    size = RATE_VOLATILITY if name == "swap" else VOLATILITY * cube.factors["S"][starts]
    margins = ndtri(QUANTILE) * HORIZON**0.5 * size * np.abs(cube.deltas["x"][next(iter(model))][starts])
    np.testing.assert_allclose(
        margins.mean(1), result.netting_sets["default"].initial_margin[starts], rtol=1e-3
    )
    moves = cube.values["x"][ends] + cube.flows["x"][ends] - cube.values["x"][starts]
    live = (margins > 0).mean(1)
    return {
        "mean margin": margins.mean(1),
        "gain beyond it %": 100 * (moves > margins).mean(1) / live,
        "loss beyond it %": 100 * (moves < -margins).mean(1) / live,
        "mean excess, % of margin": 100 * np.maximum(np.abs(moves) - margins, 0).mean(1) / margins.mean(1),
    }


def run(options):
    rows = [
        {"trade": name, "years": start} | {key: own[k] for key, own in kept(options, backtest, name).items()}
        for name in (["swap", "call"] if options.quick else TRADES)
        for k, start in enumerate(STARTS)
    ]
    save_table(options, "margin", rows)


if __name__ == "__main__":
    main(__doc__, run)
