"""Initial margin, wrong-way risk and stresses. One book serves most tests, and is compiled once."""

import dataclasses
import functools
import importlib
from pathlib import Path
from unittest import mock

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.special import ndtr, ndtri
from support import MONTHS, agrees

import jlsmc
from jlsmc._models.hazard import fitted_levels, integrated_hazards
from jlsmc._validation.date_warnings import DateFinding

HORIZON, VOLATILITIES, RHO = 14 / 365, np.array([0.2, 0.3]), 0.4
SCALE = ndtri(0.9) * HORIZON**0.5


def forward(name, underlying, quantity, netting_set="margined", expiry=2):
    return jlsmc.Forward(underlying, 100, expiry, id=name, quantity=quantity, netting_set=netting_set)


def book(*trades, hazard=True, **rest):
    models = {name: jlsmc.GBM(volatility) for name, volatility in zip("AB", VOLATILITIES, strict=True)}
    models |= {"BANK": jlsmc.BlackKarasinski(0.2, 0.9)} if hazard else {}
    credit = jlsmc.Credit(0.04, model="BANK" if hazard else None)
    terms = jlsmc.Collateral(margin_period=1 / 12, initial_margin={"quantile": 0.9, "horizon": "14D"})
    return jlsmc.Job(
        jlsmc.Market("USD", {"USD": 0.0}, {name: jlsmc.Equity(100) for name in "AB"}),
        jlsmc.Scenarios(4096, MONTHS, models, [("A", "B", RHO), *[("A", "BANK", 0.6)] * hazard]),
        trades or [forward("a", "A", 2), forward("b", "B", -1), forward("c", "A", 1, "open")],
        **{
            "netting_sets": {"margined": jlsmc.NettingSet(credit, terms), "open": jlsmc.NettingSet(credit)},
            "own_credit": jlsmc.Credit(0.01),
            "funding": jlsmc.Funding(0.02, 0.005, margin_spread=0.01, survival=True),
        }
        | rest,
    )


@functools.cache
def result():
    stresses = {"crash": {"market.equities.A.spot": {"times": 0.8}, "trades.b.quantity": {"plus": 0.5}}}
    return jlsmc.run(book(report=jlsmc.Report(allocation=True, stresses=stresses)), cube=True)


def margins():
    """On each scenario: the margin, and trade a's share of it."""
    a, b = 2 * 0.2 * result().cube.factors["A"], -0.3 * result().cube.factors["B"]
    deviation = np.sqrt(a * a + 2 * RHO * a * b + b * b)
    return SCALE * deviation, SCALE * a * (a + RHO * b) / deviation


def test_the_margin_nets_correlated_deltas_and_lowers_both_exposures():
    found, margin = result().netting_sets["margined"], margins()[0]
    np.testing.assert_allclose(found.initial_margin, margin.mean(1))
    values = result().cube.values["a"] + result().cube.values["b"]
    moves = np.diff(values, axis=0)
    np.testing.assert_allclose(found.ee[1:], np.maximum(moves - margin[:-1], 0).mean(1))
    np.testing.assert_allclose(found.ene[1:], np.maximum(-moves - margin[:-1], 0).mean(1))
    np.testing.assert_allclose(found.uncollateralised_ee, np.maximum(values, 0).mean(1), atol=1e-12)
    np.testing.assert_allclose(found.mva, 0.01 / 12 * margin.mean(1)[1:] @ np.exp(-0.05 * np.array(MONTHS)))
    assert 0 < found.mva_error < found.mva / 100
    assert result().netting_sets["open"].mva is result().netting_sets["open"].initial_margin is None


def test_the_margin_funds_nothing():
    moves = np.diff(result().cube.values["a"] + result().cube.values["b"], axis=0)
    cost = (0.02 * np.maximum(moves, 0) - 0.005 * np.maximum(-moves, 0)).mean(1)
    np.testing.assert_allclose(
        result().netting_sets["margined"].fva, cost @ np.exp(-0.05 * np.array(MONTHS)) / 12
    )


