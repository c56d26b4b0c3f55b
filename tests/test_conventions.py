"""Markets and trades as a desk means them: right, or refused with the key that settles the doubt."""

import datetime

import jax
import numpy as np
import pytest
from support import black_scholes

import jlsmc

TODAY = "2026-01-15"
RATES = {"EUR": jlsmc.HullWhite(0.03, 0.008)}


def price(trade, market, model=None, today=TODAY):
    with jax.enable_x64(True):
        return np.asarray(jlsmc.price(trade, market, model, valuation_date=today).value)


def job(trades, market=None, models=RATES, **rest):
    scenarios = jlsmc.Scenarios(256, ["1M"], models)
    market = market or jlsmc.Market("EUR", {"EUR": 0.025})
    return jlsmc.Job(market, scenarios, trades, valuation_date=TODAY, **rest)


def swap(index="ESTR", rate=0.025, end="5Y", kind=jlsmc.Swap, **rest):
    return kind(side="receiver", notional=1e7, fixed_rate=rate, index=index, end=end, **{"id": "x"} | rest)


def years(start, end):
    return (datetime.date.fromisoformat(end) - datetime.date.fromisoformat(start)).days / 365


@pytest.mark.parametrize(
    ("pair", "lag", "today", "settles"),
    [
        ("USDJPY", None, "2026-03-05", "2026-03-09"),
        ("USDJPY", None, "2026-03-18", "2026-03-23"),
        ("EURUSD", None, "2026-04-01", "2026-04-07"),
        ("USDCAD", None, "2026-03-06", "2026-03-09"),
        ("USDTRY", 1, "2026-03-05", "2026-03-06"),
        ("EURUSD", 0, "2026-03-05", "2026-03-05"),
    ],
)
def test_a_forward_at_the_markets_outright_is_worth_nothing(pair, lag, today, settles):
    market = jlsmc.Market(pair[3:], {pair[:3]: 0.04, pair[3:]: 0.01}, fx={pair: jlsmc.FX(1.5, spot_lag=lag)})
    outright = 1.5 * np.exp(-0.03 * years(settles, "2026-09-09"))
    assert abs(price(jlsmc.Forward(pair, outright, "2026-09-09", id="x"), market, today=today)) < 1e-13


def test_the_delta_to_an_fx_quote_is_that_of_a_forward_from_the_spot_date():
    def value(quote):
        market = jlsmc.Market("USD", {"EUR": 0.04, "USD": 0.01}, fx={"EURUSD": jlsmc.FX(quote)})
        return jlsmc.price(jlsmc.Forward("EURUSD", 1, 1, id="x"), market, valuation_date=TODAY).value

    assert jax.grad(value)(1.1) == pytest.approx(np.exp(-0.04 + 0.03 * years(TODAY, "2026-01-20")), rel=1e-6)


@pytest.mark.parametrize("today", ["2025-06-26", "2026-02-25", "2026-04-28", "2026-05-27", "2026-12-29"])
def test_each_quotes_own_swap_is_at_par_from_a_months_end(today):
    quotes = {"ESTR": {"1Y": 0.019, "18M": 0.0195, "2Y": 0.0198}, "EURIBOR6M": {"18M": 0.0216, "3Y": 0.023}}
    curves = {
        "EUR": jlsmc.Curve(index="ESTR", quotes=quotes["ESTR"]),
        "EURIBOR6M": jlsmc.Curve(quotes=quotes["EURIBOR6M"]),
    }
    swaps = [swap(index, rate, end) for index, own in quotes.items() for end, rate in own.items()]
    assert np.abs(price(swaps, jlsmc.Market("EUR", curves), today=today)).max() < 1e-3


def test_a_standard_cap_on_a_term_rate_has_no_first_caplet():
    def cap(index, end, **rest):
        trade = jlsmc.Cap(notional=1e7, strike=0.015, index=index, end=end, id="x", **rest)
        return price(trade, jlsmc.Market("EUR", {"EUR": 0.025}), RATES)

    first, whole = (cap("EURIBOR6M", end, start="2026-01-19") for end in ("6M", "2Y"))
    assert first > 4e4 and cap("EURIBOR6M", "2Y") == pytest.approx(whole - first, rel=1e-12)
    assert cap("EURIBOR6M", "2Y", start="0D") == whole
    assert cap("ESTR", "2Y") == cap("ESTR", "2Y", start="2026-01-19")
    with pytest.raises(jlsmc.JobError, match="first period is left out"):
        cap("EURIBOR6M", "6M")


