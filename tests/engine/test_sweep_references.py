"""The sweep's references against formulas, QuantLib, the lattice and plain paths."""

import dataclasses
import sys
from pathlib import Path

import numpy as np
import pytest
import QuantLib as ql
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

import jlsmc

sys.path.append(str(Path(__file__).parents[2]))

from experiments.sweep import lattice, models, trades
from experiments.sweep import reference as references
from experiments.sweep.cases import DAYS, TODAY, _curve
from experiments.sweep.grid import Grid
from experiments.sweep.models import black
from experiments.sweep.reference import Valuation, reference, stored_reference
from experiments.sweep.structured import merton_formula

MARKET = (1.0, 0.04, 100.0, 0.01)
FORWARD = 100 * np.exp(0.03)
DISCOUNT = np.exp(-0.04)
FLAT = models.Displaced(*MARKET, 0.25, 0.0)
PUT = trades.European(-1, 95.0)
YEARS = [TODAY + ql.Period(year, ql.Years) for year in range(1, 7)]


def agrees(found, exact, bound):
    """Within three of its errors, or the sweep's resolution; and those errors are below `bound`."""
    (value, error), size = found, np.abs(exact).max()
    assert (np.abs(value - exact) <= 3 * error + 1e-5 * size).all(), (value, error, exact)
    assert (error <= bound * size).all(), (value, error)


def slope(formula, model, name):
    change = 1e-4 * model.moves[name]
    up, down = (formula(references.bumped(model, name, side * change)) for side in (1, -1))
    return (up - down) / (2 * change)


def rough(model, trade):
    """On the coarsest grid alone."""
    return Valuation(Grid(model, model.axes(2, None), 2), trade, trade.states(model, 48))


def put(model, variance):
    return DISCOUNT * black(-1, model.spot * np.exp(0.03), 95, variance)


def heston_put(model):
    terms = model.v0, model.kappa, model.theta, model.xi, model.rho
    process = ql.HestonProcess(_curve(0.04), _curve(0.01), ql.makeQuoteHandle(model.spot), *terms)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 95), ql.EuropeanExercise(YEARS[0]))
    option.setPricingEngine(ql.AnalyticHestonEngine(ql.HestonModel(process)))
    return option.NPV()


def merton_put(model):
    jumps = model.intensity, model.jump_mean, model.jump_volatility
    return DISCOUNT * merton_formula(-1, model.spot * np.exp(0.03), 95, model.volatility**2, *jumps)


def hybrid_put(model):
    bonds = (
        model.rate_volatility * -np.expm1(-model.reversion * (np.arange(1000) + 0.5) / 1000) / model.reversion
    )
    return put(model, np.mean(model.volatility**2 + 2 * model.rho * model.volatility * bonds + bonds**2))


@pytest.mark.parametrize(
    ("model", "formula"),
    [
        (
            models.TermGBM(*MARKET, 0.4, 0.15, 0.3),
            lambda m: put(m, (5 * m.early**2 + 6 * m.volatility**2 + m.late**2) / 12),
        ),
        (models.Heston(*MARKET, 0.05, 1.5, 0.04, 0.8, -0.7), heston_put),
        (models.Merton(*MARKET, 0.15, 2.0, -0.1, 0.005), merton_put),
        (models.Skew(*MARKET, 0.25, 0.4, 0.375, 100.0), lambda m: put(m, m.implied(1.0, 95.0) ** 2)),
        (models.Hybrid(*MARKET, 0.15, 0.1, 0.02, 0.5), hybrid_put),
    ],
    ids=["term structure", "heston", "merton", "skew", "hybrid"],
)
def test_a_puts_price_discounted_ee_and_derivatives_are_its_formulas(model, formula):
    found = reference(model, PUT)
    agrees(found["value"], formula(model), 2e-4)
    for name in model.moves:
        agrees(found[name], slope(formula, model, name), 2e-3)


def test_a_puts_pfe_is_its_value_at_the_spots_quantile():
    times = np.array(PUT.dates) / 12
    forwards = FORWARD * np.exp(0.25 * times**0.5 * ndtri(0.05) - 0.25**2 * times / 2)
    exact = np.exp(-0.04 * (1 - times)) * black(-1, forwards, 95, 0.25**2 * (1 - times))
    agrees(reference(FLAT, PUT)["pfe"], exact, 1e-3)