def test_the_allocation_is_eulers():
    (margin, share), cube = margins(), result().cube
    found, total = result().trades["a"].allocation, result().netting_sets["margined"]
    np.testing.assert_allclose(found.initial_margin, share.mean(1))
    exposed = np.diff(cube.values["a"] + cube.values["b"], axis=0) > margin[:-1]
    own = exposed * (np.diff(cube.values["a"], axis=0) - share[:-1])
    np.testing.assert_allclose(found.cva, 0.6 * (own * cube.netted["margined"]["default"][1:]).mean(1).sum())
    np.testing.assert_allclose(found.mva + result().trades["b"].allocation.mva, total.mva)


def test_wrong_way_cva_is_a_brute_forces_and_leaves_the_market_alone():
    random, paths, dt = np.random.default_rng(0), 200_000, 1 / 12
    spot, x, alive, exact = 100.0, np.zeros(paths), np.ones(paths), 0.0
    for time in MONTHS:
        a, b = random.standard_normal((2, paths))
        spot = spot * np.exp(0.2 * dt**0.5 * a - 0.02 * dt)
        later = x * np.exp(-0.2 * dt) + 0.9 * np.sqrt(-np.expm1(-0.4 * dt) / 0.4) * (0.6 * a + 0.8 * b)
        shape, x, level = np.exp(x) + np.exp(later), later, 0.0
        for _ in range(3):
            left = alive * np.exp(-level * shape)
            level += (left.mean() - np.exp(-0.04 * time)) / (left * shape).mean()
        left = alive * np.exp(-level * shape)
        exact, alive = exact + 0.6 * np.mean(np.maximum(spot - 100, 0) * (alive - left)), left
    found = result().netting_sets["open"]
    agrees(found.cva, found.cva_error, exact, 0.005 * exact)
    assert found.cva_error < 0.02 * exact
    independent = jlsmc.run(book(hazard=False)).netting_sets["open"]
    np.testing.assert_array_equal(found.ee, independent.ee)
    assert found.cva > 1.3 * independent.cva


@pytest.mark.parametrize("double", [True, False], ids=["float64", "float32"])
def test_a_hazard_model_reprices_its_curve_over_decades(double):
    grid = np.sort(np.append(np.linspace(0, 30, 121), 5 - 1e-4))
    hazards = np.diff(np.interp(grid, [0, 2, 10, 30], [0, 0, 0.3, 1.5]))
    normals = np.random.default_rng(0).standard_normal((121, 20_000))
    fit, simulate = jax.jit(fitted_levels), jax.jit(integrated_hazards)
    for speed, volatility in ((0.0, 0.0), (0.3, 1.5), (0.0, 0.8)):
        with jax.enable_x64(double):
            factor = jlsmc.BlackKarasinski(speed, volatility)._factor()
            totals = simulate(factor, grid, fit(factor, grid, hazards), np.hstack([normals, -normals]))
        survival = np.exp(-np.asarray(totals, float)[1:])
        agrees(survival.mean(1), survival.std(1) / 200 + 1e-6, np.exp(-hazards.cumsum()))


def test_a_stress_is_a_job_of_its_own_and_compiles_nothing(caplog):
    stressed = eqx.tree_at(
        lambda job: (job.market.equities["A"].spot, job.trades[1].quantity), book(), (80.0, -0.5)
    )
    found = result()
    with jax.log_compiles():
        alone = jlsmc.run(stressed)
    assert not [record for record in caplog.records if "Compiling" in record.message]
    for name, own in alone.netting_sets.items():
        np.testing.assert_allclose(found.netting_sets[name].stresses["crash"].cva, own.cva)
    np.testing.assert_allclose(found.trades["a"].stresses["crash"].npv, -40)


def test_several_new_trades_add_what_a_new_run_adds_after_saving(tmp_path):
    result().save(tmp_path, report=True)
    loaded, new = (
        jlsmc.Result.load(tmp_path),
        [forward("d", "B", 3, expiry=1), forward("e", "A", -0.5, expiry=1)],
    )
    assert len(loaded.to_frame("stresses")) == 5
    assert "90% over 14D" in (tmp_path / "report.html").read_text("utf-8")
    added, before = jlsmc.incremental(loaded, new), result().netting_sets["margined"]
    after = jlsmc.run(book(*book().trades, *new)).netting_sets["margined"]
    for name in ("cva", "fva", "mva", "initial_margin"):
        np.testing.assert_allclose(getattr(added, name), getattr(after, name) - getattr(before, name))
    np.testing.assert_allclose(jlsmc.net(loaded.job, loaded.cube)["margined"].cva, before.cva)
    with pytest.raises(jlsmc.JobError, match="once for each"):
        jlsmc.incremental(loaded, book().trades)


