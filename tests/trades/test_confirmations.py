"""Coupons, exchanges, premiums and breaks as confirmations write them, against QuantLib and quadrature."""

import dataclasses

import jax
import numpy as np
import pytest
import QuantLib as ql
from markets import BOND, TARGET, TODAY, date, dated_job, market, their_market, years
from scipy.stats import norm
from support import agrees, share_of_peak

import jlsmc

MARKET = market(history=("SOFR", "ESTR", "EURIBOR3M"))
RATES = jlsmc.HullWhite(0.03, 0.015)
QUARTERS = {"start": "2025-12-01", "end": "2028-12-01", "every": "3M"}
# Gauss-Hermite cannot follow a kink, so these are even.
NORMALS = np.linspace(-7, 7, 2801)


def npvs(*trades, model=None, market_=MARKET):
    with jax.enable_x64(True):
        return np.asarray(jlsmc.price(trades, market_, model, valuation_date=TODAY).value)


def leg(currency, index=None, periods=QUARTERS, notional=1e8, id="t", **terms):
    return jlsmc.Legs([jlsmc.Leg(currency, "receive", notional, periods, index=index, **terms)], id=id)


def schedule(calendar, periods=QUARTERS, **rest):
    start, end = date(periods["start"]), date(periods["end"])
    options = {"calendar": calendar, "convention": ql.ModifiedFollowing, "forwards": True} | rest
    return ql.MakeSchedule(start, end, ql.Period(periods["every"]), **options)


def worth(flows, curve):
    return ql.CashFlows.npv(flows, curve, False)


@pytest.mark.parametrize(
    "terms",
    [
        {"lookback": 5},
        {"lookback": 2, "observation_shift": True},
        {"lockout": 4},
        {"lookback": 3, "lockout": 2},
        {"lookback": 5, "lockout": 5, "observation_shift": True},
        {"averaging": "arithmetic"},
    ],
    ids=str,
)
def test_overnight_terms_are_quantlibs(terms):
    curves, indices = their_market()
    names = {
        "lookback": "lookbackDays",
        "lockout": "lockoutDays",
        "observation_shift": "applyObservationShift",
    }
    options = {names[key]: x for key, x in terms.items() if key in names}
    options |= {"averagingMethod": ql.RateAveraging.Simple} if "averaging" in terms else {}
    for currency, name, rate in (("USD", "SOFR", 1.1), ("EUR", "ESTR", 1)):
        index = indices[name]
        flows = ql.OvernightLeg([1e8], schedule(index.fixingCalendar()), index, spreads=[0.001], **options)
        (got,) = npvs(leg(currency, name, spread=0.001, **terms))
        assert rate * got == pytest.approx(worth(flows, curves[currency]), abs=0.01)


def hull_white_bonds(curve, expiry, maturities):
    """At `expiry`, on each of `NORMALS` under that date's forward measure."""
    decays = -np.expm1(-0.03 * (np.array(maturities) - expiry)) / 0.03
    deviations = decays * 0.015 * np.sqrt(-np.expm1(-0.06 * expiry) / 0.06)
    forwards = np.array([curve.discount(time) for time in maturities]) / curve.discount(expiry)
    return forwards * np.exp(-deviations * NORMALS[:, None] - deviations**2 / 2)


def mean(values):
    return np.average(values, weights=norm.pdf(NORMALS))


def test_a_rate_in_arrears_has_its_convexity_with_and_without_a_cap():
    curves, _ = their_market()
    periods = {"start": "2032-03-15", "times": ["2032-06-15"]}
    fixing, start, end = (years(date(day)) for day in ("2032-06-11", "2032-06-15", "2032-09-15"))
    bonds = hull_white_bonds(curves["EUR"], fixing, [start, end])
    ratios = [curves["EURIBOR3M"].discount(x) / curves["EUR"].discount(x) for x in (start, end)]
    rates = (ratios[0] * bonds[:, 0] / (ratios[1] * bonds[:, 1]) - 1) * 360 / 92
    size = 1e8 * 92 / 360 * curves["EUR"].discount(fixing)
    exact = [size * mean(bonds[:, 0] * np.minimum(rates, cap)) for cap in (1, 0.03)]
    trades = [leg("EUR", "EURIBOR3M", periods, in_arrears=True, cap=cap) for cap in (None, 0.03)]
    np.testing.assert_allclose(npvs(*trades, model=RATES), exact, atol=3)
    assert exact[0] - npvs(trades[0])[0] > 5000