def test_a_curves_day_count_keeps_its_bonds_whatever_the_jobs():
    market = jlsmc.Market("EUR", {"EUR": jlsmc.Curve(["1Y", "10Y"], [0.02, 0.03], day_count="ACT/365F")})
    leg = jlsmc.Leg("EUR", "receive", 1, {"times": ["10Y"], "day_count": "30/360"}, rate=0.1)
    own = job([jlsmc.Legs([leg], id="x")], market, {}, day_count="ACT/360")
    exact = np.exp(-0.03 * years(TODAY, "2036-01-15"))
    assert jlsmc.run(own).trades["x"].npv == pytest.approx(exact, rel=1e-12)


def test_listed_options_with_their_own_strikes_are_met_whatever_the_jobs_day_count():
    points = [("2027-03-31", k) for k in (120, 75, 105, 90)] + [("2026-08-03", k) for k in (84, 96, 102, 114)]
    quotes = {f"{day}@{k}": 0.22 - 0.1 * np.log(k / 100) for day, k in [*points, ("2026-04-17", 100)]}
    market = jlsmc.Market("EUR", {"EUR": 0.01}, {"A": jlsmc.Equity(100, 0.01)})
    trade = jlsmc.European("A", "put", 96, "2026-08-03", id="x")
    result = jlsmc.run(
        job([trade], market, {"A": jlsmc.LocalVolatility(implied=quotes)}, day_count="ACT/360")
    )
    table = result.calibration["scenarios.models.A.implied"]
    assert table.tenors == tuple(quotes)
    np.testing.assert_allclose(table.model_quotes, list(quotes.values()), atol=5e-4)
    exact = black_scholes(100, 96, years(TODAY, "2026-08-03"), -1, quotes["2026-08-03@96"], 0.01)
    assert result.trades["x"].npv == pytest.approx(exact, rel=3e-3)


def test_an_index_may_share_a_curve_and_must_say_so_beside_another():
    curves = {"EUR": 0.025, "EURIBOR6M": 0.0275}
    with pytest.raises(jlsmc.JobError, match=r"market\.curves\.EURIBOR3M: is required, since EURIBOR6M"):
        price(swap("EURIBOR3M"), jlsmc.Market("EUR", curves))
    for name, rate in curves.items():
        shared, own = (jlsmc.Market("EUR", curves | {"EURIBOR3M": curve}) for curve in (name, rate))
        assert jax.jit(lambda market: market)(shared).curves["EURIBOR3M"] == name
        assert price(swap("EURIBOR3M"), shared) == price(swap("EURIBOR3M"), own)
    with pytest.raises(jlsmc.JobError, match="'USD' is not a curve of its currency"):
        jlsmc.Market("EUR", {"EUR": 0.02, "USD": 0.04, "EURIBOR3M": "USD"})


def test_a_past_exercise_is_what_the_job_says_it_was():
    market = jlsmc.Market("EUR", {"EUR": 0.025})
    terms = {"rate": 0.046, "start": "2026-01-16", "end": "2031-01-16"}

    def option(exercises=("2026-01-14",), **rest):
        return price(swap(kind=jlsmc.Swaption, exercises=exercises, **terms, **rest), market, RATES)

    with pytest.raises(jlsmc.JobError, match=r"trades\.x\.exercised: is required"):
        option()
    entered = price(swap(**terms), market)
    assert entered > 5e5 and option(exercised="2026-01-14") == entered
    assert option(["2026-01-14", "2027-01-14"], exercised="2026-01-14") == entered
    assert option(exercised=False) == option(settlement="cash") == 0
    assert option([TODAY, "2027-01-14"], exercised=TODAY, settlement="cash") == 0
    for date, message in (("2025-12-14", "not among the exercises"), ("2027-01-14", "has not come yet")):
        with pytest.raises(jlsmc.JobError, match=message):
            option(["2026-01-14", "2027-01-14"], exercised=date)


def test_an_exercised_bermudan_is_worth_nothing():
    trade = jlsmc.Bermudan("A", "put", 120, ["2025-12-15", "2026-06-15"], exercised="2025-12-15", id="x")
    market = jlsmc.Market("EUR", {"EUR": 0.025}, {"A": jlsmc.Equity(100)})
    assert price(trade, market, jlsmc.GBM(0.2)) == 0


