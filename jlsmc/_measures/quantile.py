"""Exact order statistics by counting.

A search on the count of values below a pivot needs a dozen reductions. On a CPU that beats a sort
thirty times, and on sharded scenarios only the counts cross the network.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_Search: TypeAlias = tuple[Array, Array, Array, Array, Array]
# So many steps only count. Later ones also move the bound onto a value, which costs more, and settles ties.
_COUNTING = 14


def order_statistics(
    values: Float[Array, "rows scenarios"], rank: int
) -> tuple[Float[Array, " rows"], Float[Array, " rows"]]:
    """The values at `rank` and `rank` + 1, counted from 0, in each row of numbers that are not negative."""
    size = values.shape[1]
    dtype = values.dtype
    wanted = size - rank - 1

    def beyond(pivot: Array) -> Array:
        # Counting in floats is faster, and exact up to 2^24 at the least.
        return jnp.sum(values > pivot[:, None], 1, dtype=dtype if size < 2**24 else jnp.int32).astype(
            jnp.int32
        )

    def next_to(pivot: Array, above: Array) -> Array:
        """The least value above the pivot, or else the greatest one that is not."""
        side = jnp.where(above, -1, 1).astype(dtype)
        return side * jnp.max(
            jnp.where((values > pivot[:, None]) == above[:, None], side[:, None] * values, -jnp.inf), 1
        )

    def unsettled(state: _Search) -> Array:
        low, high, _, above_high, _ = state
        return (low < high) & (above_high != wanted)

    def narrow(state: _Search, step: Array) -> _Search:
        # The answer is in [low, high]. `from_low` values are at least low, and `above_high` exceed high.
        low, high, from_low, above_high, run = state
        # Tails are roughly exponential. After a run of misses on one side, the pivot leans to the other.
        start, target, end = (
            jnp.log(count + 0.5).astype(dtype) for count in (from_low - 1, wanted - 0.5, above_high)
        )
        near, far = jnp.maximum(start - target, 1e-9), jnp.maximum(target - end, 1e-9)
        lean = 2 ** (jnp.sign(run) * jnp.maximum(jnp.abs(run) - 1, 0)).astype(dtype)
        pivot = low + (high - low) * (near * lean / (near * lean + far))
        pivot = jnp.where(pivot < high, pivot, low)
        count = beyond(pivot)
        rises = count > wanted
        nearest = jax.lax.cond(step < _COUNTING, lambda pivot, _: pivot, next_to, pivot, rises)
        run = jnp.clip(jnp.where(rises, jnp.maximum(run, 0) + 1, jnp.minimum(run, 0) - 1), -40, 40)
        moved = (
            jnp.where(rises, nearest, low),
            jnp.where(rises, high, nearest),
            jnp.where(rises, count, from_low),
            jnp.where(rises, above_high, count),
            run,
        )
        return jax.tree.map(lambda new, old: jnp.where(unsettled(state), new, old), moved, state)

    zero = jnp.zeros(len(values), dtype)
    positive = beyond(zero)
    none = jnp.zeros(len(values), jnp.int32)
    at_zero = positive <= wanted
    top = values.max(1)
    # An infinite value would make every pivot infinite; NaN ends the search and shows in the result.
    start = zero, jnp.where(at_zero, 0, top + 0 * top), positive + 1, jnp.where(at_zero, positive, none), none
    (_, high, _, above, _), _ = jax.lax.while_loop(
        lambda search: unsettled(search[0]).any(),
        lambda search: (narrow(*search), search[1] + 1),
        (start, jnp.int32(0)),
    )
    lower = next_to(high, jnp.zeros(len(values), bool)) + 0 * high
    following = jnp.min(jnp.where(values > lower[:, None], values, jnp.inf), 1)
    return lower, jnp.where((above == wanted) & (wanted > 0), following, lower)
