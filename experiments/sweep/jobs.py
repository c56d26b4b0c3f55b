"""The sweep's models and trades as jlsmc takes them, with three classes that a user might write."""

from dataclasses import asdict

import equinox as eqx
import jax.numpy as jnp
import numpy as np

import jlsmc

from . import models, trades
from .grid import TICKS

# The local volatility's quotes: expiries in ticks, and strikes in widths of the skew from the spot.
EXPIRIES = (1, 2, 4, 6, 9, 12)
STRIKES = np.linspace(-3, 3, 25)


class Displaced(jlsmc.Model):
    """The spot plus a shift is log-normal."""

    volatility: float
    shift: float

    max_step = 1 / 24

    def volatility_at(self, time, state):
        return self.volatility * (1 + self.shift / state[0])

    def step(self, time, dt, state, normals):
        deviation = self.volatility * jnp.sqrt(dt)
        return ((state[0] + self.shift) * jnp.exp(deviation * normals[0] - deviation**2 / 2) - self.shift,)


class CIR(jlsmc.Model):
    """Cox, Ingersoll and Ross's short rate, as the manual writes it."""

    x0: float
    kappa: float
    theta: float
    volatility: float

    max_step = 1 / 12

    def initial_factors(self):
        return (self.x0,)

    def volatility_at(self, time, state):
        return self.volatility * jnp.sqrt(jnp.maximum(state[0], 1e-12))

    def step(self, time, dt, state, normals):
        kept = jnp.exp(-self.kappa * dt)
        mean = self.theta + (state[0] - self.theta) * kept
        volatility = self.volatility_at(time, ((state[0] + mean) / 2,))
        return (mean + volatility * jnp.sqrt(kept * dt) * normals[0],)

    def log_bond(self, time, maturity, state):
        left = maturity - time
        root = jnp.sqrt(self.kappa**2 + 2 * self.volatility**2)
        grown = jnp.expm1(root * left)
        ratio = (self.kappa + root) * grown / (2 * root)
        level = (self.kappa + root) * left / 2 - jnp.log1p(ratio)
        return (
            2 * self.kappa * self.theta / self.volatility**2 * level
            - grown / (root + root * ratio) * state[0]
        )


class CMSSpreadNote(jlsmc.Trade):
    """Each period pays the ten-year swap rate less the two-year one, less `strike`, if that is positive."""

    currency: str = eqx.field(static=True)
    dates: tuple[float, ...] = eqx.field(static=True)
    notional: float
    strike: float

    def events(self, clock):
        times = clock.times(self.dates)
        return jlsmc.Events(times[:-1], np.diff(times), payments=times[1:])

    def step(self, state, accrual, market):
        bonds = market.discount(market.time + jnp.arange(1, 11))
        long, short = ((1 - bonds[years - 1]) / bonds[:years].sum() for years in (10, 2))
        return jlsmc.Step(flow=self.notional * accrual * jnp.maximum(long - short - self.strike, 0))


def times(model, ticks):
    return [model.life * tick / TICKS for tick in ticks]


def market_of(model):
    equities = {"S": jlsmc.Equity(model.spot, model.dividend)} if isinstance(model, models.SpotModel) else {}
    return jlsmc.Market("USD", {"USD": model.rate}, equities)


def models_of(model):
    """By the name of the share or the currency. The LMM is under its own name, and only prices."""
    match model:
        case models.TermGBM():
            pillars = times(model, (*models.PILLARS, TICKS))
            return {"S": jlsmc.GBM(jlsmc.Volatility(pillars, [model.early, model.volatility, model.late]))}
        case models.Heston():
            return {"S": jlsmc.Heston(model.v0, model.kappa, model.theta, model.xi, model.rho)}
        case models.Merton():
            return {
                "S": jlsmc.Merton(model.volatility, model.intensity, model.jump_mean, model.jump_volatility)
            }
        case models.Skew():
            expiries = np.array(times(model, EXPIRIES))
            strikes = model.centre * np.exp(STRIKES * model.width)
            return {"S": jlsmc.LocalVolatility(expiries, strikes, model.implied(expiries[:, None], strikes))}
        case models.Displaced():
            return {"S": Displaced(model.volatility, model.shift)}
        case models.Hybrid():
            return {"S": jlsmc.GBM(model.volatility), **models_of(model.rates)}
        case models.HullWhite():
            return {"USD": jlsmc.HullWhite(model.reversion, model.volatility)}
        case models.TwoFactors():
            factors = model.slow, model.volatility, model.fast, model.fast_volatility
            return {"USD": jlsmc.HullWhite2F(*factors, model.rho)}
        case models.CIR():
            return {"USD": CIR(model.x0, model.kappa, model.theta, model.volatility)}
        case models.LMM():
            # The scenarios only carry the exercise rule, so any model of about the same volatility serves.
            scenarios = jlsmc.HullWhite(0.03, model.spread / model.life**0.5)
            return {
                "USD": scenarios,
                "lmm": jlsmc.LMM(model.volatility, model.displacement, model.correlation_decay),
            }