def test_discounted_values_keep_their_means_as_such_coupons_fix():
    """Each is one period, so until it pays its discounted value is a martingale."""
    periods = {"start": "2030-03-15", "times": ["2031-03-17"]}
    trades = [
        leg("EUR", "ESTR", periods, id="average", averaging="arithmetic"),
        leg("EUR", "ESTR", periods, id="lookback", lookback=10, lockout=3),
        leg("EUR", "EURIBOR3M", periods, id="arrears", in_arrears=True),
        jlsmc.FRA(index="EURIBOR3M", side="payer", notional=1e8, fixed_rate=0, start="2031-03-17", id="fra"),
    ]
    job = dated_job(*trades, models={"EUR": RATES}, market_=MARKET, count=16384)
    dates = ["2028-01-01", "2030-03-10", "2030-09-01", "2031-03-14"]
    result = jlsmc.run(dataclasses.replace(job, scenarios=dataclasses.replace(job.scenarios, dates=dates)))
    for own in result.trades.values():
        errors = own.discounted_ee_error + own.discounted_ene_error
        agrees(own.discounted_ee - own.discounted_ene, errors, own.npv, within=0.025)


def test_stubs_lie_between_two_tenors_on_explicit_first_and_last_dates():
    rates = {"EUR": 0.02, "EURIBOR1M": 0.021, "EURIBOR3M": 0.024, "EURIBOR6M": 0.026, "EURIBOR12M": 0.03}
    ours = jlsmc.Market(
        "EUR", rates, fixings={"EURIBOR1M": {"2026-01-29": 0.01}, "EURIBOR3M": {"2026-01-29": 0.04}}
    )
    days = [date(day) for day in ("2026-02-02", "2026-03-16", "2026-09-16", "2027-03-16", "2027-12-01")]
    periods = {"start": "2026-02-02", "end": "2027-12-01", "every": "6M"}
    periods |= {"first_date": "2026-03-16", "last_date": "2027-03-16"}

    def forward(name, start, end):
        return np.expm1(rates[name] * (end - start) / 365) * 360 / (end - start)

    longer = [TARGET.advance(days[3], ql.Period(tenor)) for tenor in ("6M", "12M")]
    last = [
        forward(name, days[3], end) for name, end in zip(("EURIBOR6M", "EURIBOR12M"), longer, strict=True)
    ]
    paid = [
        np.interp(42, [28, 91], [0.01, 0.04]),
        *(forward("EURIBOR6M", *days[k : k + 2]) for k in (1, 2)),
        np.interp(days[4] - days[3], [end - days[3] for end in longer], last),
    ]
    flows = zip(paid, days, days[1:], strict=False)
    exact = sum(1e8 * (rate + 0.001) * (b - a) / 360 * np.exp(-0.02 * years(b)) for rate, a, b in flows)
    trade = leg("EUR", "EURIBOR6M", periods, spread=0.001, stub="interpolated")
    assert npvs(trade, market_=ours)[0] == pytest.approx(exact, abs=0.01)
    with pytest.raises(jlsmc.JobError, match=r"market\.curves\.EURIBOR12M: is required"):
        npvs(
            trade, market_=dataclasses.replace(ours, curves={k: x for k, x in rates.items() if "12" not in k})
        )


def test_an_amortising_step_up_swap_and_one_sided_exchanges_are_quantlibs():
    curves, indices = their_market()
    term = {"start": "2024-12-02", "end": "2028-12-04"}
    notionals, rates, spreads = [4e6, 3e6, 2e6, 1e6], [0.01, 0.02, 0.03, 0.04], np.arange(16) * 1e-4
    fixed, floating = (term | {"end": "2028-12-02", "every": every} for every in ("1Y", "3M"))
    swap = jlsmc.Swap(
        "EUR", "payer", notionals, rates, fixed, floating, spread=spreads, index="EURIBOR3M", id="s"
    )
    theirs = (
        ql.FixedRateLeg(schedule(TARGET, fixed), BOND, notionals, rates),
        ql.IborLeg(
            np.repeat(notionals, 4).tolist(),
            schedule(TARGET, floating),
            indices["EURIBOR3M"],
            spreads=spreads.tolist(),
        ),
    )
    assert npvs(swap)[0] == pytest.approx(
        worth(theirs[1], curves["EUR"]) - worth(theirs[0], curves["EUR"]), abs=0.01
    )
    later = {"start": 1, "times": [2, 3]}
    got = npvs(*(leg("EUR", None, later, [3, 1], rate=0, exchange_notional=x) for x in ("initial", "final")))
    bonds = [curves["EUR"].discount(time) for time in (1.0, 2.0, 3.0)]
    np.testing.assert_allclose(got, [-3 * bonds[0], 2 * bonds[1] + bonds[2]])


