"""Volatilities between quoted strikes, and from prices."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._execution.batches import bucket
from .solve import Vector

_NEWTON_STEPS = 24


def implied(price: Callable[[Vector], Vector], prices: Vector, start: Vector) -> Vector:
    """The volatilities at which `price`, of options that are out of the money, gives `prices`.

    Newton's method runs on the logs of both, in which a far option's price is no steeper than a near one's.
    """
    least = jnp.finfo(prices.dtype).tiny ** 0.5

    def miss(logs: Vector) -> Vector:
        return jnp.log(jnp.maximum(price(jnp.exp(logs)), least) / jnp.maximum(prices, least))

    def newton(logs: Vector) -> Vector:
        misses, slopes = jax.jvp(miss, (logs,), (jnp.ones_like(logs),))
        return logs - jnp.clip(misses / jax.lax.stop_gradient(jnp.maximum(slopes, 1e-3)), -0.5, 0.5)

    logs = jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, x: jax.lax.stop_gradient(newton(x)), jnp.log(start))
    return jnp.exp(newton(jax.lax.stop_gradient(logs)))


def smile_places(smiles: Int[np.ndarray, " quotes"]) -> Int[np.ndarray, "smiles strikes"]:
    """The places of the quotes that have each number. Rows and columns are padded with repeats."""
    counts = np.bincount(smiles)
    rows = np.minimum(np.arange(bucket(len(counts), 16)), len(counts) - 1)
    columns = np.minimum(np.arange(bucket(counts.max(), 1, 16)), counts[rows, None] - 1)
    return np.argsort(smiles, kind="stable")[(np.cumsum(counts) - counts)[rows, None] + columns]


def at_strikes(
    strikes: Float[Array, " strikes"], volatilities: Float[Array, " strikes"], wanted: Float[Array, "..."]
) -> Float[Array, "..."]:
    """On one smile: linear between its strikes, and flat beyond them."""
    if len(strikes) == 1:
        return jnp.full(jnp.shape(wanted), volatilities[0])
    order = jnp.argsort(strikes)
    return jnp.interp(wanted, strikes[order], volatilities[order])
