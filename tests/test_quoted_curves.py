"""Curves from futures, meeting dates, basis swaps and forward points, and discounting by collateral."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest
import QuantLib as ql
from markets import QUOTES, TODAY, YEARS, date, dated_job, fixings, tables, their_market, years
from support import agrees

import jlsmc

SPREADS = {"2Y": -0.002, "6Y": -0.004}
PAIRS = {
    "EURUSD": jlsmc.FX(
        1.1,
        points={"ON": 1.0, "TN": 1.2, "6M": 260, "1Y": 490},
        basis={"indices": ["ESTR", "SOFR"], "spreads": SPREADS},
    ),
    "USDJPY": jlsmc.FX(150, points={"1Y": -520}, basis={"indices": ["TONA", "SOFR"], "spreads": SPREADS}),
}
CURVES = {
    "EUR": jlsmc.Curve(index="ESTR", quotes=QUOTES["EUR"]),
    "USD": jlsmc.Curve(index="SOFR", quotes=QUOTES["USD"]),
    "JPY": 0.008,
}
MARKET = jlsmc.Market("EUR", CURVES, {"A": jlsmc.Equity(100, 0.01, "USD")}, PAIRS)
RATES = jlsmc.HullWhite(0.03, 0.01)


def npvs(trades, market=MARKET, today=TODAY):
    with jax.enable_x64(True):
        return np.asarray(jlsmc.price(trades, market, valuation_date=today).value)


def zero_curve(table, name="zero_rates"):
    days = [date(TODAY) + round(365 * time) for time in table.times]
    pairs = sorted(zip(days, np.exp(-table.times * table.parameters[name]), strict=True))
    return ql.DiscountCurve([date(TODAY), *(day for day, _ in pairs)], [1, *(x for _, x in pairs)], YEARS)


def basis_swap(first, second, start, tenor, spread, rate):
    """Each of `first` and `second` is a currency, its index and that one's calendar."""
    calendar = ql.JointCalendar(first[2], second[2])
    on_month_ends = calendar.isEndOfMonth(start)
    end = start + ql.Period(tenor)
    periods = {
        "start": start.ISO(),
        "end": (end.endOfMonth(end) if on_month_ends else end).ISO(),
        "every": "3M",
    }
    periods |= {"calendar": f"{first[3]}+{second[3]}", "payment_lag": 2, "roll": "backward"}
    terms = {"periods": periods | {"end_of_month": on_month_ends}, "exchange_notional": True}
    legs = [
        jlsmc.Leg(first[0], "receive", 1e6, index=first[1], spread=spread, **terms),
        jlsmc.Leg(second[0], "pay", 1e6 * rate, index=second[1], fx_reset=True, **terms),
    ]
    return jlsmc.Legs(legs, id=f"{first[0]} {tenor}")


def own_trades(today):
    dollars = "USD", "SOFR", ql.UnitedStates(ql.UnitedStates.SOFR), "SOFR"
    trades = []
    for name, other, rate, pip in (
        ("EURUSD", ("EUR", "ESTR", ql.TARGET(), "TARGET"), 1.1, 1e-4),
        ("USDJPY", ("JPY", "TONA", ql.Japan(), "Japan"), 1 / 150, 1e-2),
    ):
        pair = PAIRS[name]
        calendar = ql.JointCalendar(other[2], ql.UnitedStates(ql.UnitedStates.Settlement))
        spot = calendar.advance(date(today), 2, ql.Days)
        end = calendar.advance(spot, ql.Period("1Y"), ql.ModifiedFollowing, True).ISO()
        trades.append(jlsmc.Forward(name, pair.spot + pip * pair.points[-1], end, id=name, quantity=1e6))
        trades += [basis_swap(other, dollars, spot, tenor, x, rate) for tenor, x in SPREADS.items()]
    return trades


@pytest.mark.parametrize("today", ["2026-02-25", "2026-04-01", "2026-07-02", "2026-08-27", "2026-12-23"])
def test_each_fx_quotes_own_trade_is_worth_nothing(today):
    np.testing.assert_allclose(npvs(own_trades(today), today=today), 0, atol=1e-4)


