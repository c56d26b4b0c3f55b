"""Each case draws a job, runs it, and returns its gap to an independent value beside what the run stated.

Gaps and stated errors are in percent of the peak mean absolute value, or of a floor where that is tiny.
"""

import dataclasses

import numpy as np
import QuantLib as ql

import jlsmc

from . import lattice
from .models import log_uniform

TODAY, DAYS = ql.Date(15, 1, 2027), ql.Thirty360(ql.Thirty360.BondBasis)


def _precision(draw):
    return str(draw.choice(["float64", "float32"]))


def _row(name, result, gaps, errors, size):
    (trade,), allowed = result.trades.values(), 1e-3 * size + 5 * np.asarray(errors)
    return {
        "trade": f"{name}, {result.job.precision}",
        "method": trade.diagnostics.method,
        "gap %": 100 * np.abs(gaps).max() / size,
        "stated error %": 100 * np.max(errors) / size,
        "beyond its error": bool((np.abs(gaps) > allowed).any()),
        "warned": any(warning.startswith("trade x:") for warning in result.warnings),
    }


def equity_job(draw, kind=None, precision=None, widest=4.0, **options):
    """One trade with twelve events, up to twenty years long, and with sigma sqrt(T) up to `widest`."""
    years = log_uniform(draw, 0.05, 20)
    spread = min(log_uniform(draw, 0.05, 2 * widest), widest, 2 * years**0.5)
    rate, dividend = draw.uniform([-0.02, 0], [0.1, 0.06]) * min(1, 10 * spread / years)
    spot, volatility, dates = (
        log_uniform(draw, 0.01, 1e5),
        spread / years**0.5,
        list(years * np.arange(1, 13) / 12),
    )
    strike, away = (
        spot * np.exp(min(spread, 1) * draw.uniform(-1.2, 1.2)),
        np.exp(spread * draw.uniform(0.1, 2.5)),
    )
    option, side = str(draw.choice(["call", "put"])), str(draw.choice(["up", "down"]))
    level, knock = spot * away if side == "up" else spot / away, f"{side}_and_{draw.choice(['in', 'out'])}"
    common = {"id": "x", "model": "bs"}
    trades = {
        "asian": jlsmc.Asian("S", option, strike, dates, **common),
        "bermudan": jlsmc.Bermudan("S", option, strike, dates, **common),
        "barrier": jlsmc.Barrier("S", option, strike, years, knock, level, dates, **common),
        "accumulator": jlsmc.Accumulator(
            "S", strike, max(spot, strike) * away, 1, 2, dates, dates[2::3], **common
        ),
    }
    outer = jlsmc.GBM(
        volatility * draw.uniform(0.5, 1.25), drift=rate - dividend + draw.uniform(-1, 1) * spread / years
    )
    return jlsmc.Job(
        jlsmc.Market("USD", {"USD": rate}, {"S": jlsmc.Equity(spot, dividend)}),
        jlsmc.Scenarios(
            2048,
            dates,
            {"S": dataclasses.replace(outer, drift=np.clip(outer.drift, -9, 9))},
            seed=int(draw.integers(1000)),
        ),
        [trades[kind or draw.choice(list(trades))]],
        pricing_models={"bs": jlsmc.BlackScholes(volatility)},
        precision=precision or _precision(draw),
        **options,
    )


def _terms(job):
    (trade,), times = job.trades, np.append(0, job.scenarios.dates.times)
    model = (
        job.market.curves["USD"],
        job.market.equities["S"].dividend_yield,
        job.pricing_models["bs"].volatility,
    )
    spread = model[2] * times[-1] ** 0.5
    name = f"{getattr(trade, 'kind', '')} {trade.type} {getattr(trade, 'option', '')}".strip()
    return (
        trade,
        model,
        times,
        0.02 * min(spread, 1) * trade.strike,
        f"{name}, {times[-1]:.2g} years at {model[2]:.0%}",
    )