@pytest.mark.release
def test_grad_follows_the_margin_and_the_hazard_in_float32():
    option = jlsmc.European("A", "call", 100, 2, id="t", netting_set="margined")
    job = book(option, precision="float32", own_credit=None, funding=jlsmc.Funding(margin_spread=0.01))

    def measures(numbers):
        moved = eqx.tree_at(
            lambda job: (job.scenarios.models["A"].volatility, job.scenarios.correlations[1].value),
            job,
            (*numbers,),
        )
        found = jlsmc.run(moved).netting_sets["margined"]
        return found.mva, found.cva

    point = np.array([0.2, 0.6], np.float32)
    (mva, cva), pull = jax.vjp(measures, point)
    # The mean of S N(d1) is today's.
    d = 0.2 * 2**0.5 / 2
    np.testing.assert_allclose(mva, SCALE * 0.2 * ndtr(d), rtol=2e-3)
    slope = SCALE * (ndtr(d) + d * np.exp(-d * d / 2) / (2 * np.pi) ** 0.5)
    np.testing.assert_allclose(pull((np.float32(1), np.float32(0)))[0], [slope, 0], rtol=5e-3)
    bumped = (measures([0.2, 0.61])[1] - measures([0.2, 0.59])[1]) / 0.02
    np.testing.assert_allclose(pull((np.float32(0), np.float32(1)))[0][1], bumped, rtol=0.01)
    assert cva > 0