def fixed_market(fixings):
    return jlsmc.Market("EUR", {"EUR": 0.04}, {"A": jlsmc.Equity(100, 0.01)}, fixings={"A": fixings})


def watched(kind, **window):
    return jlsmc.Barrier("A", "call", 100, 1, f"up_and_{kind}", 130, "continuous", id=kind, **window)


@pytest.mark.parametrize("window", [{}, {"window_end": "2025-12-01"}], ids=["open", "closed"])
def test_a_fixing_within_a_barriers_past_window_is_a_hit(window):
    market, whole = fixed_market({"2025-10-15": 131, "2025-12-15": 110}), black_scholes(100, 100, 1)

    def prices(start):
        return price(
            [watched(k, window_start=start, **window) for k in ("out", "in")], market, jlsmc.GBM(0.25)
        )

    np.testing.assert_allclose(prices("2025-10-01"), [0, whole], rtol=1e-3)
    untouched = (
        [whole, 0] if window else price([watched("out"), watched("in")], fixed_market({}), jlsmc.GBM(0.25))
    )
    np.testing.assert_allclose(prices("2025-11-01"), untouched, rtol=1e-3)


def test_a_fixing_beyond_a_barrier_with_no_start_is_refused_on_a_basket_too():
    with pytest.raises(
        jlsmc.JobError, match="window_start: is required, since the fixing of 131 at 2025-10-15"
    ):
        jlsmc.check(job([watched("out")], fixed_market({"2025-10-15": 131}), {"A": jlsmc.GBM(0.2)}))
    market = jlsmc.Market(
        "EUR",
        {"EUR": 0.04},
        dict.fromkeys("BC", jlsmc.Equity(50)),
        fixings={"B": {"2025-10-15": 70, "2025-11-14": 90}, "C": {"2025-10-15": 62}},
        baskets={"A": jlsmc.Basket("sum", {"B": 1, "C": 1})},
    )
    with pytest.raises(jlsmc.JobError, match="the fixing of 132 at 2025-10-15"):
        jlsmc.check(job([watched("out")], market, dict.fromkeys("BC", jlsmc.GBM(0.2))))


TRIANGLE = {"EURUSD": jlsmc.FX(1.1), "USDJPY": jlsmc.FX(150), "EURJPY": jlsmc.FX(165)}
QUOTED = jlsmc.Curve(index="EURIBOR6M", quotes={"5Y": 0.025})


@pytest.mark.parametrize(
    ("trades", "parts", "message"),
    [
        ([swap(netting_set="Banc")], {"netting_sets": {"Bank": jlsmc.NettingSet()}}, "did you mean 'Bank'"),
        ([swap(netting_set="Bank"), swap(id="y", netting_set="bank")], {}, "would not net with"),
        ([swap()], {"market": jlsmc.Market("EUR", {"EUR": QUOTED})}, "ESTR: is required, since EURIBOR6M"),
        (
            [swap("EURIBOR6M")],
            {"market": jlsmc.Market("EUR", {"EUR": 0.02, "Euribor 6M": 0.03})},
            "Euribor 6M: is not the curve of EURIBOR6M",
        ),
        (
            [swap()],
            {"market": jlsmc.Market("EUR", {"EUR": 0.02, "USD": 0.04, "JPY": 0.01}, fx=TRIANGLE)},
            "USDJPY: also follows from EURUSD and EURJPY as 150",
        ),
    ],
)
def test_what_a_job_leaves_in_doubt_is_refused(trades, parts, message):
    with pytest.raises(jlsmc.JobError, match=message):
        jlsmc.check(job(trades, **parts))


def test_each_cause_has_one_warning():
    market = jlsmc.Market("EUR", {"EUR": 0.02, "USD": 0.04, "EURIBOR6M": 0.03})
    trades = [swap(id=f"s{k}") for k in range(6)]
    sets = dict.fromkeys(("default", "A", "B"), jlsmc.NettingSet())
    unmodelled, empty, unused = jlsmc.check(job(trades, market, {}, netting_sets=sets))
    assert empty.startswith("netting set A (like B) has no trades")
    assert unused.startswith("market.curves.EURIBOR6M (like USD): is not used")
    assert unmodelled.startswith("trades.s0 (like s1, s2, s3 and 2 more): EUR has no scenario model")
