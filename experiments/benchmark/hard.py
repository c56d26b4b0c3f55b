"""The section on trades that bend in several directions, and on the paper's four: `lsmc` beside `nested`."""

import dataclasses
import json

import equinox as eqx
import jax.numpy as jnp
import numpy as np

import jlsmc

from . import cases, jobs, page
from .worker import timed

MONTHS, QUARTERS, THIRDS = ({"end": end, "count": count} for end, count in ((1, 12), (3, 12), (3, 9)))
PAPER = "the paper's "
SAMPLE, SAMPLE_PATHS = 256, 8192


class Cliquet(jlsmc.Trade):
    """Pays the sum of eight quarterly returns, each within 4% of 0, if that is positive. It has no hints."""

    underlying: str = eqx.field(static=True)

    def events(self, clock):
        return jlsmc.Events(np.arange(1, 9) / 4, np.arange(8) == 7)

    def initial_state(self):
        return 100.0, 0.0

    def step(self, state, last, market):
        total = state[1] + jnp.clip(market.spot / state[0] - 1, -0.04, 0.04)
        return jlsmc.Step(state=(market.spot, total), flow=100 * last * jnp.maximum(total, 0))


def _heston(trade, pricing=None):
    models = {"A": jlsmc.Heston(0.05, 1.2, 0.05, 0.6, -0.65)}
    models |= {} if pricing is None else {"USD": jlsmc.HullWhite(0.05, 0.012)}
    return jlsmc.Job(
        jlsmc.Market("USD", {"USD": 0.03}, {"A": jlsmc.Equity(100)}),
        jlsmc.Scenarios(SAMPLE, MONTHS, models),
        [dataclasses.replace(trade, model=pricing and "m")],
        pricing_models={"m": pricing} if pricing else {},
    )


def _shares(trade, names, kind, dates, volatility, correlation, rate, dividend):
    equities, basket = (
        dict.fromkeys(names, jlsmc.Equity(100, dividend)),
        jlsmc.Basket(kind, dict.fromkeys(names, 1)),
    )
    pairs = [(a, b, correlation) for k, a in enumerate(names) for b in names[:k]]
    scenarios = jlsmc.Scenarios(SAMPLE, dates, dict.fromkeys(names, jlsmc.GBM(volatility)), pairs)
    return jlsmc.Job(
        jlsmc.Market("USD", {"USD": rate}, equities, baskets={"ALL": basket}), scenarios, [trade]
    )


def named_jobs():
    barrier = jlsmc.Barrier("A", "call", 100, 1, "up_and_out", 130, MONTHS, id="x")
    accumulator = jlsmc.Accumulator("A", 95, 115, 1, 2, MONTHS, {"end": 1, "count": 4}, id="x")
    terms = {"call_level": 100, "coupon": 0.025, "coupon_level": 75, "knock_in": 65, "memory": True}
    note = jlsmc.Autocallable(
        id="x", underlying="ALL", notional=100, strike=100, observations=QUARTERS, **terms
    )
    best = jlsmc.Bermudan("ALL", "call", 100, THIRDS, id="x")
    with cases.job_file(json.dumps(jobs.example(jobs.FULL, SAMPLE))) as path:
        paper = jlsmc.load(path)
    return {
        "barrier under Heston": _heston(barrier),
        "barrier at the scenario's volatility": _heston(barrier, jlsmc.BlackScholes("scenario")),
        "accumulator at the scenario's volatility": _heston(
            accumulator, jlsmc.HullWhiteBlackScholes("scenario", 0.05, 0.012)
        ),
        "worst-of autocallable on 3": _shares(note, "ABC", "worst_of", QUARTERS, 0.25, 0.6, 0.03, 0.01),
        "cliquet": _shares(Cliquet("A", id="x"), "A", "sum", {"end": 2, "count": 12}, 0.25, 0, 0.03, 0),
        "Bermudan max-call on 2": _shares(best, "AB", "best_of", THIRDS, 0.2, 0, 0.05, 0.1),
        "Bermudan max-call on 5": _shares(best, "ABCDE", "best_of", THIRDS, 0.2, 0, 0.05, 0.1),
    } | {PAPER + trade.id: dataclasses.replace(paper, trades=[trade]) for trade in paper.trades}


def run(path, repeats):
    name, scenarios, nested_paths = json.loads(path.read_text())
    job = named_jobs()[name]
    whole = dataclasses.replace(job, scenarios=dataclasses.replace(job.scenarios, count=scenarios))
    _, figures = timed(lambda: jlsmc.run(whole), repeats)
    theirs, nested = timed(
        lambda: jlsmc.run(dataclasses.replace(job, valuation=jlsmc.Nested(SAMPLE_PATHS)), cube=True), 1
    )
    ours = jlsmc.run(job, cube=True)
    (values,), (exact,), (own,), (other,) = (
        x.values() for x in (ours.cube.values, theirs.cube.values, ours.trades, theirs.trades)
    )
    return figures | {
        "nested": nested["warm"] * scenarios * nested_paths / (SAMPLE * SAMPLE_PATHS),
        "rms": 100 * np.sqrt(np.mean((values - exact) ** 2)) / np.abs(exact).mean(1).max(),
        "ee": 100 * np.abs(own.ee - other.ee).max() / other.ee.max(),
        "pfe": 100 * np.abs(own.pfe["0.95"] - other.pfe["0.95"]).max() / other.pfe["0.95"].max(),
        "reference": 100 * other.valuation_error.ee.max() / other.ee.max(),
    }


def hard(sizes):
    page.text(
        f"`lsmc` on {sizes.scenarios:,} scenarios, beside `nested` with {sizes.nested_paths:,} paths. Nested "
        f"paths are run on {SAMPLE} scenarios, {SAMPLE_PATHS:,} on each, and their warm time is scaled "
        "by the number of paths. The gaps are on those scenarios, in percent of the peak, and include the "
        "reference's own noise, whose standard error in EE is the last column."
    )
    gaps = {"rms": "RMS gap, %", "ee": "EE gap, %", "pfe": "PFE gap, %", "reference": "Reference's error, %"}
    page.table(["Trade"], ["Warm, s", "First run, s", "`nested` / `lsmc`", *gaps.values()])
    for name in map(list(named_jobs()).__getitem__, sizes.hard):
        own = cases.measure(name, "hard.run", [name, sizes.scenarios, sizes.nested_paths], sizes)
        page.row(name, own["warm"], own["first"], own["nested"] / own["warm"], *map(own.__getitem__, gaps))