@pytest.mark.parametrize(("spread_on", "side"), [("own", 1), ("other", -1)])
def test_quoted_swaps_stay_at_par_once_todays_rates_have_fixed(spread_on, side):
    basis = {"index": "EURIBOR6M", "spreads": {"3Y": side * 0.001}, "spread_on": spread_on}
    curves = {
        "EUR": 0.02,
        "EURIBOR6M": jlsmc.Curve(quotes={"6M": 0.021, "3Y": 0.024}),
        "EURIBOR3M": jlsmc.Curve(basis=basis),
    }
    market = jlsmc.Market("EUR", curves, fixings={"EURIBOR6M": {TODAY: 0.03}, "EURIBOR3M": {TODAY: 0.01}})
    start = ql.TARGET().advance(date(TODAY), 2, ql.Days)
    periods = {"start": start.ISO(), "end": "2029-02-28", "roll": "backward", "end_of_month": True}
    legs = [
        jlsmc.Leg("EUR", way, 1e6, periods | {"every": tenor}, index=f"EURIBOR{tenor}", spread=spread)
        for way, tenor, spread in (("pay", "3M", 0.001 * (side > 0)), ("receive", "6M", -0.001 * (side < 0)))
    ]
    swap = jlsmc.Swap(index="EURIBOR6M", side="payer", notional=1e6, fixed_rate=0.024, end="3Y", id="swap")
    np.testing.assert_allclose(npvs([swap, jlsmc.Legs(legs, id="basis")], market), 0, atol=1e-4)


def test_a_cross_currency_swap_stays_at_par_once_todays_term_rates_have_fixed():
    rates = {"EURIBOR3M": {TODAY: 0.03}, "USDLIBOR3M": {TODAY: 0.01}}
    pair = jlsmc.FX(1.1, basis={"indices": list(rates), "spreads": SPREADS, "payment_lag": 2})
    curves = {"EUR": 0.02, "EURIBOR3M": 0.022, "USD": 0.04, "USDLIBOR3M": 0.043}
    market = jlsmc.Market("EUR", curves, fx={"EURUSD": pair}, fixings=rates)
    euros = "EUR", "EURIBOR3M", ql.TARGET(), "TARGET"
    dollars = "USD", "USDLIBOR3M", ql.UnitedKingdom(ql.UnitedKingdom.Exchange), "UnitedKingdom.Exchange"
    swaps = [basis_swap(euros, dollars, date("2026-02-27"), tenor, x, 1.1) for tenor, x in SPREADS.items()]
    np.testing.assert_allclose(npvs(swaps, market), 0, atol=1e-4)


def test_forward_points_imply_quantlibs_curve():
    theirs, _ = their_market()
    calendar = ql.JointCalendar(ql.TARGET(), ql.UnitedStates(ql.UnitedStates.Settlement))
    terms = 2, calendar, ql.ModifiedFollowing, True, True, theirs["EUR"]
    helpers = [
        ql.FxSwapRateHelper(ql.makeQuoteHandle(x / 1e4), ql.makeQuoteHandle(1.1), ql.Period(tenor), *terms)
        for tenor, x in (("6M", 260), ("1Y", 490))
    ]
    curve = ql.PiecewiseLogLinearDiscount(date(TODAY), helpers, YEARS)
    days = [helpers[0].earliestDate(), *(helper.maturityDate() for helper in helpers)]
    bonds = [jlsmc.Forward("EURUSD", strike, day.ISO(), id="x") for day in days for strike in (0, 1)]
    discounts = -np.diff(npvs(bonds).reshape(-1, 2))[:, 0]
    np.testing.assert_allclose(
        discounts / discounts[0], [curve.discount(x) / curve.discount(days[0]) for x in days]
    )


