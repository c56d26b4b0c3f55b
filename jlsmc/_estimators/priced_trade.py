"""A trade in the form that compiled code takes: slots for names, numbers for choices, and padded arrays."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from .._arrays import Flag, Module, Scalar, Sealed, namespace, take
from .._market.curves import DiscountCurve
from .._market.observation import Observation, Previous
from .._market.smoothing import Smoothing
from .._models.dynamics import Dynamics
from .._models.lmm import LMM
from .._models.pricing import PricingModel
from .._models.world import Factors, Observables, World
from .._scenarios.observe import Lookup
from .._scenarios.steps import UNSEEN, Steps
from .._scenarios.submarket import Submarket
from .._spec import replace
from .._trades.base import Events, Step, Trade
from .kinks import market_kinks
from .regressor_rules import RegressorRules

# What a trade remembers, and where an inner path starts: a scenario's factors with that memory.
State: TypeAlias = PyTree[Scalar]
Start: TypeAlias = tuple[Factors, State]
# On this many paths a payoff with one jump takes a kernel of the usual width.
_MANY_PATHS = 2**19


class History(NamedTuple):
    """What `market.fixings` says of some events: each underlying's spot, or the floating rate."""

    known: Bool[Array, " events"]
    values: Float[Array, "events underlyings"]


class Traits(NamedTuple):
    """What a payoff's code does, and the rules that give its regressors."""

    hinted: bool
    linear_in_jumps: bool
    # Two jumps of one event multiply each other.
    crossed_jumps: bool
    exercisable: bool
    # Some flow is paid after its event.
    deferred: bool
    # Shorter steps on the inner paths would change its value.
    step_bias: bool
    # A user's model sets those steps.
    own_steps: bool
    regressor_rules: RegressorRules


