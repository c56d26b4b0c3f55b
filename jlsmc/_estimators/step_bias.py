"""The bias that a finite time step leaves, measured on paths from today.

Each path is taken twice on the same Brownian motion: in the trade's own steps, and in steps a quarter as
long. With D the mean gap between the two payoffs, a scheme of the first order has the bias 4D/3 (Richardson).
Under a scheme of any order from a half upwards, that figure is right to within 2D/3.

Today's value is corrected, as far as D stands out from its own noise, and its error has what is then left.
Later dates also have the bias of the scenarios' own steps, so their errors take all of it. So does today's
where a user's model sets its own steps.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from .._arrays import Scalar, quotient, recomputing_map, safe_divide, take
from .._execution.programs import compiled
from .._market.smoothing import Smoothing
from .._regression.solve import frozen
from .._regression.surface import Surface
from .._sampling.construction import Draws, principal_modes, with_modes
from .._sampling.hashing import REPLICATES, Stream, fold
from .._scenarios.generator import Block
from .._scenarios.observe import factors_of
from .._scenarios.steps import UNSEEN, Steps
from .fit import StepBias
from .history import replay, touches_of
from .inner import payoffs
from .priced_trade import PricedTrade, Start

_PARTS = 4
_RICHARDSON = _PARTS / (_PARTS - 1)
# The gap's noise is then about that of the price itself: 0.2% of a barrier option's, 0.02% of an Asian's.
PATHS = 2**17
# A trade with more steps than this takes fewer paths in proportion, since its bias is smaller too.
_USUAL_STEPS = 32
_BATCH = 2048
_MODES = 8
# A gap of this many of its own standard errors is corrected by half.
_SIGNIFICANCE = 3


class StepEffect(NamedTuple):
    """What to take from each scenario's value, and a draw of the error that is left."""

    correction: Scalar
    errors: Float[Array, " scenarios"]


def _divided(steps: Steps) -> Steps:
    """Each step as `_PARTS` equal ones, of which the last keeps its event."""
    lengths = (steps.ends - steps.starts)[:, None] / _PARTS
    later = np.arange(_PARTS)[::-1]
    ends = steps.ends[:, None] - later * lengths
    events = jnp.where(later == 0, steps.events[:, None], -1)
    return Steps((ends - lengths).ravel(), ends.ravel(), events.ravel(), jnp.repeat(steps.real, _PARTS))


def _undivided(priced: PricedTrade, steps: Steps, normals: Array) -> tuple[Steps, Array]:
    """The trade's own steps, laid out as `_divided` ones, with their normals on the same Brownian motion."""
    divided = _divided(steps)
    last = np.arange(len(divided.real)) % _PARTS == _PARTS - 1
    if not priced.pricing._inexact_models(priced.world, priced.observables):
        # Only a barrier's bridge is approximate. On the very same path, its gap has far less noise.
        return divided._replace(events=jnp.where(last, divided.events, UNSEEN)), normals
    summed = normals.reshape(-1, _PARTS, *normals.shape[1:]).sum(1) / _PARTS**0.5
    whole = divided._replace(starts=jnp.repeat(steps.starts, _PARTS), real=divided.real & last)
    return whole, jnp.repeat(summed, _PARTS, 0)


def _with_mirror_images(
    normals: Float[Array, "steps drivers paths"],
) -> Float[Array, "steps drivers 2*paths"]:
    """Each path's twin has the same whole steps, and bends the other way within each.

    The pair's gap has no term that is linear in those bends, which is most of its noise.
    """
    parts = normals.reshape(-1, _PARTS, *normals.shape[1:])
    mirrored = 2 * parts.mean(1, keepdims=True) - parts
    return jnp.concatenate([normals, mirrored.reshape(normals.shape)], -1)