def test_collateral_changes_the_discounting_and_no_forward():
    """Under its own currency's collateral, a trade is worth what it is in a market with no basis."""
    swap = jlsmc.Swap(index="SOFR", side="payer", notional=1e6, fixed_rate=0.03, end="5Y", id="swap")
    periods = {"start": 1, "end": 3, "every": "6M"}
    trades = [
        swap,
        jlsmc.Cap("USD", 1e6, 0.035, periods, id="cap"),
        jlsmc.European("A", "call", 100, 3, id="call"),
        jlsmc.Forward("EURUSD", 0, 4, id="euro"),
    ]
    in_dollars = [dataclasses.replace(own, id=f"{own.id} $", netting_set="$") for own in trades]
    sets = {"$": jlsmc.NettingSet(discounting="USD")}
    models = {"USD": RATES, "A": jlsmc.GBM(0.2), "EURUSD": jlsmc.GBM(0.1)}
    pair = dataclasses.replace(PAIRS["EURUSD"], spot_lag=0, points=None, tenors=None)

    def run(pair):
        market = dataclasses.replace(MARKET, fx={"EURUSD": pair})
        job = dated_job(*trades, *in_dollars, models=models, market_=market, netting_sets=sets, dates="1Y")
        return jlsmc.run(job).trades

    got, plain = run(pair), run(jlsmc.FX(1.1, spot_lag=0))
    for name in ("swap", "cap", "call"):
        assert got[f"{name} $"].npv == pytest.approx(plain[name].npv, rel=1e-10)
    # One deterministic factor takes every flow of a date from one collateral to the other.
    assert got["euro"].npv == pytest.approx(plain["euro"].npv, rel=1e-10)
    assert got["call"].npv / got["call $"].npv == pytest.approx(np.exp(-3 * 0.0025), rel=2e-3)
    # FX forwards on the scenarios follow the basis: a discounted value keeps its mean.
    agrees(got["euro"].discounted_ee[:4], got["euro"].discounted_ee_error[:4], got["euro"].npv, within=0.01)


def test_futures_meeting_dates_and_a_basis_give_quantlibs_curves():
    theirs, indices = their_market()
    prices = {"2026-03": 100.15, "2026-06": 100.05, "2026-09": 99.9}
    curves = {
        "EUR": jlsmc.Curve(index="ESTR", quotes=QUOTES["EUR"]),
        "EURIBOR6M": jlsmc.Curve(basis={"index": "EURIBOR3M", "spreads": {"3Y": -0.001, "7Y": -0.0007}}),
        "EURIBOR3M": jlsmc.Curve(futures=prices),
        "USD": jlsmc.Curve(index="SOFR", futures={"2025-12": 98.0}, quotes={"2026-03-18/2026-04-29": 0.035}),
    }
    market = jlsmc.Market("EUR", curves, fixings={"SOFR": fixings("SOFR")})
    got = tables(dated_job(market_=market))
    for table in got.values():
        np.testing.assert_allclose(table.model_quotes, table.quotes, rtol=1e-9)
    starts = [ql.IMM.nextDate(date(f"{month}-01")) for month in prices]
    futures = [
        ql.FuturesRateHelper(x, day, ql.Euribor3M()) for x, day in zip(prices.values(), starts, strict=True)
    ]
    three = ql.PiecewiseLogLinearDiscount(date(TODAY), futures, YEARS)
    three.enableExtrapolation()
    ours = got["market.curves.EURIBOR3M.futures"]
    np.testing.assert_allclose(
        np.exp(-ours.times * ours.parameters["zero_rates"]), [*map(three.discount, ours.times)]
    )
    # The December contract has run for ten weeks.
    ours = zero_curve(got["market.curves.USD.futures"])
    index = indices["SOFR"].clone(ql.YieldTermStructureHandle(ours))
    assert ql.OvernightIndexFuture(index, date("2025-12-17"), date("2026-03-18")).NPV() == pytest.approx(
        98, abs=1e-9
    )
    spot = date("2026-02-27")
    legs = []
    for tenor, curve, spread in (
        ("6M", zero_curve(got["market.curves.EURIBOR6M.basis.spreads"]), -0.0007),
        ("3M", three, 0),
    ):
        schedule = ql.MakeSchedule(
            spot,
            date("2033-02-28"),
            ql.Period(tenor),
            calendar=ql.TARGET(),
            endOfMonth=True,
            convention=ql.ModifiedFollowing,
        )
        on = ql.Euribor(ql.Period(tenor), ql.YieldTermStructureHandle(curve))
        ql.IndexManager.instance().clearHistories()
        legs.append(ql.CashFlows.npv(ql.IborLeg([1.0], schedule, on, spreads=[spread]), theirs["EUR"], False))
    assert legs[0] == pytest.approx(legs[1], abs=1e-9)


