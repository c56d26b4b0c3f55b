"""A trade's past on each scenario."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree, UInt32

from .._arrays import Scalar, safe_sqrt, take
from .._market.observation import Observation, Previous
from .._market.smoothing import Smoothing, kernel_stretch, step
from .._models.world import Factors
from .._regression.solve import frozen
from .._regression.surface import Surface
from .._sampling.hashing import REPLICATES, Stream, fold, uniform
from .._spec import replace
from .._time import MINUTE
from .exercise import CAUTIOUS, NEUTRAL, exercise_and_hold
from .priced_trade import PricedTrade, State, Touches, previous

# A barrier or an exercise boundary far out in the tail may have no scenario on its ramp. Its part of a
# derivative is then missed, and the replicates agree. A ramp this many times as wide, which is over one
# step's deviation to each side, still sees scenarios there, and its noise is added to the error.
_WIDE_STRETCH = 4.0


class Past(NamedTuple):
    """Entry k holds after k events.

    `paid` sums the flows that are paid at their events, and the proceeds of exercise. `exercised` is the
    weight that has been exercised. `deferred` has each event's own flow, if the trade pays any late.
    `doubted` is the part of `alive` that holds on only because the rule is cautious. On a ramp, its
    derivative also has the noise of `_WIDE_STRETCH`.
    """

    states: State
    alive: Float[Array, "events+1 scenarios"]
    paid: Float[Array, "events+1 scenarios"]
    exercised: Float[Array, "events+1 scenarios"] | None
    deferred: Float[Array, "events+1 scenarios"] | None
    doubted: Float[Array, "events+1 scenarios"] | None

    def at(self, priced: PricedTrade, time: Scalar) -> "Past":
        """The entries once the events at `time` have happened."""
        return take(self, self.entry(priced, time))

    @staticmethod
    def entry(priced: PricedTrade, time: Scalar) -> Int[Array, ""]:
        return jnp.sum(~priced.events.after(time))


def touches_of(priced: PricedTrade, seed: UInt32[Array, ""], indices: Int[Array, " scenarios"]) -> Touches:
    """The scenarios' own: one uniform for each scenario, underlying and minute."""
    driver = priced.market.normals[0] if priced.observables.underlyings else 0
    return Touches(fold(0, seed, Stream.SCENARIOS, Stream.TOUCH, driver), indices)


def _remembered(priced: PricedTrade, event: Scalar, market: Observation) -> Observation:
    """The market with an event's values from `market.fixings` in place of today's."""
    known, values = take(priced.history, event)
    if not market._quotes:
        return replace(market, _fixing=(values[0], known))
    quotes = tuple(
        replace(quote, spot=jnp.where(known, values[k], quote.spot)) for k, quote in enumerate(market._quotes)
    )
    return replace(market, _quotes=quotes, _is_fixing=known)


def _nudged(priced: PricedTrade, factors: Factors, market: Observation, share: float) -> Factors:
    """The factors with the trade's main one moved by a share of one step's standard deviation."""
    move = share * market.volatility * safe_sqrt(market._elapsed)
    if priced.observables.underlyings:
        name = priced.world.first_legs(priced.observables)[0]
        return factors | {name: (factors[name][0] * (1 + move), *factors[name][1:])}
    name = priced.observables.currency
    return factors | ({name: tuple(x + move for x in factors[name])} if name in factors else {})


def _decision(
    priced: PricedTrade,
    rule: Surface,
    event: Scalar,
    factors: Factors,
    state: State,
    market: Observation,
    row: int,
    carrier: Scalar | None,
) -> tuple[Array, Array]:
    """The weight that a `row` of the rule exercises, and what it receives.

    A `carrier` is 0, and has the derivative of holding on in place of the rule's own.
    """

    def advantage(factors: Factors) -> tuple[Array, Array]:
        exercise, hold = exercise_and_hold(priced, rule, event, state, priced.view(factors, market.time), row)
        return exercise - (hold if carrier is None else frozen(hold) + carrier), exercise

    gap, proceeds = advantage(factors)
    move = jnp.zeros(())
    if market._smoothing is not Smoothing.SHARP:
        # The two values meet at a tangent, so the ramp's width comes from the local slope of the gap.
        move = 10 * jnp.abs(advantage(_nudged(priced, factors, market, 0.1))[0] - gap)
    return 1 - step(-gap, move * market._stretch, market._smoothing), proceeds


