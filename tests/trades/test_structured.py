"""Baskets, the autocallable, the TARF, the digital, and a barrier's window."""

import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import QuantLib as ql
from support import (
    DIVIDEND,
    MONTHS,
    RATE,
    VOLATILITY,
    Lattice,
    agrees,
    barrier,
    equity_job,
    month,
    priced,
    process,
)

import jlsmc

sys.path.append(str(Path(__file__).parents[2]))

from experiments.sweep import structured

MARKET = jlsmc.Market("USD", {"USD": RATE}, {"A": jlsmc.Equity(100, DIVIDEND)})


@pytest.mark.parametrize(
    ("kind", "basket"),
    [("autocallable", "worst_of"), ("tarf", "share"), ("digital", "best_of"), ("digital", "share")],
)
def test_random_trades_on_term_structures_match_independent_paths(kind, basket):
    draw = np.random.default_rng(2)
    for row in (structured.baskets(draw, kind, basket, today=True) for _ in range(2)):
        assert row["gap %"] < 0.15 and row["stated error %"] < 0.05 and not row["beyond its error"], row


def test_an_autocallable_with_memory_follows_a_lattice_on_every_scenario():
    note = jlsmc.Autocallable("A", 100, 100, MONTHS, 108, 0.01, 92, 80, True, id="t", model="bs")
    cube, lattice = jlsmc.run(equity_job(note, precision="float32"), cube=True).cube, Lattice(108, 92, 80)
    spots, grid, exact = cube.factors["A"], lattice.spots, np.zeros((12, 2048))
    missed = np.zeros_like(spots)
    for k in range(1, 13):
        missed[k] = (spots[k] < 92) * (missed[k - 1] + 1)
    # The value is `base`, plus `slope` for each missed coupon.
    base, slope = np.where(grid > 80, 100, grid), 0
    for k in range(11, -1, -1):
        slope = np.where(grid >= 92, 1, slope)
        base, slope = lattice.step @ (np.where(grid >= 108, 100, base) + slope), lattice.step @ slope
        alive = (spots[1 : k + 1] < 108).all(0)
        exact[k] = alive * (lattice.at(spots[k], base) + missed[k] * lattice.at(spots[k], slope))
    assert np.sqrt(np.mean((cube.values["t"][:12] - exact) ** 2)) < 0.01


def test_a_tarf_ends_when_past_gains_reach_its_target_and_else_pays_what_is_left():
    def value(*past):
        fixings = {"A": dict(zip((-0.2, -0.1), past, strict=True))}
        market = jlsmc.Market("USD", {"USD": 0.0}, {"A": jlsmc.Equity(1.25)}, fixings=fixings)
        trade = jlsmc.TARF("A", 1.1, [-0.2, -0.1, 0.1, 0.2], 0.3, leverage=2, id="t")
        return jlsmc.price(trade, market, jlsmc.GBM(0.0), paths=16).value

    assert value(1.2, 1.3) == 0
    assert value(1.0, 1.3) == pytest.approx(0.1, rel=1e-5)
    assert value(1.15, 1.0) == pytest.approx(0.25, rel=1e-5)


def test_a_spread_in_another_currency_and_its_deltas_match_margrabe():
    def inputs(spots):
        equities = {"A": jlsmc.Equity(spots[0]), "B": jlsmc.Equity(spots[1], currency="EUR")}
        baskets = {"X": jlsmc.Basket("sum", {"A": 1, "B": -2})}
        return jlsmc.Market(
            "USD", {"USD": 0.03, "EUR": 0.01}, equities, {"EURUSD": jlsmc.FX(1.1)}, baskets=baskets
        )

    def price(spots):
        models = {"A": jlsmc.GBM(0.2), "B": jlsmc.GBM(0.3), "EURUSD": jlsmc.GBM(0.1)}
        trade, correlations = (
            jlsmc.European("X", "call", 0, 2, id="t"),
            [("A", "B", 0.5), ("B", "EURUSD", 0.6)],
        )
        return jlsmc.price(trade, inputs(spots), models, correlations=correlations, paths=2**16).value

    def exact(spots):
        quanto = 2 * spots[1] * np.exp(2 * (0.01 - 0.6 * 0.3 * 0.1 - 0.03))
        return structured.black(1, spots[0], quanto, 2 * (0.2**2 + 0.3**2 - 0.2 * 0.3))

    spots = np.array([100.0, 52.0])
    value, deltas = jax.jit(jax.value_and_grad(price))(spots)
    assert value == pytest.approx(exact(spots), rel=1e-3)
    np.testing.assert_allclose(
        deltas, [(exact(spots + h) - exact(spots - h)) / 0.02 for h in 0.01 * np.eye(2)], rtol=3e-3
    )


@pytest.mark.parametrize(
    ("window", "kind"),
    [({"window_start": 5 / 12}, "EndB2"), ({"window_end": 5 / 12}, "Start")],
    ids=["late", "early"],
)
def test_a_barrier_with_a_window_matches_quantlib(window, kind):
    option = ql.PartialTimeBarrierOption(
        ql.Barrier.DownOut,
        getattr(ql.PartialBarrier, kind),
        92,
        0,
        month(5 / 12),
        ql.PlainVanillaPayoff(ql.Option.Call, 90),
        ql.EuropeanExercise(month(1)),
    )
    exact = priced(option, ql.AnalyticPartialTimeBarrierOptionEngine(process()))
    quote = jlsmc.price(
        barrier("down_and_out", 92, "continuous", 90, **window), MARKET, jlsmc.BlackScholes(VOLATILITY)
    )
    agrees(quote.value, quote.error, exact)
    assert quote.error < 2e-3 * exact