def test_a_futures_convexity_is_hull_whites():
    def rate(index, models):
        curves = {"EUR": jlsmc.Curve(index=index, futures={"2031-03": 97.0})}
        table = tables(dated_job(market_=jlsmc.Market("EUR", curves), models=models))[
            "market.curves.EUR.futures"
        ]
        return table.parameters["zero_rates"][0]

    start, end = years(date("2031-03-19")), years(date("2031-06-19"))
    gap = rate("EURIBOR3M", {}) - rate("EURIBOR3M", {"EUR": RATES})
    assert gap == pytest.approx(ql.HullWhite.convexityBias(97, start, end, 0.01, 0.03), rel=0.015)
    # Without mean reversion, an overnight contract's covariance is a polynomial.
    end = years(date("2031-06-18"))
    length = end - start
    covariance = 1e-4 * (length * start * (end - start / 2) + length**3 / 3)
    assert (rate("ESTR", {}) - rate("ESTR", {"EUR": jlsmc.HullWhite(0, 0.01)})) * length == pytest.approx(
        covariance
    )


def test_futures_take_the_volatility_that_is_calibrated_on_their_own_curve():
    curves = {
        "EUR": jlsmc.Curve(index="EURIBOR3M", futures={"2028-03": 97.0}, quotes={"1Y": 0.02, "9Y": 0.03})
    }
    market = jlsmc.Market("EUR", curves)
    quoted = jlsmc.HullWhite(0.03, jlsmc.SwaptionVolatilities("EURIBOR3M", {"3Yx5Y": 0.009}))
    first = tables(dated_job(market_=market, models={"EUR": quoted}))
    (volatility,) = first["scenarios.models.EUR.volatility.swaptions"].parameters["volatility"]
    second = tables(dated_job(market_=market, models={"EUR": jlsmc.HullWhite(0.03, volatility)}))
    rates = [own["market.curves.EUR.futures"].parameters["zero_rates"] for own in (first, second)]
    np.testing.assert_allclose(*rates, atol=1e-7)


def test_a_currencys_curve_may_be_a_basis_to_an_index_that_it_discounts():
    curves = {
        "EUR": jlsmc.Curve(index="ESTR", basis={"index": "EURIBOR3M", "spreads": {"3Y": 0.002, "8Y": 0.003}}),
        "EURIBOR3M": jlsmc.Curve(quotes=QUOTES["EURIBOR3M"]),
    }
    periods = {"start": "2026-02-27", "end": "2034-02-28", "every": "3M", "end_of_month": True}
    legs = [
        jlsmc.Leg("EUR", "receive", 1e6, periods, index="ESTR", spread=0.003),
        jlsmc.Leg("EUR", "pay", 1e6, periods, index="EURIBOR3M"),
    ]
    swap = jlsmc.Swap(index="EURIBOR3M", side="payer", notional=1e6, fixed_rate=0.0145, end="8Y", id="s")
    np.testing.assert_allclose(
        npvs([jlsmc.Legs(legs, id="b"), swap], jlsmc.Market("EUR", curves)), 0, atol=1e-3
    )


def test_every_kind_of_quote_has_the_par_delta_of_a_bump_in_float32_too():
    curves = CURVES | {"USD": jlsmc.Curve(index="SOFR", quotes=QUOTES["USD"], futures={"2026-09": 96.1})}
    market = jlsmc.Market("EUR", curves, fx={"EURUSD": PAIRS["EURUSD"]})
    trade = jlsmc.Forward("EURUSD", 1.0, "2026-11-20", id="x")
    trades = [trade, dataclasses.replace(trade, expiry="2030-01-01", id="y")]

    def total(market):
        return jlsmc.price(trades, market, valuation_date=TODAY).value.sum()

    slopes = jax.grad(total)(market)
    for where, size in (
        (lambda m: m.curves["USD"].futures, 1e-3),
        (lambda m: m.fx["EURUSD"].points, 0.1),
        (lambda m: m.fx["EURUSD"].basis.spreads, 1e-5),
    ):
        moves = size * np.linspace(1, 2, len(where(market)))
        with jax.enable_x64(True):
            up, down = (
                float(total(eqx.tree_at(where, market, where(market) + side * moves))) for side in (1, -1)
            )
        assert np.dot(where(slopes), moves) == pytest.approx((up - down) / 2, rel=2e-3, abs=1e-10)