def test_a_swap_and_a_call_exceed_their_margins_as_often_as_the_quantile_says(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    swap, call = (importlib.import_module("experiments.margin").backtest(True, x) for x in ("swap", "call"))
    np.testing.assert_allclose([swap["gain beyond it %"], swap["loss beyond it %"]], 1, atol=0.4)
    np.testing.assert_allclose(call["gain beyond it %"], 1, atol=0.4)


def test_the_side_that_is_short_an_option_posts_its_loss_under_the_margins_move():
    def sold(name, option, quantity):
        return jlsmc.European("A", option, 100, 2, id=name, quantity=-quantity, netting_set="margined")

    def value(spot):
        deviation = 0.2 * np.sqrt(2 - np.array([0, *MONTHS]))[:, None]
        d = np.log(spot / 100) / deviation + deviation / 2
        call = spot * ndtr(d) - 100 * ndtr(d - deviation)
        return -3 * call - (call - spot + 100)

    trades = sold("call", "call", 3), sold("put", "put", 1)
    result = jlsmc.run(
        book(*trades, hazard=False, precision="float32", report=jlsmc.Report(allocation=True)), cube=True
    )
    spots, found = np.asarray(result.cube.factors["A"], float), result.netting_sets["margined"]
    losses = [value(spots) - value(spots * (1 + side * 0.2 * SCALE)) for side in (1, -1)]
    np.testing.assert_allclose(found.initial_margin, np.max(losses, 0).mean(1), rtol=1e-4)
    shares = sum(own.allocation.initial_margin for own in result.trades.values())
    np.testing.assert_allclose(shares, found.initial_margin, rtol=1e-4)


def test_a_new_trade_with_an_old_id_gets_a_warning_and_one_in_an_unknown_set_is_refused():
    with pytest.warns(UserWarning, match="trade c is already in the book"):
        jlsmc.incremental(result(), forward("c", "A", 1, "open", 1))
    with pytest.raises(jlsmc.JobError, match="did you mean 'open'"):
        jlsmc.incremental(result(), forward("d", "A", 1, "opne", 1))


def test_check_warns_of_a_stress_in_the_wrong_units():
    (warning,) = jlsmc.check(with_stress("market.curves.USD", plus=100))
    assert warning.startswith("under the stress s: market.curves.USD: 100 is read as 10,000%")


def with_set(**terms):
    return book(netting_sets={"margined": jlsmc.NettingSet(**terms)})


def test_a_stress_on_chosen_dates_does_not_advise_leaving_them_out():
    market = jlsmc.Market("USD", curves={"USD": 0.03}, equities={"A": jlsmc.Equity(100)})
    scenarios = jlsmc.Scenarios(64, models={"A": jlsmc.GBM(0.2)})
    report = jlsmc.Report(stresses={"s": {"market.equities.A.spot": {"times": 0.9}}})
    job = jlsmc.Job(market, scenarios, [jlsmc.Forward("A", 100, 1, id="f")], report=report)
    coarse = DateFinding("default", {"cva": 0.1}, "the exposure changes", 1.0, "1W")
    with mock.patch("jlsmc._api.assemble.date_findings", return_value=[coarse]):
        (warning,) = (line for line in jlsmc.run(job).warnings if "exposure dates" in line)
    assert "leave them out" not in warning


def with_stress(path, **shift):
    return book(report=jlsmc.Report(stresses={"s": {path: shift}}))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: with_set(counterparty=jlsmc.Credit(0.1, model="A")), "'A' is not a black_karasinski"),
        (lambda: book(own_credit=jlsmc.Credit(0.1, model="BANK")), "own_credit.model: only a counterparty"),
        (lambda: jlsmc.Collateral(minimum_transfer={"ours": "none"}), "minimum_transfer.ours: must be a"),
        (lambda: jlsmc.Collateral(initial_margin={"quantile": 99}), "initial_margin.quantile: must be at"),
        (lambda: with_set(collateral=jlsmc.Collateral(initial_margin={"horizon": 0})), "horizon: must be"),
        (lambda: with_stress("market.equities.A.spt", times=2), "stresses.s: .*A.spot"),
        (lambda: with_stress("market.equities.A.spot", plus=-200), "stresses.s: .*spot: must be above 0"),
        (lambda: with_stress("market.equities.A.spot", plus=[1, 2]), "expected one number, not 2"),
        (lambda: with_stress("own_credit.hazard_rate", plus=-0.03), "hazard_rate: must be at least 0"),
        (lambda: with_stress("market.equities.A.spot", minus=1), "minus: unknown key"),
        (lambda: book(funding=None, report=jlsmc.Report(sensitivities_of=["mva"])), "mva needs funding"),
        (
            lambda: dataclasses.replace(
                book(),
                scenarios=dataclasses.replace(
                    book().scenarios, correlations=[("A", "BANK", 0.9), ("B", "BANK", 0.9)]
                ),
            ),
            "A, B, BANK are not positive semidefinite",
        ),
    ],
)
def test_a_mistake_is_named(make, message):
    with pytest.raises(jlsmc.JobError, match=message):
        jlsmc.check(make())


def test_a_hazard_that_moves_with_rates_keeps_the_price_of_protection():
    times, models = np.arange(1.0, 11), {"BANK": jlsmc.BlackKarasinski(0.2, 0.8)}
    job = jlsmc.Job(
        jlsmc.Market("USD", {"USD": 0.03}),
        jlsmc.Scenarios(4096, times, models | {"USD": jlsmc.HullWhite(0.03, 0.01)}, [("USD", "BANK", 0.8)]),
        [jlsmc.Swap("USD", "payer", 1, 0.03, [11], [11], id="t")],
        netting_sets={"default": jlsmc.NettingSet(jlsmc.Credit(0.02, model="BANK"))},
    )
    cube = jlsmc.run(job, cube=True).cube
    # With an exposure of 1, CVA is the protection leg of a credit default swap.
    own = cube.netted["default"] | {"value": np.ones_like(cube.numeraire)}
    found = jlsmc.net(job, dataclasses.replace(cube, netted={"default": own}))["default"]
    exact = 0.6 * np.exp(-0.03 * times) @ (np.exp(-0.02 * (times - 1)) - np.exp(-0.02 * times))
    assert found.cva == pytest.approx(exact, rel=0.005)