def black_scholes(draw, **options):
    """The mean value on each date, against a lattice on the same scenarios."""
    job = equity_job(draw, **options)
    (trade, model, times, floor, name), result = _terms(job), jlsmc.run(job, cube=True)
    values = result.cube.values["x"]
    exact = lattice.VALUES[type(trade)](trade, model, times, result.cube.factors["S"].astype(float))
    stated, size = result.trades["x"].valuation_error, max(np.abs(exact).mean(1).max(), floor)
    errors = stated.ee + stated.ene
    if isinstance(trade, jlsmc.Bermudan):
        # The lattice follows the run's own exercises here, so it may not use their doubt as a tolerance.
        # Today's error has none of that.
        exact, errors = np.where(values > 0, exact, 0), errors[0]
        size = max(np.abs(exact).mean(1).max(), floor)
    return _row(name, result, (values - exact).mean(1), errors, size)


def gradient(draw, **options):
    """Today's change in value for a tenth more volatility, by the vega, against the lattice's."""
    path = "pricing_models.bs.volatility"
    job = equity_job(draw, report=jlsmc.Report(sensitivities=[path]), **options)
    (trade, (*rates, volatility), times, floor, name), result = _terms(job), jlsmc.run(job)
    today = np.full((len(times), 1), job.market.equities["S"].spot)
    up, down = (
        lattice.VALUES[type(trade)](trade, (*rates, volatility * factor), times, today)[0, 0]
        for factor in (1.02, 0.98)
    )
    slope, move = result.trades["x"].sensitivities[path], volatility / 10
    return _row(
        f"vega of {name}",
        result,
        slope.npv * move - (up - down) * 2.5,
        slope.npv_error * move,
        max(abs(up), floor),
    )


def _curve(rate):
    ql.Settings.instance().evaluationDate = TODAY
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS))


def rates(draw, precision=None):
    """A Bermudan swaption under Hull-White, up to fifty years long, against QuantLib's quadrature."""
    start, length, side = (
        int(log_uniform(draw, 1, 41)),
        int(draw.integers(2, 11)),
        str(draw.choice(["payer", "receiver"])),
    )
    rate, reversion, volatility = draw.uniform([-0.01, 0.01, 0.003], [0.07, 0.2, 0.02])
    strike, years = rate + volatility * draw.uniform(-1, 1), range(start, start + length + 1)
    periods = {"start": start, "end": years[-1], "every": "1Y"}
    job = jlsmc.Job(
        jlsmc.Market("EUR", {"EUR": rate}),
        jlsmc.Scenarios(256, [start / 2, start], {"EUR": jlsmc.HullWhite(reversion, volatility)}),
        [jlsmc.Swaption("EUR", side, 1e6, strike, periods, periods, list(years[:-1]), id="x")],
        precision=precision or _precision(draw),
    )
    curve, dates = _curve(rate), [TODAY + ql.Period(year, ql.Years) for year in years]
    index = ql.IborIndex(
        "L", ql.Period("1Y"), 0, ql.EURCurrency(), ql.NullCalendar(), ql.Unadjusted, False, DAYS, curve
    )
    schedule, kind = ql.Schedule(dates), ql.Swap.Payer if side == "payer" else ql.Swap.Receiver
    peer = ql.Swaption(
        ql.VanillaSwap(kind, 1e6, schedule, strike, DAYS, schedule, index, 0, DAYS),
        ql.BermudanExercise(dates[:-1]),
    )
    model = ql.Gsr(
        curve, [], [ql.makeQuoteHandle(volatility)], [ql.makeQuoteHandle(reversion)], years[-1] + 1
    )
    peer.setPricingEngine(ql.Gaussian1dSwaptionEngine(model, 512, 8.0))
    found = (result := jlsmc.run(job)).trades["x"]
    return _row(f"{start}-into-{length} {side}", result, found.npv - peer.NPV(), found.npv_error, peer.NPV())
