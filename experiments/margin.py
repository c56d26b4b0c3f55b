"""Backtests initial margin: how often does a trade's move over the horizon exceed the margin on its scenario?

With no threshold and a margin period of one horizon, the exposure is the move beyond the margin. A unit more
of independent amount lowers it by a unit wherever there is any, so the change in EE counts those scenarios.
The move includes what the trade pays meanwhile. A 99% margin should be exceeded on at most 1% of them.
"""

import numpy as np

import jlsmc

from .common import changed, kept, main, save_table

QUANTILE, HORIZON = 0.99, 14 / 365
STARTS = np.array([0.1, 0.5, 0.9])
YEARS, LATER = {"end": 5, "every": "1Y"}, {"start": 1, "end": 6, "every": "1Y"}
RATES, SPOT = {"USD": jlsmc.HullWhite(0.03, 0.01)}, {"S": jlsmc.GBM(0.2)}
CALL = jlsmc.European("S", "call", 100, 1, id="call")
BOOKS = {
    "swap": (RATES, [jlsmc.Swap("USD", "payer", 1e6, 0.03, YEARS, YEARS, id="x")]),
    "forward": (SPOT, [jlsmc.Forward("S", 100, 1, id="x")]),
    "call": (SPOT, [CALL]),
    "straddle": (SPOT, [CALL, changed(CALL, option="put", id="put")]),
    "barrier": (
        SPOT,
        [jlsmc.Barrier("S", "call", 100, 1, "up_and_out", 130, {"end": 1, "count": 12}, id="x")],
    ),
    "swaption": (RATES, [jlsmc.Swaption("USD", "payer", 1e6, 0.03, LATER, LATER, exercises=[1], id="x")]),
    "two calls": (SPOT | {"T": jlsmc.GBM(0.3)}, [CALL, changed(CALL, underlying="T", id="other")]),
}
# So small an amount moves almost no scenario across its margin.
AMOUNT = 1e-6


def backtest(quick, name):
    models, trades = BOOKS[name]

    def job(amount):
        margin = jlsmc.InitialMargin(QUANTILE, HORIZON)
        terms = jlsmc.Collateral(0, 0, amount, HORIZON, flows="unpaid", initial_margin=margin)
        return jlsmc.Job(
            jlsmc.Market("USD", {"USD": 0.03}, {name: jlsmc.Equity(100) for name in "ST"}),
            jlsmc.Scenarios(2**13 if quick else 2**16, np.sort([*STARTS, *(STARTS + HORIZON)]), models),
            trades,
            netting_sets={"default": jlsmc.NettingSet(collateral=terms)},
        )

    result = jlsmc.run(job(0.0), cube=True)
    found, starts, ends = result.netting_sets["default"], np.s_[1::2], np.s_[2::2]
    more, less = (jlsmc.net(job(amount), result.cube)["default"] for amount in (AMOUNT, -AMOUNT))
    live = (result.cube.netted["default"]["value"][starts] != 0).mean(1)
    return {
        "mean margin": found.initial_margin[starts],
        "gain beyond it %": 100 * (found.ee - more.ee)[ends] / AMOUNT / live,
        "loss beyond it %": 100 * (found.ene - less.ene)[ends] / AMOUNT / live,
        "mean excess, % of margin": 100 * (found.ee + found.ene)[ends] / found.initial_margin[starts],
    }


def run(options):
    rows = [
        {"book": name, "years": start} | {key: own[k] for key, own in kept(options, backtest, name).items()}
        for name in (["swap", "call"] if options.quick else BOOKS)
        for k, start in enumerate(STARTS)
    ]
    save_table(options, "margin", rows)


if __name__ == "__main__":
    main(__doc__, run)