class PricedTrade(Module):
    """One trade on its submarket. Events are padded at the front, where `real` is false."""

    payoff: Sealed[Trade]
    choices: dict[str, Scalar]
    events: Events
    real: Bool[Array, " events"]
    # Each event's time in whole minutes, which float32 could not count.
    minutes: UInt32[Array, " events"]
    history: History
    market: Submarket
    pricing: PricingModel
    traits: Traits = eqx.field(static=True)
    # As `Observation._basis`.
    basis: DiscountCurve | None = None

    @property
    def trade(self) -> Trade:
        return replace(self.payoff.value, **self.choices)

    @property
    def world(self) -> World:
        return self.market.world

    @property
    def observables(self) -> Observables:
        return self.market.observables

    @property
    def hybrid(self) -> bool:
        return self.pricing._hybrid(self.world, self.observables)

    def smoothed(self, smoothing: Smoothing) -> Smoothing:
        """How a fit treats the jumps, if a payoff that cannot be integrated over them gets `smoothing`."""
        return Smoothing.INTEGRATED if self.traits.linear_in_jumps else smoothing

    def kernel_widening(self, paths: int) -> Float[Array, ""]:
        """What multiplies the kernels' width in a mean over so many paths to maturity.

        A derivative's noise falls as a kernel widens. Its bias, the fourth power of the width, may grow with
        the noise: with fewer paths, and with more jumps.
        """
        return min((_MANY_PATHS / paths) ** (1 / 6), 1.3) * jnp.clip(self.real.sum() / 2, 1, 16) ** 0.25

    def initial_state(self) -> State:
        return jax.tree.map(lambda x: jnp.asarray(x, float), self.trade.initial_state())

    def step(self, state: State, event: Scalar, market: Observation) -> tuple[State, Array, Array]:
        """The state, flow and survival after a step's `event`. Nothing happens unless the trade `acts`."""
        market = replace(market, _basis=self.basis)
        terms = take(self.events.terms, jnp.maximum(event, 0))
        if self.observables.continuous:
            following = jnp.sum(self.events.times[:-1] < market.time)
            between = self.trade._terms_before(take(self.events.terms, following))
            terms = jax.tree.map(lambda a, b: jnp.where(event >= 0, a, b), terms, between)

        def act(state: State, market: Observation) -> Step:
            return self.trade.step(state, terms, market)

        if self.traits.crossed_jumps and market._smoothing is Smoothing.INTEGRATED:
            market = _kernels_apart(act, state, market)
        new = act(state, market)
        return jax.tree.map(
            lambda a, b: jnp.where(self.acts(event), jnp.asarray(a, float), b),
            (new.state, new.flow, new.survival),
            (state, 0, 1),
        )

    def acts(self, event: Scalar) -> Flag:
        """Whether the trade sees the end of a step. A continuous barrier also does between its events."""
        return event != UNSEEN if self.observables.continuous else event >= 0

    def exercise(self, state: State, market: Observation) -> Array:
        return jnp.asarray(self.trade.exercise(state, self.events, replace(market, _basis=self.basis)), float)

    def can_exercise(self, event: Scalar) -> Bool[Array, ""]:
        return (event >= 0) & self.events.exercisable[jnp.maximum(event, 0)]

    def exercisable_at(self, steps: Steps) -> Bool[Array, " steps"]:
        """At each step's start."""
        xp = namespace((self.events, steps))
        before = steps.events[:-1]
        opens = (before >= 0) & xp.asarray(self.events.exercisable)[xp.maximum(before, 0)]
        return steps.real & xp.append(False, opens)

    def alive_after(self, time: Scalar) -> Bool[Array, ""]:
        return self.events.after(time)[-1]

    def start(self, factors: Factors, time: Scalar) -> tuple[Dynamics, PyTree[Scalar]]:
        """The pricing model's dynamics from a scenario, and their first state."""
        if isinstance(self.pricing, LMM) and self.traits.exercisable:
            coupons, starts, ends = self.events._coupons, self.events.times, self.events.payments
            if coupons is not None:
                starts = coupons.starts
                ends = jnp.where(coupons.floats > 0, coupons.ends, coupons.starts)
            curve = self.world.curve(self.observables.currency, factors, time)
            return self.pricing._start_whole(curve, time, starts, ends)
        return self.pricing._start(self.world, factors, time, self.observables)

    def view(self, factors: Factors, time: Scalar) -> Observation:
        """A scenario's market, as the pricing model takes it."""
        dynamics, state = self.start(factors, time)
        return replace(dynamics.first_view(state, time), _basis=self.basis)

    def mixing(self, factors: Factors) -> Float[Array, "normals normals"]:
        """The pricing model's, on the first of some scenarios."""
        return self.start(take(factors, 0), jnp.zeros(()))[0].mixing()


class Timeline(NamedTuple):
    """The times of a trade's fit. The places are numbers of the design's steps; `times` is padded."""

    times: Float[Array, " times"]
    real: Bool[Array, " times"]
    to_maturity: Steps
    # These also stop at each of `times`.
    backward: Steps
    design: Steps
    event_places: Int[Array, " events"]
    time_places: Int[Array, " times"]
    backward_places: Int[Array, " steps"]
    # Where the scenarios have the events and `times`; and the design's steps, if they are external.
    lookup: Lookup | None
    external: tuple[Lookup, Bool[Array, " steps+1"]] | None


class Touches(NamedTuple):
    """What gives each scenario and event a uniform, which decides whether a path touched a level."""

    key: UInt32[Array, ""]
    indices: Int[Array, " scenarios"]


def previous(market: Observation) -> Previous:
    spot = market.spot if market._quotes else 0.0
    seen = Previous(market.time, spot, market.volatility, market._bridge.jumped)
    return jax.tree.map(lambda x: jnp.asarray(x, float), seen)


def _kernels_apart(
    act: Callable[[State, Observation], Step], state: State, market: Observation
) -> Observation:
    """Narrows the kernels until they do not overlap, or to an eighth, which still gives a derivative."""
    scores = market_kinks(act, state, market)[1].scores
    gaps = (jnp.abs(a - b) / (2 * Smoothing.INTEGRATED.value) for a, b in itertools.combinations(scores, 2))
    room = functools.reduce(jnp.minimum, gaps, market._stretch)
    return replace(market, _stretch=jnp.maximum(jax.lax.stop_gradient(room), market._stretch / 8))
