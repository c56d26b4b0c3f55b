"""A dated market of quotes, as a job gives it and as QuantLib bootstraps it."""

import QuantLib as ql

import jlsmc
from jlsmc._calibration.job import calibrated
from jlsmc._planning.numbers import as_arrays

TODAY = "2026-02-25"
YEARS, BOND, TARGET = ql.Actual365Fixed(), ql.Thirty360(ql.Thirty360.BondBasis), ql.TARGET()
QUOTES = {
    "EUR": {"1W": -0.004, "3M": -0.0035, "18M": -0.001, "3Y": 0.004, "8Y": 0.012},
    "EURIBOR3M": {"3M": -0.002, "3x6": -0.0012, "9x12": 0.0004, "8Y": 0.0145, "3Y": 0.006},
    "USD": {"6M": 0.041, "2Y": 0.037, "8Y": 0.039},
}
SPOT = 1.1


def date(iso):
    return ql.DateParser.parseISO(iso)


def years(day):
    return YEARS.yearFraction(date(TODAY), day)


def their_market(quotes=QUOTES):
    """QuantLib's curves and indices by name, with the fixings of `fixings`."""
    ql.Settings.instance().evaluationDate = date(TODAY)
    ql.IndexManager.instance().clearHistories()
    found = {}

    def add(name, helper):
        helpers = [helper(tenor, rate) for tenor, rate in quotes[name].items()]
        found[name] = ql.YieldTermStructureHandle(ql.PiecewiseLogLinearDiscount(date(TODAY), helpers, YEARS))
        found[name].enableExtrapolation()

    def on_euribor(tenor, rate):
        if tenor[-1] == "Y":
            terms = (
                TARGET,
                ql.Annual,
                ql.ModifiedFollowing,
                BOND,
                ql.Euribor3M(),
                ql.QuoteHandle(),
                ql.Period("0D"),
            )
            month_ends = 2, ql.Pillar.LastRelevantDate, ql.Date(), True
            return ql.SwapRateHelper(rate, ql.Period(tenor), *terms, found["EUR"], *month_ends)
        return ql.FraRateHelper(rate, int(tenor[0]) * ("x" in tenor), ql.Euribor3M())

    add("EUR", lambda tenor, rate: ql.OISRateHelper(2, ql.Period(tenor), rate, ql.Estr(), paymentLag=1))
    add("USD", lambda tenor, rate: ql.OISRateHelper(2, ql.Period(tenor), rate, ql.Sofr(), paymentLag=2))
    add("EURIBOR3M", on_euribor)
    indices = {
        "ESTR": ql.Estr(found["EUR"]),
        "SOFR": ql.Sofr(found["USD"]),
        "EURIBOR3M": ql.Euribor3M(found["EURIBOR3M"]),
    }
    for name, index in indices.items():
        for day, rate in fixings(name).items():
            if index.isValidFixingDate(date(day)):
                index.addFixing(date(day), rate)
    return found, indices


def fixings(name):
    """A different rate on each of the last 400 days. Only SOFR has today's."""
    days = [date(TODAY) - back for back in range(name != "SOFR", 400)]
    return {day.ISO(): 0.01 + 0.001 * (day.serialNumber() % 11) for day in days}


def market(quotes=QUOTES, history=(), **rest):
    indices = {"EUR": "ESTR", "USD": "SOFR"}
    curves = {name: jlsmc.Curve(index=indices.get(name), quotes=own) for name, own in quotes.items()}
    past = {name: fixings(name) for name in history} | rest.pop("fixings", {})
    return jlsmc.Market("EUR", curves, fx={"EURUSD": jlsmc.FX(SPOT, spot_lag=0)}, fixings=past, **rest)


def dated_job(*trades, models=None, correlations=(), count=2048, dates="5M", market_=None, **rest):
    scenarios = jlsmc.Scenarios(count, {"end": "6Y", "every": dates}, models or {}, correlations)
    trades = trades or [jlsmc.Swap(index="ESTR", side="payer", notional=1, fixed_rate=0, end="2Y", id="t")]
    return jlsmc.Job(market_ or market(), scenarios, trades, **{"valuation_date": TODAY} | rest)


def tables(job):
    """`Result.calibration`, without a run."""
    return calibrated(as_arrays(job)).tables