def test_points_upfront_give_quantlibs_hazard_rates():
    theirs, _ = their_market()
    points = {"1Y": -0.02, "3Y": 0.01, "5Y": 0.12}
    terms = 0, ql.WeekendsOnly(), ql.Quarterly, ql.Following, ql.DateGeneration.CDS2015, ql.Actual360(), 0.3
    rest = theirs["EUR"], 3, True, True, ql.Date(), ql.Actual360(True)
    helpers = [ql.UpfrontCdsHelper(x, 0.05, ql.Period(tenor), *terms, *rest) for tenor, x in points.items()]
    nodes = ql.PiecewiseFlatHazardRate(date(TODAY), helpers, YEARS).nodes()[1:]
    sets = {"default": jlsmc.NettingSet(jlsmc.Credit(upfront=points, coupon=0.05, recovery=0.3))}
    table = tables(dated_job(netting_sets=sets))["netting_sets.default.counterparty.upfront"]
    np.testing.assert_allclose(table.model_quotes, table.quotes)
    np.testing.assert_allclose(table.parameters["hazard_rates"], [rate for _, rate in nodes], rtol=2e-3)


def circular():
    curves = {
        "EUR": 0.02,
        "EURIBOR3M": jlsmc.Curve(basis={"index": "EURIBOR6M", "spreads": SPREADS}),
        "EURIBOR6M": jlsmc.Curve(basis={"index": "EURIBOR3M", "spreads": SPREADS}),
    }
    return jlsmc.Market("EUR", curves)


def with_curve(**keys):
    return jlsmc.Market("EUR", {"EUR": jlsmc.Curve(**keys)})


@pytest.mark.parametrize(
    ("market", "words"),
    [
        (circular, "basis: leads back to the same curve"),
        (lambda: with_curve(index="EURIBOR6M", futures={"2026-06": 97}), "2026-06: a contract is for three"),
        (
            lambda: with_curve(index="ESTR", futures={"2025-12": 97}),
            "2025-12: market.fixings.ESTR lacks 2025-12-17",
        ),
        (lambda: with_curve(index="ESTR", futures={"2025-06": 97}), "2025-06: ended on 2025-09-17"),
        (lambda: with_curve(index="ESTR", futures={"H6": 97}), "H6: expected a label such as 2026-03"),
        (lambda: with_curve(futures={"2026-06": 97}), "EUR.index: is required"),
        (
            lambda: dataclasses.replace(MARKET, fx={"EURUSD": jlsmc.FX(1.1, points={"1Y": -2e4})}),
            "EURUSD.points: no curve meets",
        ),
        (
            lambda: dataclasses.replace(MARKET, fx={"EURUSD": PAIRS["USDJPY"]}),
            "basis.indices: expected one in EUR and one in USD",
        ),
    ],
)
def test_quotes_that_give_no_curve_are_refused_by_name(market, words):
    with pytest.raises(jlsmc.JobError, match=words):
        tables(dated_job(market_=market()))


def test_an_index_that_no_trade_uses_needs_no_curve():
    declared = {"TIIE": jlsmc.Index("MXN", "28D", "Mexico", "ACT/360")}
    market = jlsmc.Market("EUR", {"EUR": 0.02}, indices=declared, fixings={"CORRA": {"2026-01-05": 0.02}})
    assert jlsmc.check(dated_job(market_=market, models={"EUR": RATES})) == ()
    used = jlsmc.Swap(index="TIIE", side="payer", notional=1, fixed_rate=0.05, end="1Y", id="t")
    with pytest.raises(jlsmc.JobError, match="'MXN' has no curve"):
        jlsmc.check(dated_job(used, market_=market))


@pytest.mark.parametrize(
    ("part", "others", "key"),
    [
        (jlsmc.Curve, {"index": "SOFR"}, "futures"),
        (jlsmc.Equity, {"spot": 100}, "dividends"),
        (jlsmc.Credit, {"hazard_rate": 0.01}, "limits"),
    ],
)
def test_amounts_without_labels_are_refused_with_an_example_that_is_no_percentage(part, others, key):
    with pytest.raises(jlsmc.JobError, match=rf"{key}: expected a mapping by label, as in {{\S+: [\d._]+}}"):
        part(**others, **{key: [96, 97]})