def _todays_start(priced: PricedTrade, external: Block | None, seed: UInt32[Array, ""]) -> Start:
    """As one scenario, with the trade's state after its past events."""
    factors = jax.tree.map(lambda x: x[None], priced.world.initial())
    if external is not None:
        factors = factors_of(external.table[:, 0, :1], priced.market)
    at_events = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(priced.real), 1)), factors)
    touches = touches_of(priced, seed, jnp.zeros(1, int))
    past = replay(priced, factors, at_events, touches, 0.0, Smoothing.SHARP)
    return factors, past.at(priced, 0.0).states


@functools.partial(compiled, speed="hot")
def measure_step_bias(
    priced: PricedTrade,
    steps: Steps,
    rule: Surface | None,
    external: Block | None,
    seed: UInt32[Array, ""],
    paths: int,
) -> StepBias:
    """`external` has the user's own scenarios, if there are any. Jumps in a payoff are always smoothed."""
    today = _todays_start(priced, external, seed)
    smoothing = priced.smoothed(Smoothing.RAMP)
    divided = _divided(steps)
    length = len(divided.real)
    drivers = len(priced.mixing(today[0]))
    each = max(paths * _USUAL_STEPS // max(len(steps.real), _USUAL_STEPS) // REPLICATES, 2)
    pairs = min(each, _BATCH) // 2
    batches = each // (2 * pairs)
    modes = principal_modes(_MODES, length, 0, divided.real.sum())

    def on_batch(batch: Scalar) -> Float[Array, " 2"]:
        key = fold(0, seed, Stream.STEP_BIAS, batch // batches)[None]
        numbers = batch % batches * pairs + jnp.arange(pairs)
        leading, rest, bits = Draws.of(key, numbers, batches * pairs, (_MODES, length, drivers), jnp.float32)
        normals = _with_mirror_images(with_modes(modes, leading, rest))[:, :, None]

        def paid(grid: tuple[Steps, Array]) -> Float[Array, "1 paths"]:
            arguments = priced, grid[0], rule, today, jnp.zeros(()), grid[1], (1, 2 * pairs), smoothing
            return payoffs(*arguments, tilt_bits=jnp.tile(bits, (1, 2)), paths_last=True)

        grids = jax.tree.map(lambda *x: jnp.stack(x), _undivided(priced, steps, normals), (divided, normals))
        coarse, fine = jax.lax.map(paid, grids)
        return jnp.stack([jnp.mean(coarse - fine), jnp.mean(jnp.abs(fine))])

    gaps, sizes = recomputing_map(on_batch, jnp.arange(REPLICATES * batches)).T
    return StepBias(gaps.reshape(REPLICATES, batches).mean(1), frozen(sizes.mean()))


def relative_bias(bias: StepBias) -> Array:
    """As a share of the trade's size, with its sign."""
    return _RICHARDSON * quotient(bias.gaps.mean(-1), bias.size)


def step_effect(
    priced: PricedTrade,
    bias: StepBias,
    time: Scalar,
    values: Float[Array, " scenarios"],
    indices: Int[Array, " scenarios"],
) -> StepEffect:
    """On one date. Both parts have derivatives, so the errors of derivatives include their own bias."""
    gap = bias.gaps.mean()
    noises = (bias.gaps - gap) / (REPLICATES - 1) ** 0.5
    trusted = frozen(safe_divide(gap**4, gap**4 + (_SIGNIFICANCE**2 * jnp.mean(noises**2)) ** 2))
    correction = jnp.where(time > 0, 0, _RICHARDSON * trusted * gap)
    if priced.traits.own_steps:
        trusted = correction = jnp.zeros(())
    # All trades take the same signs, so that their biases add up or cancel in a netting set.
    signs = jnp.asarray((-1.0) ** np.bitwise_count(np.arange(REPLICATES)))
    own_signs, own_noises = take((signs, noises), indices % REPLICATES)
    left = _RICHARDSON * (1 - trusted) * gap + trusted * gap / (_PARTS - 1)
    today = own_signs * left + _RICHARDSON * trusted * own_noises
    later = own_signs * relative_bias(bias) * jnp.abs(values)
    return StepEffect(correction, jnp.where(time > 0, later, today))