def correlations_of(model):
    return [("S", "USD", model.rho)] if isinstance(model, models.Hybrid) else []


def paths_of(model):
    """For each of a model's `moves` that is one number in the job, its path and its place in a list.

    A surface's volatility is all its points at once, whose derivatives' errors do not add.
    """
    found = {}
    for name in model.moves:
        match model, name:
            case _, "spot":
                found[name] = "market.equities.S.spot", ...
            case _, "rate":
                found[name] = "market.curves.USD", ...
            case models.TermGBM(), _:
                found[name] = "scenarios.models.S.volatility.values", (..., 1)
            case models.Skew(), _:
                pass
            case models.SpotModel(), _:
                found[name] = f"scenarios.models.S.{name}", ...
            case models.TwoFactors(), _:
                found[name] = "scenarios.models.USD.sigma", ...
            case models.LMM(), _:
                found[name] = f"pricing_models.lmm.{name}", ...
            case _:
                found[name] = f"scenarios.models.USD.{name}", ...
    return found


def _on_spot(model, trade):
    events = times(model, trades.EVENTS)
    if isinstance(trade, trades.Accumulator):
        settlements = times(model, trade.settlements)
        return jlsmc.Accumulator("S", trade.strike, trade.barrier, 1.0, 2.0, events, settlements, id="x")
    if isinstance(trade, trades.Autocallable):
        return jlsmc.Autocallable("S", 1.0, observations=events, **asdict(trade), id="x")
    option = "call" if trade.side > 0 else "put"
    match trade:
        case trades.Forward():
            return jlsmc.Forward("S", trade.strike, model.life, id="x", quantity=float(trade.side))
        case trades.European():
            return jlsmc.European("S", option, trade.strike, model.life, id="x")
        case trades.Digital():
            return jlsmc.Digital("S", option, trade.strike, model.life, id="x")
        case trades.Asian():
            return jlsmc.Asian("S", option, trade.strike, events, id="x")
        case trades.Bermudan():
            return jlsmc.Bermudan("S", option, trade.strike, events, id="x")
        case trades.TARF():
            return jlsmc.TARF("S", trade.strike, events, trade.target, trade.leverage, option, id="x")
        case trades.Barrier():
            kind = f"{'up' if trade.direction > 0 else 'down'}_and_{'in' if trade.knocks_in else 'out'}"
            watched = "continuous" if trade.continuous_barrier else events
            return jlsmc.Barrier("S", option, trade.strike, model.life, kind, trade.barrier, watched, id="x")


def _on_rates(model, trade):
    events = times(model, trades.EVENTS)
    periods = {"start": events[0], "times": events[1:]}
    terms = "USD", "payer" if trade.side > 0 else "receiver", trades.NOTIONAL
    names = {"id": "x", "model": "lmm" if isinstance(model, models.LMM) else None}
    match trade:
        case trades.Swap():
            return jlsmc.Swap(*terms, trade.strike, periods, periods, **names)
        case trades.Cap():
            kind = jlsmc.Cap if trade.side > 0 else jlsmc.Floor
            return kind("USD", trades.NOTIONAL, trade.strike, periods, **names)
        case trades.BermudanSwaption():
            return jlsmc.Swaption(
                *terms, trade.strike, periods, periods, times(model, trade.exercises), **names
            )
        case trades.TARN():
            return jlsmc.TARN(*terms, periods, trade.strike, trade.trigger_rate, trade.target, **names)
        case trades.CMSSpread():
            return CMSSpreadNote("USD", tuple(events), trades.NOTIONAL, trade.strike, **names)


def trade_of(model, trade):
    return _on_spot(model, trade) if isinstance(trade, trades.OnSpot) else _on_rates(model, trade)


def job_of(model, trade, precision, seed, count=4096):
    """With sensitivities, and every other option at its default."""
    own = models_of(model)
    pricing = {"lmm": own.pop("lmm")} if "lmm" in own else {}
    return jlsmc.Job(
        market_of(model),
        jlsmc.Scenarios(count, times(model, trade.dates), own, correlations_of(model), seed),
        [trade_of(model, trade)],
        pricing_models=pricing,
        report=jlsmc.Report(sensitivities=[path for path, _ in paths_of(model).values()]),
        precision=precision,
    )
