"""Regressors that a payoff gives by itself: what becomes of it if the market follows its forwards.

From each scenario the trade runs along a few rays, on which every spot, or else the curve, is a fixed number
of deviations from its forward. The middle ray gives the payoff's kinks at the next event and at the last one.
The mean of the rays' discounted flows is a guess at the value, which is exact at zero volatility, and their
spread is the size of what the regression has to add.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._arrays import Scalar, safe_divide, safe_sqrt
from .._market.curves import RolledCurve
from .._market.observation import Observation, Previous
from .._market.smoothing import Smoothing
from .._market.volatility import mean_volatility
from .._models.pricing import ScenarioDynamics
from .._regression.radial import Points
from .._spec import replace
from .kinks import Kinks, ShiftedCurve, market_kinks
from .priced_trade import PricedTrade, Start, State, previous
from .regressors import scenario_inputs

# A jump's ramp reaches from one ray to the next. It adds a variance of 0.1, so the rays have 0.9.
_GAP = 0.7
_RAYS = _GAP * np.arange(-3, 4)
_WEIGHTS = np.exp(-(_RAYS**2) / 1.8) / np.exp(-(_RAYS**2) / 1.8).sum()
# The fractions of a deviation by which shares drift apart, if they are closely correlated and if not.
_SOFTNESS = (0.2, 0.5)


class _Ray(NamedTuple):
    state: State
    before: Previous
    alive: Scalar
    total: Scalar
    # With exercise on the best date so far.
    best: Scalar | None


def _on_ray(priced: PricedTrade, now: Observation, time: Scalar, score: Scalar) -> Observation:
    years = time - now.time
    quotes = []
    root = safe_sqrt(years)
    world = priced.world
    for name, quote in zip(priced.observables.underlyings, now._quotes, strict=True):
        volatility = quote.volatility if quote.term is None else mean_volatility(quote.term, now.time, time)
        if quote.term is None and isinstance(priced.pricing, ScenarioDynamics):
            # A stochastic volatility does not stay at 0. Here it goes halfway back to today's in a year.
            usual = world.volatility(name, world.initial(), time)
            volatility = safe_sqrt((volatility**2 + years * usual**2) / (1 + years))
        growth = quote.carry.log_discount(time) - quote.funding.log_discount(time)
        deviation = volatility * root
        curves = {part: RolledCurve(getattr(quote, part), time) for part in ("funding", "carry")}
        move = jnp.exp(growth + deviation * (score - deviation / 2))
        spot = (quote.spot - quote.cash(now.time)) * move + quote.cash(time)
        quotes.append(replace(quote, spot=spot, volatility=volatility, **curves))
    curve = ShiftedCurve(
        RolledCurve(now._curve, time), time, 0.0 if quotes else score * now.volatility * root
    )
    # A ray is a plain diffusion, with its own volatility.
    bridge = now._bridge._replace(variance_slope=None)
    return replace(
        now, time=time, _quotes=tuple(quotes), _curve=curve, _typical_volatilities=None, _bridge=bridge
    )


def _advance(
    priced: PricedTrade, starts: Start, rays: _Ray, time: Scalar, event: Scalar, since: Scalar
) -> tuple[_Ray, Kinks]:
    then = priced.events.times[event]
    widening = safe_sqrt(safe_divide(then - time, then - since))

    def act(state: State, market: Observation) -> PyTree:
        exercise = priced.exercise(state, market) if priced.traits.exercisable else None
        return *priced.step(state, event, market), exercise

    def on_ray(score: Scalar, start: Start, ray: _Ray) -> tuple[_Ray, Kinks]:
        now = priced.view(start[0], time)
        market = replace(
            _on_ray(priced, now, then, score),
            _smoothing=Smoothing.RAMP,
            _stretch=_GAP / Smoothing.RAMP.value * widening,
            _previous=replace(ray.before, time=since),
        )
        (state, flow, survival, exercise), kinks = market_kinks(act, ray.state, market)
        total = ray.total + ray.alive * flow * now.discount(priced.events.payments[event])
        best = ray.best
        if exercise is not None:
            proceeds = ray.alive * survival * exercise * now.discount(then)
            best = jnp.where(priced.can_exercise(event), jnp.maximum(best, total + proceeds), best)  # type: ignore[arg-type]
        ray = _Ray(state, replace(previous(market), time=None), ray.alive * survival, total, best)
        return ray, kinks._replace(scores=[jnp.tanh(x / (2 * widening)) for x in kinks.scores])

    on_scenarios = jax.vmap(on_ray, (None, 0, 0))
    rays, kinks = jax.vmap(on_scenarios, (0, None, 0))(jnp.asarray(_RAYS, float), starts, rays)
    return rays, jax.tree.map(lambda x: x[len(x) // 2], kinks)


def payoff_regressors(priced: PricedTrade, starts: Start, time: Scalar, count: int) -> Points:
    """On each of `count` scenarios: the usual regressors with the payoff's own, the guess and the spread."""
    events = priced.events
    coming = priced.real & events.after(time)

    def begin(start: Start) -> _Ray:
        before = replace(previous(priced.view(start[0], time)), time=None)
        best = jnp.full((), -jnp.inf) if priced.traits.exercisable else None
        return _Ray(start[1], before, jnp.ones(()), jnp.zeros(()), best)

    def maybe(carry: PyTree, work: PyTree) -> tuple[PyTree, None]:
        event, due, first, since = work

        def on_event(carry: PyTree) -> PyTree:
            rays, kinks = _advance(priced, starts, carry[0], time, event, since)
            return rays, jax.tree.map(lambda new, old: jnp.where(first, new, old), kinks, carry[1]), kinks

        return jax.lax.cond(due, on_event, lambda carry: carry, carry), None

    rays = jax.vmap(begin, axis_size=count)(starts)
    rays = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(_RAYS), *x.shape)), rays)
    shapes = jax.eval_shape(lambda: _advance(priced, starts, rays, time, 0, time)[1])
    none = jax.tree.map(lambda x: jnp.zeros(x.shape), shapes)
    since = jnp.maximum(jnp.append(time, events.times[:-1]), time)
    work = jnp.arange(len(coming)), coming, coming & ~jnp.append(False, coming[:-1]), since
    rays, following, last = jax.lax.scan(jax.checkpoint(maybe, prevent_cse=False), (rays, none, none), work)[
        0
    ]
    weights: Float[Array, "rays 1"] = jnp.asarray(_WEIGHTS, float)[:, None]
    totals = rays.total if rays.best is None else jnp.maximum(rays.total, rays.best)
    guess = jnp.sum(weights * totals, 0)
    spread = safe_sqrt(jnp.sum(weights * (totals - guess) ** 2, 0))
    usual = scenario_inputs(priced, starts, time, count).values
    volatility = jax.vmap(lambda factors: priced.view(factors, time).volatility, axis_size=count)(starts[0])
    deviation = volatility * safe_sqrt(events.times[-1] - time)
    extremes = [
        [own.ranked, [own.softened(share * deviation * jnp.abs(own.ranked[0])) for share in _SOFTNESS]]
        for own in following.extremes
    ]
    regressors = jax.tree.leaves(
        [usual, extremes, following.distances, following.scores, last.distances, last.scores]
    )
    return Points(jnp.stack([*regressors, guess, spread], 1), guess, spread)
