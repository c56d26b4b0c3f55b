"""A submarket's factors on the scenarios, at any times.

Times off the grid come from a Brownian bridge that depends on nothing but the seed, so a trade's events never
change the scenarios that other trades see. Where each time falls is decided on the host, in float64.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from .._arrays import Scalar, namespace, recomputing_map, safe_divide, safe_sqrt, take
from .._execution.batches import bucket
from .._execution.programs import compiled, under_trace
from .._models.gaussian import decay
from .._models.heston import Heston
from .._models.merton import Merton
from .._models.world import Factors, World
from .._sampling.construction import bridge, correlated
from .._sampling.hashing import Stream, fold
from .._time import MINUTE, Times
from .generator import Block
from .single_jumps import JumpDraws, jumps_so_far
from .submarket import Submarket

_TIMES = 16


class Lookup(NamedTuple):
    """Each time is `elapsed` into the grid's `step`, which is `span` long and begins at `start`."""

    step: Int[Array, " times"]
    start: Float[Array, " times"]
    span: Float[Array, " times"]
    elapsed: Float[Array, " times"]

    @classmethod
    def of(cls, times: Times, grid: Times, needed: Bool[np.ndarray, " times"] | bool = True) -> "Lookup":
        """Before the grid and beyond it, the nearest time stands in."""
        index = np.maximum(np.searchsorted(grid, times + MINUTE, "right") - 1, 0) * needed
        start = grid[index]
        span = np.diff(grid, append=grid[-1])[index]
        elapsed = np.where(needed & (times - start > MINUTE), np.minimum(times - start, span), 0)
        return cls(index, start, span, elapsed)  # type: ignore[arg-type]


def factors_of(table: Float[Array, "factors times scenarios"], market: Submarket) -> Factors:
    return {name: tuple(table[row] for row in rows) for name, rows in market.rows.items()}


def observe(
    block: Block, market: Submarket, lookup: Lookup, seed: UInt32[Array, ""], bridged: bool
) -> Factors:
    """Factors [times, scenarios]. Unless `bridged`, every time must be on the grid."""
    xp = namespace((block, market, lookup)) if isinstance(block.table, np.ndarray) else jnp
    factors = factors_of(xp.asarray(block.table), market)
    if not bridged or not factors:
        return take(factors, lookup.step)
    own = market.normals[: len(market.world.drivers)]
    total = len(block.mixing)
    mixing = xp.pad(xp.asarray(block.mixing)[own], ((0, 0), (0, bucket(total, 16, 4) - total)))
    if xp is jnp or under_trace((market, seed)):
        return _bridged(market.world, factors, lookup, mixing, seed, block.indices)
    # On the host, a few times at once: one program then serves schedules of any length.
    found = take(factors, lookup.step)
    off_grid = np.flatnonzero(lookup.elapsed > 0)
    factors = jax.device_put(factors)
    for places in (off_grid[k : k + _TIMES] for k in range(0, len(off_grid), _TIMES)):
        padded = Lookup(*(np.pad(x[places], (0, _TIMES - len(places))) for x in lookup))  # type: ignore[arg-type]
        bridges = _bridged(market.world, factors, padded, mixing, seed, block.indices)
        for target, part in zip(jax.tree.leaves(found), jax.tree.leaves(bridges), strict=True):
            target[places] = part[: len(places)]
    return found


@compiled
def _bridged(
    world: World,
    factors: Factors,
    lookup: Lookup,
    mixing: Float[Array, "own drivers"],
    seed: UInt32[Array, ""],
    indices: Int[Array, " scenarios"],
) -> Factors:
    def between(before: Factors, at: Lookup) -> Factors:
        key = fold(0, seed, Stream.SCENARIOS, Stream.BRIDGE, at.step)
        share = safe_divide(at.elapsed, at.span)
        shocks = correlated(mixing, lambda driver: bridge(key, share, driver, indices)) * safe_sqrt(at.span)
        noise = dict(zip(world.drivers, shocks, strict=True))
        draws = {
            driver: JumpDraws(seed, row, indices) for driver, row in zip(world.drivers, mixing, strict=True)
        }
        return _between(world, before, take(factors, at.step + 1), at, noise, draws)

    def at_times(at: Lookup) -> Factors:
        def off_grid(before: Factors) -> Factors:
            # A time on the grid takes the middle of a step of a year, so that nothing is divided by 0.
            is_off = at.elapsed > 0
            safe = at._replace(span=jnp.where(is_off, at.span, 1), elapsed=jnp.where(is_off, at.elapsed, 0.5))
            found = jax.vmap(between)(before, safe)
            return jax.tree.map(lambda x, on_grid: jnp.where(is_off[:, None], x, on_grid), found, before)

        return jax.lax.cond((at.elapsed > 0).any(), off_grid, lambda before: before, take(factors, at.step))

    count = len(lookup.step)
    chunks = jax.tree.map(lambda x: jnp.pad(x, (0, -count % _TIMES)).reshape(-1, _TIMES), lookup)
    found = recomputing_map(at_times, chunks)
    return jax.tree.map(lambda x: x.reshape(-1, x.shape[-1])[:count], found)