def test_a_displaced_digital_is_a_normal_probability():
    model = models.Displaced(1.0, 0.0, 100.0, 0.0, 0.15, 60.0)
    agrees(reference(model, trades.Digital(1, 110.0))["value"], ndtr(np.log(160 / 170) / 0.15 - 0.075), 1e-4)


@pytest.mark.parametrize(
    ("direction", "level", "kind"), [(1, 101.0, ql.Barrier.UpOut), (-1, 80.0, ql.Barrier.DownIn)]
)
def test_continuous_barriers_are_quantlibs(direction, level, kind):
    def formula(model):
        surface = ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(TODAY, ql.NullCalendar(), model.volatility, DAYS)
        )
        process = ql.BlackScholesMertonProcess(
            ql.makeQuoteHandle(model.spot), _curve(0.01), _curve(0.04), surface
        )
        payoff = ql.PlainVanillaPayoff(ql.Option.Call, 85)
        option = ql.BarrierOption(kind, level, 0, payoff, ql.EuropeanExercise(YEARS[0]))
        option.setPricingEngine(ql.AnalyticBarrierEngine(process))
        return option.NPV()

    found = reference(FLAT, trades.ContinuousBarrier(1, 85.0, direction, level, kind == ql.Barrier.DownIn))
    agrees(found["value"], formula(FLAT), 1e-4)
    for name in FLAT.moves:
        agrees(found[name], slope(formula, FLAT, name), 1e-3)


def sobol_spots():
    """Under `FLAT`, today and on each of six events [dates, paths]."""
    normals = ndtri(qmc.Sobol(6, seed=1).random(2**16).T + 2.0**-32)
    logs = np.cumsum((0.03 - 0.25**2 / 2) / 6 + 0.25 * normals / 6**0.5, 0)
    return 100 * np.exp(np.pad(logs, ((1, 0), (0, 0))))


EVENTS = list(np.arange(1, 7) / 6)


@pytest.mark.parametrize(
    ("trade", "twin"),
    [
        (trades.Asian(1, 103.0), jlsmc.Asian("S", "call", 103, EVENTS, id="x")),
        (
            trades.Barrier(-1, 105.0, -1, 85.0, True),
            jlsmc.Barrier("S", "put", 105, 1, "down_and_in", 85, EVENTS, id="x"),
        ),
        (
            trades.Accumulator(94.0, 115.0),
            jlsmc.Accumulator("S", 94, 115, 1, 2, EVENTS, EVENTS[2::3], id="x"),
        ),
        (trades.Bermudan(-1, 105.0), jlsmc.Bermudan("S", "put", 105, EVENTS, id="x")),
    ],
    ids=lambda x: type(x).__name__,
)
def test_exposure_on_an_event_is_the_lattices_on_plain_paths(trade, twin):
    spots = sobol_spots()
    values = lattice.VALUES[type(twin)](twin, (0.04, 0.01, 0.25), np.append(0, EVENTS), spots)
    exposure = np.maximum(values[3], 0)
    if isinstance(trade, trades.Bermudan):
        exposure *= (105 - spots[1:4] < values[1:4]).all(0)
    found = rough(FLAT, trade)
    assert found.npv == pytest.approx(values[0, 0], rel=1e-3)
    assert found.npv_and_ee()[2] == pytest.approx(np.exp(-0.02) * exposure.mean(), rel=3e-3)
    assert found.pfe()[1] == pytest.approx(np.quantile(exposure, 0.95), rel=5e-3)


def test_a_tarf_and_an_autocallable_are_their_flows_on_plain_paths():
    spots, discounts = sobol_spots()[1:], np.exp(-0.04 * np.array(EVENTS))
    gains = np.minimum(np.cumsum(np.maximum(spots - 95, 0), 0), 30)
    paid = np.diff(gains, axis=0, prepend=0) + 1.5 * (gains < 30) * np.minimum(spots - 95, 0)
    assert rough(FLAT, trades.TARF(1, 95.0, 30.0, 1.5)).npv == pytest.approx(
        discounts @ paid.mean(1), abs=0.03
    )

    alive = np.vstack([np.ones(spots.shape[1]), np.cumprod(spots[:-1] < 105, 0)])
    coupons = np.maximum.accumulate((spots > 90) * np.arange(1, 7)[:, None])
    repaid = np.vstack([spots[:-1] > 105, np.where(spots[-1] < 75, spots[-1] / 100, 1)])
    paid = alive * (repaid + 0.03 * np.diff(coupons, axis=0, prepend=0))
    note = trades.Autocallable(100.0, 105.0, 90.0, 75.0, 0.03, True)
    assert rough(FLAT, note).npv == pytest.approx(discounts @ paid.mean(1), abs=2e-4)


