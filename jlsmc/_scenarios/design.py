"""Paths to fit on: the scenario models on other draws, more widely spread, beside paths that no fit sees."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from .._arrays import Scalar, take
from .._execution.programs import compiled
from .._models.world import Factors, World
from .._sampling.construction import correlate
from .._sampling.hashing import Stream, fold, normal, uniform
from .steps import Steps

# The last columns of a design. They have the scenarios' own law, and are kept for the audit.
HELD_OUT = 256
# The other paths take turns at these multiples of the normals, to reach beyond the scenarios' tails.
_INFLATION = (1.0, 1.3, 1.0, 1.8)
# With `rays`, every fourth path instead stays near a number of deviations, uniform within this many of zero.
_RAY = 5.0
# A design starts as spread out as the market is after this long, so that today's fit has a slope.
SPREAD = 1 / 96


class Given(NamedTuple):
    """External scenarios at time 0 and at each step's end, as far as they are `known`."""

    factors: Factors
    known: Bool[Array, " steps+1"]


def ray_scores(seed: UInt32[Array, ""], count: int) -> Float[Array, " paths"]:
    return _RAY * (2 * uniform(fold(0, seed, Stream.DESIGN, Stream.SPREAD, np.arange(count))) - 1)


@compiled
def design(
    world: World,
    steps: Steps,
    wanted: tuple[Int[Array, " times"], ...],
    seed: UInt32[Array, ""],
    count: int,
    rays: bool,
    given: Given | None,
) -> list[Factors]:
    """Factors [times, count + HELD_OUT] after each array of `wanted` numbers of steps.

    The even paths are distributed much as the scenarios are, and path 0 starts exactly on today's market.
    """
    key = fold(0, seed, Stream.DESIGN)
    mixing = world.mixing()
    columns = np.arange(count + HELD_OUT)
    # A stochastic volatility compounds the inflation, and has heavy tails without it.
    powers = [
        0.25 if name in world.assets and world.assets[name].model.drivers else 1 for name, _ in world.drivers
    ]
    powers += [1] * (len(mixing) - len(powers))
    on_ray = rays & (columns % 4 == 3) & (columns < count)
    multiples = np.where(on_ray | (columns >= count), 1, np.take(_INFLATION, columns % 4))
    inflation = multiples ** np.array(powers)[:, None]
    scores = on_ray * ray_scores(seed, len(columns))
    leading = np.array([k < len(world.drivers) and world.drivers[k][1] == 0 for k in range(len(mixing))])
    today = jax.tree.map(lambda x: jnp.full(len(columns), x), world.initial())
    today = today if given is None else take(given.factors, 0)

    def advance(factors: Factors, k: Scalar, start: Scalar, end: Scalar) -> Factors:
        normals = inflation * normal(fold(fold(key, k, np.arange(len(mixing)))[:, None], columns))
        if rays:
            normals += leading[:, None] * scores * jnp.sqrt(end - start) / (jnp.sqrt(end) + jnp.sqrt(start))

        def move(factors: Factors, normals: tuple[Scalar, ...]) -> tuple[Factors, Array]:
            moved = world.step(factors, start, end, normals)[0]
            # A local volatility may explode towards a spot of 0. A path that heads there waits instead.
            calm = jnp.ones((), bool)
            for name in world.assets:
                before, after = world.volatility(name, factors, end), world.volatility(name, moved, end)
                calm &= (after <= before) | (after**2 * (end - start) < 1)
            return moved, calm

        moved, calm = jax.vmap(move, axis_size=len(columns))(
            factors, tuple(correlate(mixing, normals[None])[0])
        )
        # The spread takes no time, so it must not advance a factor that only counts time.
        stays = ~calm | ((k == 0) & ((columns == 0) | (columns >= count)))
        return jax.tree.map(
            lambda old, new: jnp.where(stays | ((k == 0) & (new[:16] == new[0]).all()), old, new),
            factors,
            moved,
        )

    def step(
        factors: Factors, work: tuple[Scalar, Scalar, Scalar, Scalar, Given | None]
    ) -> tuple[Factors, ...]:
        real, *arguments, known = work
        factors = jax.lax.cond(real, advance, lambda factors, *_: factors, factors, *arguments)
        if known is not None:
            factors = jax.tree.map(lambda a, b: jnp.where(known.known, a, b), known.factors, factors)
        return factors, factors

    times = jnp.append(0, steps.starts), jnp.append(SPREAD, steps.ends)
    work = jnp.append(True, steps.real), jnp.arange(1 + len(steps.real)), *times, given
    walked = jax.lax.scan(jax.checkpoint(step, prevent_cse=False), today, work)[1]
    return [take(walked, places) for places in wanted]