def test_par_yield_settlement_discounts_the_annuity_at_the_swaps_own_rate():
    flat = jlsmc.Market("EUR", {"EUR": 0.03})
    periods = {"start": 2.0, "times": np.arange(2.5, 22.1, 0.5)}
    bonds = hull_white_bonds(ql.FlatForward(date(TODAY), 0.03, ql.Actual365Fixed()), 2.0, periods["times"])
    rates = (1 - bonds[:, -1]) / (bonds.sum(1) / 2)
    annuities = (1 - (1 + rates / 2) ** -40) / rates
    exact = np.exp(-0.06) * mean(annuities * np.maximum(0.028 - rates, 0))
    trade = jlsmc.Swaption("EUR", "receiver", 1, 0.028, periods, periods, [2], "par_yield", id="t")
    got = jlsmc.price([trade, dataclasses.replace(trade, settlement="cash")], flat, RATES)
    agrees(got.value[0], got.error[0], exact, within=0.002)
    assert abs(got.value[1] / exact - 1) > 0.01


@pytest.mark.parametrize("start", ["2026-02-26", "2026-11-30"])
def test_an_fra_is_quantlibs_before_and_after_its_fixing(start):
    curves, indices = their_market()
    theirs = ql.ForwardRateAgreement(
        indices["EURIBOR3M"], date(start), ql.Position.Short, 0.01, 1e8, curves["EUR"]
    )
    ours = jlsmc.FRA(index="EURIBOR3M", side="receiver", notional=1e8, fixed_rate=0.01, start=start, id="t")
    quoted = dataclasses.replace(ours, start="9M", end="12M", fixed_rate=0.0004)
    np.testing.assert_allclose(npvs(ours, quoted), [theirs.NPV(), 0], atol=0.01)


def test_a_non_deliverable_forward_is_a_forward_until_it_fixes():
    fixed = market(fixings={"EURUSD": {"2026-02-24": 1.25}})
    forward = jlsmc.Forward("EURUSD", 1.2, "2027-03-01", id="t")
    ndfs = [
        jlsmc.NDF("EURUSD", currency, 1.2, "2027-02-25", "2027-03-01", id="t") for currency in ("EUR", "USD")
    ]
    past = [dataclasses.replace(own, fixing="2026-02-24", expiry="2026-02-26") for own in ndfs]
    got = npvs(forward, *ndfs, *past, market_=fixed)
    np.testing.assert_allclose(got[1:3], got[0])
    np.testing.assert_allclose(got[3:], [0.05 / 1.25, 0.05 / 1.1], rtol=2e-4)


def test_a_premium_is_paid_once_by_the_buyer_and_a_break_closes_a_trade_at_its_value():
    curves, _ = their_market()
    swap = jlsmc.Swap(index="ESTR", side="payer", notional=1e6, fixed_rate=0, end="5Y", id="swap", quantity=2)
    put = jlsmc.European("EURUSD", "put", 1.3, "5Y", id="put", quantity=-1e6)
    premium = jlsmc.Premium(5e4, "USD", "2027-06-01")
    trades = [swap, put]
    trades += [dataclasses.replace(own, id=f"{own.id} premium", premium=premium) for own in (swap, put)]
    trades += [dataclasses.replace(own, id=f"{own.id} break", break_date="2028-08-15") for own in (swap, put)]
    job = dated_job(*trades, models={"EUR": RATES, "EURUSD": jlsmc.GBM(0.1)}, market_=MARKET, dates="1Y")
    cube = jlsmc.run(job, cube=["values", "flows"]).cube
    due = 5e4 * curves["USD"].discount(date("2027-06-01"))
    for name, side in (("swap", -1), ("put", 1)):
        own = cube.values[name]
        added = cube.values[f"{name} premium"] - own
        np.testing.assert_allclose(added[0], side * due / 1.1)
        np.testing.assert_allclose(added[2:], 0, atol=1e-6)
        paid = (cube.flows[f"{name} premium"] - cube.flows[name])[2]
        np.testing.assert_allclose(paid, side * 5e4 / cube.factors["EURUSD"][2])
        np.testing.assert_allclose(cube.values[f"{name} break"], own * (cube.times < 2.4)[:, None], atol=1e-6)
        closing = cube.flows[f"{name} break"]
        np.testing.assert_allclose(closing[3], own[3] + cube.flows[name][3], atol=1e-6)
        assert not closing[4:].any()


