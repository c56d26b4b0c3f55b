"""Refuses a derivative of a user's payoff that jumps without `market.above`, which autodiff would miss.

The payoff's flows are summed along paths of the market, with each `above` a ramp. As one path is moved
towards another, the sum must be continuous. A search narrows in on the stretch whose change its slopes
explain least. At a kink that change shrinks with the stretch, and at a jump it stays.
"""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._arrays import Scalar, flatten, is_traced
from .._estimators.kinks import ShiftedCurve
from .._estimators.priced_trade import PricedTrade, State, previous
from .._execution.programs import compiled
from .._execution.settings import standard_settings
from .._market.observation import Observation, Previous
from .._market.smoothing import Smoothing
from .._planning.layout import Layout, PlannedJob
from .._sampling.hashing import Stream, fold, normal
from .._spec import is_built_in, replace
from .verdicts import Verdict, on_numbers, refuse, scaled

# The searches, each between two paths with a volatility of its own, from 5% to 80%.
_SEARCHES = 32
_VOLATILITIES = (0.05, 0.8)
# A rate's normal volatility, for a spot's log-normal one of 1; and the one that sets the ramps' widths.
_RATE_SHARE, _USUAL = 0.05, 0.2
# Each round keeps one of so many stretches. Three rounds are within float32's resolution.
_STRETCHES, _ROUNDS = 32, 3
# A change below this share of the search's largest sum may be rounding.
_SMALLEST = 1e-3


def jump_verdicts(planned: PlannedJob, layout: Layout) -> Iterator[Verdict]:
    for names, positions in _users_positions(planned, layout):
        yield _verdict(names, positions)


def refusing_derivatives_of_jumps(planned: PlannedJob, layout: Layout) -> PlannedJob:
    """The plan, with a factor of 1 whose derivative makes the test. So only `grad` and `jvp` pay for it."""
    for names, positions in _users_positions(planned, layout):
        if is_traced(positions):
            planned = scaled(planned, _guard(names, positions))
    return planned


def _users_positions(planned: PlannedJob, layout: Layout) -> Iterator[tuple[list[str], PricedTrade]]:
    for group, items in zip(planned.groups, layout.ids, strict=True):
        kind = type(layout.holders[items[0][0]].trades[0].trade)
        if group.items.priced is not None and not (is_built_in(kind.step) and is_built_in(kind.exercise)):
            yield [name for (name,) in items], group.items.priced


def _verdict(names: list[str], positions: PricedTrade) -> Verdict:
    found = on_numbers(_each_jumps, positions)
    return Verdict(
        found.any(),
        lambda: (
            f"trades.{names[found.argmax()]}: its payoff jumps at a comparison or a rounding, which a "
            "derivative would miss; write the jump with `market.above` or `market.below`, as a weight"
        ),
    )


def _guard(names: list[str], positions: PricedTrade) -> Array:
    leaves, structure = flatten(positions)

    @jax.custom_jvp
    def one(traced: list[Array]) -> Array:
        return jnp.ones(())

    @functools.partial(one.defjvp, symbolic_zeros=True)
    @standard_settings()
    def derivative(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
        given = iter(primals[0])
        verdict = _verdict(names, structure.unflatten([next(given) if is_traced(x) else x for x in leaves]))
        refuse([verdict])
        moves = (x.sum() for x in tangents[0] if not isinstance(x, jax.custom_derivatives.SymbolicZero))
        return jnp.ones(()), jnp.where(verdict.failed, jnp.nan, 0) * sum(moves, jnp.zeros(()))

    return one([x for x in leaves if is_traced(x)])


@compiled
def _each_jumps(positions: PricedTrade) -> Bool[Array, " trades"]:
    return jax.lax.map(_jumps, positions)


def _jumps(priced: PricedTrade) -> Bool[Array, ""]:
    times = jnp.maximum(priced.events.times, 0)
    # The last column moves the rates.
    shape = _SEARCHES, 2, len(times), len(priced.observables.underlyings) + 1
    labels = np.ix_(*map(np.arange, shape))
    steps = normal(fold(0, Stream.AUDIT, *labels)) * jnp.sqrt(jnp.diff(times, prepend=0))[:, None]
    ends = jnp.cumsum(steps, 2) * jnp.geomspace(*_VOLATILITIES, _SEARCHES)[:, None, None, None]

    def search(ends: Float[Array, "2 events columns"]) -> Array:
        def total(share: Scalar) -> Array:
            return _total(priced, ends[0] + share * (ends[1] - ends[0]))

        def narrow(start: Scalar, length: Scalar) -> tuple[Array, tuple[Array, Array]]:
            shares = start + length * jnp.arange(_STRETCHES + 1)
            sums, slopes = jax.jvp(jax.vmap(total), (shares,), (jnp.ones_like(shares),))
            unexplained = jnp.abs(jnp.diff(sums) - length * (slopes[1:] + slopes[:-1]) / 2)
            unexplained = jnp.where(jnp.isfinite(unexplained), unexplained, 0)
            return shares[unexplained.argmax()], (unexplained.max(), jnp.abs(sums).max())

        lengths = float(_STRETCHES) ** -jnp.arange(1, _ROUNDS + 1)
        changes, sizes = jax.lax.scan(narrow, jnp.zeros(()), lengths)[1]
        stays = (changes[-1] > changes[-2] / 2) & (changes[-1] > changes[0] / 4)
        return jnp.stack([jnp.where(stays, changes[-1], 0), sizes[0]])

    changes, sizes = jax.vmap(search)(ends).T
    return jnp.any(changes > _SMALLEST * jnp.maximum(sizes, jnp.nanmean(sizes)))


def _total(priced: PricedTrade, moves: Float[Array, "events columns"]) -> Array:
    """The sum of the flows and exercise values, if the log spots and the rates have made these moves."""
    factors = priced.world.initial()

    def market_at(time: Scalar, move: Array) -> Observation:
        market = priced.view(factors, time)
        quotes = tuple(
            replace(quote, spot=quote.spot * jnp.exp(x), volatility=_USUAL, term=None)
            for quote, x in zip(market._quotes, move[:-1], strict=True)
        )
        curve = ShiftedCurve(market._curve, time, _RATE_SHARE * move[-1])
        return replace(market, _quotes=quotes, _curve=curve, _rate_volatility=_RATE_SHARE * _USUAL)

    def on_event(path: tuple[State, Array, Previous], work: tuple[Scalar, Array]) -> tuple[PyTree, Array]:
        state, alive, before = path
        event, move = work
        time = jnp.maximum(priced.events.times[event], 0)
        # As if a year had passed, so that no ramp is narrow.
        before = replace(before, time=time - 1)
        market = replace(market_at(time, move), _smoothing=Smoothing.RAMP, _previous=before)
        state, flow, survival = priced.step(state, jnp.where(priced.real[event], event, -1), market)
        if priced.traits.exercisable:
            exercised = jnp.maximum(priced.exercise(state, market), 0)
            flow += survival * jnp.where(priced.can_exercise(event), exercised, 0)
        return (state, alive * survival, previous(market)), alive * flow

    first = priced.initial_state(), jnp.ones(()), previous(market_at(jnp.zeros(()), 0 * moves[0]))
    return jax.lax.scan(on_event, first, (jnp.arange(len(moves)), moves))[1].sum()