def swaption(exercises):
    curve, schedule = _curve(0.03), ql.Schedule(YEARS)
    index = ql.IborIndex(
        "L", ql.Period("1Y"), 0, ql.EURCurrency(), ql.NullCalendar(), ql.Unadjusted, False, DAYS, curve
    )
    swap = ql.VanillaSwap(ql.Swap.Payer, 1e6, schedule, 0.032, DAYS, schedule, index, 0, DAYS)
    return ql.Swaption(swap, exercises)


def test_swaptions_under_gaussian_rates_are_quantlibs():
    peer = swaption(ql.BermudanExercise(YEARS[:-1]))
    model = ql.Gsr(_curve(0.03), [], [ql.makeQuoteHandle(0.01)], [ql.makeQuoteHandle(0.05)], 7)
    peer.setPricingEngine(ql.Gaussian1dSwaptionEngine(model, 256, 8.0))
    found = rough(models.HullWhite(6.0, 0.03, 0.05, 0.01), trades.BermudanSwaption(1, 0.032))
    assert found.npv == pytest.approx(peer.NPV(), rel=3e-4)

    peer, terms = swaption(ql.EuropeanExercise(YEARS[0])), (0.05, 0.01, 0.5, 0.008, -0.6)
    peer.setPricingEngine(ql.G2SwaptionEngine(ql.G2(_curve(0.03), *terms), 8, 200))
    found = reference(models.TwoFactors(6.0, 0.03, *terms), trades.EuropeanSwaption(1, 0.032))
    agrees(found["value"][:, :2], peer.NPV(), 2e-3)


def test_a_floor_under_cir_is_quantlibs_bond_options():
    model, peer = models.CIR(6.0, 0.04, 0.02, 0.3, 0.04, 0.12), ql.CoxIngersollRoss(0.02, 0.04, 0.3, 0.12)
    # The shift that fits the curve multiplies each bond by a known factor.
    shifts = [np.exp(-0.04 * year) / peer.discount(year) for year in range(7)]
    floorlets = [
        shifts[k + 1] * peer.discountBondOption(ql.Option.Call, shifts[k] / shifts[k + 1] / 1.038, k, k + 1)
        for k in range(1, 6)
    ]
    agrees(reference(model, trades.Cap(-1, 0.038))["value"][:, :2], 1.038e6 * sum(floorlets), 1e-4)


LMM = models.LMM(6.0, 0.03, 0.25, 0.01, 0.1)


def test_a_cap_under_the_lmm_is_blacks():
    def formula(model):
        years = np.arange(1, 6)
        caplets = black(1, np.expm1(model.rate) + 0.01, 0.042, model.volatility**2 * years)
        return 1e6 * np.exp(-model.rate * (years + 1)) @ caplets

    found = reference(LMM, trades.Cap(1, 0.032))
    agrees(found["value"], formula(LMM), 1e-3)
    agrees(found["volatility"], slope(formula, LMM, "volatility"), 2e-3)


@pytest.mark.parametrize("trade", [trades.TARN(1, 0.032, 0.028, 0.1), trades.BermudanSwaption(1, 0.032)])
def test_an_lmm_with_normal_and_parallel_moves_is_hull_and_white_without_reversion(trade):
    """Each period's growth, 1 + its rate, is log-normal in both. One is on paths and one on a grid."""
    lmm = dataclasses.replace(LMM, volatility=0.01, displacement=1.0, correlation_decay=0.0)
    states = trade.states(lmm, 16)
    on_paths = np.mean([Valuation(references.Paths(lmm, seed), trade, states).npv for seed in range(8)])
    assert on_paths == pytest.approx(rough(models.HullWhite(6.0, 0.03, 1e-4, 0.01), trade).npv, rel=3e-3)


def test_a_reference_is_computed_once_for_each_set_of_parameters(tmp_path, monkeypatch):
    first = stored_reference(tmp_path, FLAT, PUT)
    monkeypatch.setattr(references, "reference", lambda model, trade: {"value": np.zeros((2, 4))})
    np.testing.assert_array_equal(stored_reference(tmp_path, FLAT, PUT)["value"], first["value"])
    assert not stored_reference(tmp_path, FLAT, trades.European(-1, 96.0))["value"].any()