def test_a_book_with_such_terms_nets_to_the_same_profile_and_cva():
    trades = [
        leg("EUR", "ESTR", id="a", lookback=5),
        leg("EUR", "EURIBOR3M", id="b", notional=5e7, in_arrears=True),
        jlsmc.FRA(index="EURIBOR3M", side="payer", notional=1e8, fixed_rate=0, start="9M", id="c"),
        jlsmc.Swap(
            index="ESTR",
            side="receiver",
            notional=[3e7, 2e7, 1e7],
            fixed_rate=0.01,
            end="3Y",
            id="d",
            break_date="18M",
        ),
    ]
    sets = {"default": jlsmc.NettingSet(jlsmc.Credit(0.02))}
    job = dated_job(*trades, models={"EUR": RATES}, market_=MARKET, netting_sets=sets)
    apart, netted = (
        jlsmc.run(dataclasses.replace(job, report=jlsmc.Report(by_trade=x))) for x in (True, False)
    )
    assert share_of_peak(netted.netting_sets["default"].ee, apart.netting_sets["default"].ee) < 1e-9
    for name, own in apart.trades.items():
        assert netted.trades[name].npv == pytest.approx(own.npv)


def test_a_spreadsheet_gives_the_same_trades(tmp_path):
    (tmp_path / "book.csv").write_text(
        "id,type,currency,side,notional,fixed_rate,index,start,end,lookback,exchange_notional,periods.end,"
        "periods.every,periods.first_date,premium.amount,Premium_Currency,premium.date,break_date\n"
        "a,swap,,payer,2e6; 1e6,1%; 2%,ESTR,,2Y,,,,,,5000,USD,2026-03-02,2027-03-01\n"
        "b,legs,EUR,pay,1e6,,ESTR,,,5,final,2027-06-15,3M,2026-03-16,,,,\n"
        "c,fra,,payer,1e6,2%,EURIBOR3M,3M,6M,,,,,,,,,\n"
    )
    periods = {"end": "2027-06-15", "every": "3M", "first_date": "2026-03-16"}
    terms = {"side": "payer", "premium": jlsmc.Premium(5000, "USD", "2026-03-02"), "break_date": "2027-03-01"}
    exact = (
        jlsmc.Swap(index="ESTR", notional=[2e6, 1e6], fixed_rate=[0.01, 0.02], end="2Y", id="a", **terms),
        jlsmc.Legs(
            [jlsmc.Leg("EUR", "pay", 1e6, periods, index="ESTR", lookback=5, exchange_notional="final")],
            id="b",
        ),
        jlsmc.FRA(
            index="EURIBOR3M", side="payer", notional=1e6, fixed_rate=0.02, start="3M", end="6M", id="c"
        ),
    )
    assert jax.tree.all(jax.tree.map(np.array_equal, jlsmc.read_trades(tmp_path / "book.csv"), exact))


@pytest.mark.parametrize(
    ("trade", "words"),
    [
        (
            lambda: leg("EUR", "EURIBOR3M", lookback=2),
            "lookback: applies only to a leg on an overnight index",
        ),
        (lambda: leg("EUR", "ESTR", in_arrears=True), "in_arrears: applies only to a leg on a term index"),
        (lambda: leg("EUR", "ESTR", observation_shift=True), "observation_shift: needs a lookback"),
        (lambda: leg("EUR", rate=[0.01, 0.02]), "rate: there are 2 values for 12 periods"),
        (
            lambda: leg("EUR", rate=0.01, periods=QUARTERS | {"first_date": "2030-01-01"}),
            "first_date and last_date",
        ),
        (
            lambda: jlsmc.Swap(index="ESTR", side="payer", notional=[1, 2], fixed_rate=0, end="3Y", id="t"),
            "notional: there are 2 values for 3 fixed periods",
        ),
        (
            lambda: jlsmc.FRA(index="ESTR", side="payer", notional=1, fixed_rate=0, start="3M", id="t"),
            "an FRA needs a term rate",
        ),
        (lambda: jlsmc.NDF("EURUSD", "GBP", 1, 1, 1, id="t"), "must be one of the two"),
        (
            lambda: jlsmc.Cap("EUR", 1, 0.02, [1, 2], id="t", premium=jlsmc.Premium(1, "USD", 1)),
            r"premium\.currency: must be one that the trade depends on \(EUR\)",
        ),
        (
            lambda: type("Own", (jlsmc.Forward,), {"__annotations__": {"premium": float}}),
            "is a key of every trade",
        ),
    ],
)
def test_terms_that_do_not_fit_are_refused_by_name(trade, words):
    with pytest.raises(jlsmc.JobError, match=words):
        jlsmc.check(dated_job(trade(), market_=MARKET))