def _after_event(
    priced: PricedTrade,
    rule: Surface | None,
    event: Scalar,
    factors: Factors,
    past: Past,
    market: Observation,
    carrier: Scalar | None,
) -> Past:
    """One scenario's entries after an event, from those before it."""
    state, flow, survival = priced.step(past.states, event, market)

    def decided(row: int, market: Observation) -> tuple[Array, Array]:
        never = jnp.zeros(()), jnp.zeros(())
        if rule is None:
            return never
        opens = priced.events.exercisable[event] & (market.time >= 0)
        return jax.lax.cond(
            opens,
            lambda: _decision(priced, rule, event, factors, state, market, row, carrier),
            lambda: never,
        )

    surviving = past.alive * survival
    share, proceeds = decided(CAUTIOUS, market)
    alive = surviving * (1 - share)
    paid, exercised, doubted = past.paid, past.exercised, past.doubted
    if exercised is not None:
        paid += surviving * share * proceeds
        exercised += surviving * share
    if doubted is not None:
        neutral = decided(NEUTRAL, market)[0] if isinstance(rule, Surface) else share
        doubted = alive - (surviving - doubted * survival) * (1 - neutral)
    if _has_narrow_ramps(priced, market._smoothing):
        wide = replace(market, _stretch=_WIDE_STRETCH)
        kept = priced.step(past.states, event, wide)[2] * (1 - decided(CAUTIOUS, wide)[0])
        # It has no value, and each scenario's sign is random: only the noise of its derivative counts.
        assert market._uniform is not None
        noise = jnp.sign(market._uniform - 0.5) * past.alive * (kept - frozen(kept))
        doubted = noise if doubted is None else doubted + noise
    flow = past.alive * flow
    if priced.traits.deferred:
        return Past(state, alive, paid, exercised, flow, doubted)
    return Past(state, alive, paid + flow, exercised, None, doubted)


def _has_narrow_ramps(priced: PricedTrade, smoothing: Smoothing) -> bool:
    """A continuous barrier's chance of a touch is as wide as a step already."""
    return smoothing is Smoothing.RAMP and not priced.observables.continuous


def replay(
    priced: PricedTrade,
    today: Factors,
    at_events: Factors,
    touches: Touches,
    until: Scalar,
    smoothing: Smoothing,
    rule: Surface | None = None,
    carriers: Float[Array, "events scenarios"] | None = None,
) -> Past:
    """Run the trade's events up to `until` along some paths. Without a `rule` it is never exercised.

    `carriers` are `Carriers.holds`.
    """
    events = priced.events
    world = priced.world
    observables = priced.observables
    count = len(touches.indices)
    stretches = kernel_stretch(touches.indices, smoothing, REPLICATES)
    # An event that is already past is certain, and gets no ramp.
    since = jnp.where(events.times > 0, jnp.maximum(jnp.append(0, events.times[:-1]), 0), events.times)

    def on_event(past: Past, before: Previous, work: PyTree) -> tuple[Past, Previous]:
        event, time, since, minute, factors, carriers = work

        def on_scenario(
            factors: Factors,
            past: Past,
            before: Previous,
            draw: Scalar,
            stretch: Scalar,
            carrier: Scalar | None,
        ) -> tuple[Past, Previous]:
            market = replace(
                world.observe(factors, jnp.maximum(time, 0), observables),
                time=time,
                _smoothing=smoothing,
                _stretch=stretch,
                _previous=replace(before, time=since),
                _uniform=draw,
            )
            market = _remembered(priced, event, market)
            after = _after_event(priced, rule, event, factors, past, market, carrier)
            return after, replace(previous(market), time=None)

        draws = uniform(fold(touches.key, minute, touches.indices))
        return jax.vmap(on_scenario)(factors, past, before, draws, stretches, carriers)

    def maybe(carry: tuple[Past, Previous], work: PyTree) -> tuple[tuple[Past, Previous], Past]:
        needed = priced.real[work[0]] & (work[1] <= until + MINUTE)
        carry = jax.lax.cond(needed, on_event, lambda past, before, _: (past, before), *carry, work)
        return carry, carry[0]

    zero = jnp.zeros(())
    first = Past(
        priced.initial_state(),
        zero + 1,
        zero,
        None if rule is None else zero,
        zero if priced.traits.deferred else None,
        zero if isinstance(rule, Surface) or _has_narrow_ramps(priced, smoothing) else None,
    )
    first = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), first)
    start = jax.vmap(
        lambda f: replace(previous(world.observe(f, 0.0, observables)), time=None), axis_size=count
    )(today)
    work = jnp.arange(len(since)), events.times, since, priced.minutes, at_events, carriers
    return jax.tree.map(
        lambda a, b: jnp.concatenate([a[None], b]), first, jax.lax.scan(maybe, (first, start), work)[1]
    )