def _skew(slope: Scalar, volatility: Array, whole: Array, noise: Array, share: Scalar, span: Scalar) -> Array:
    """What a variance that changes with the log spot, at the rate `slope`, adds to the log spot's bridge.

    The log spot is then volatility y + slope y^2 / 4, where y is a Brownian motion (Lamperti's transform).
    `whole` is its move over the step, and `noise` the bridge of y.
    """
    # Where the volatility is near 0 the expansion fails, and these limits keep the term small.
    limit = 2 * safe_divide(volatility, safe_sqrt(span))
    crossing = jnp.clip(safe_divide(whole, volatility), -5 * safe_sqrt(span), 5 * safe_sqrt(span))
    return jnp.clip(slope, -limit, limit) / 4 * (((share - 0.5) * crossing + noise) ** 2 - crossing**2 / 4)


def _between(
    world: World,
    before: Factors,
    after: Factors,
    at: Lookup,
    noise: dict[tuple[str, int], Array],
    draws: dict[tuple[str, int], JumpDraws],
) -> Factors:
    """Spots, rates and Heston's variance follow their bridges, and a user's other factors a straight line."""
    _, start, span, elapsed = at
    share = safe_divide(elapsed, span)
    last_instant = start + span - jnp.minimum(span / 2, 1e-4)
    factors = jax.tree.map(lambda a, b: a + share * (b - a), before, after)
    for name, asset in world.assets.items():
        volatility = jax.vmap(functools.partial(world.volatility, name), (0, None))
        variance = (volatility(before, start) ** 2 + volatility(after, last_instant) ** 2) / 2
        deviation = safe_sqrt(variance)
        whole = jnp.log(after[name][0] / before[name][0])
        move = share * whole + deviation * noise[name, 0]
        slope = jax.vmap(functools.partial(world.variance_slope, name), (0, None))(before, start)
        if slope is not None:
            move += _skew(slope, deviation, whole, noise[name, 0], share, span)
        if isinstance(asset.model, Heston):
            shaken = factors[name][1] + asset.model.xi * deviation * noise[name, 1]
            factors[name] = (factors[name][0], jnp.maximum(shaken, 0), *factors[name][2:])
        if isinstance(asset.model, Merton):
            total = after[name][1] - before[name][1]
            law = asset.model._law(span, world.under_foreign_measure(name))
            so_far = jumps_so_far(law, total, share, at.step, draws[name, 1])  # type: ignore[arg-type]
            move += so_far - share * total
            factors[name] = (factors[name][0], before[name][1] + so_far)
        if asset.model.drift is None:
            now, first, last = world.log_growth(name, start + jnp.stack([elapsed, 0, span]))
            move += now - first - share * (last - first)
        factors[name] = (before[name][0] * jnp.exp(move), *factors[name][1:])
    for name, own in world.shifted.items():
        if name not in world.tenors:
            increments = tuple(noise[world.drivers[k]] for k in world.drivers_of(name))
            variance = jnp.maximum(elapsed * (1 - share), MINUTE / 2)
            factors[name] = jax.vmap(own.shaken, (0, None, None, 0))(
                factors[name], start + elapsed, variance, increments
            )
    for name, term in world.gaussian.items():
        if name not in world.tenors:
            bridges = []
            model = term.during(start, start + span)
            for k, (speed, volatility) in enumerate(zip(model.speeds, model.volatilities, strict=True)):
                # The mean and the variance of a mean-reverting bridge.
                part, whole, rest = decay(2 * speed, jnp.stack([elapsed, span, span - elapsed]))
                early = jnp.exp(-speed * elapsed) * safe_divide(rest, whole)
                late = jnp.exp(-speed * (span - elapsed)) * safe_divide(part, whole)
                size = volatility * safe_sqrt(safe_divide(part * rest, whole * elapsed * (1 - share)))
                bridges.append(early * before[name][k] + late * after[name][k] + size * noise[name, k])
            factors[name] = tuple(bridges)
    return factors
