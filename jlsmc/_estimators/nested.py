"""Nested Monte Carlo: Sobol paths to maturity on every scenario, and no regression.

    V(x) = the mean over the inner paths from x of their discounted flows

The scenarios of one replicate share a scrambled point set, so its normals are drawn once a date.
"""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._arrays import recomputing_map
from .._market.smoothing import Smoothing
from .._regression.surface import Surface
from .._sampling.construction import Draws, principal_modes, with_modes
from .._sampling.hashing import REPLICATES, Stream, fold
from .._spec import replace
from .backward import Backward
from .base import Estimate, Estimator, FitSources, OnDate
from .fit import Fit
from .inner import payoffs, remaining
from .priced_trade import PricedTrade, Start, Timeline

_BATCH = 1024
_MODES = 32


class Nested(Estimator):
    method: ClassVar[str] = "nested"
    runs_paths_to_value: ClassVar[bool] = True

    inner_paths: int = eqx.field(static=True)
    # The inner paths take their jumps as ramps, whatever the scenarios do.
    ramped: bool = eqx.field(static=True, default=False)

    def with_slopes(self) -> "Nested":
        return replace(self, ramped=True)

    def fits_arrays(self, priced: PricedTrade) -> bool:
        return priced.traits.exercisable

    def fit(self, priced: PricedTrade, timeline: Timeline, sources: FitSources, smoothing: Smoothing) -> Fit:
        return (
            Backward().rule(priced, timeline, sources, smoothing)
            if priced.traits.exercisable
            else Fit(self.method)
        )

    def value(self, priced: PricedTrade, fit: Fit, date: OnDate, smoothing: Smoothing) -> Estimate:
        values, errors = _means(
            priced, fit.rule, date, self.inner_paths, Smoothing.RAMP if self.ramped else smoothing
        )
        # Today every scenario is the same one, and all the replicates' paths price it together.
        together = jnp.repeat(values.reshape(-1, REPLICATES).mean(1), REPLICATES)
        loss = (
            0 if fit.bias is None else date.signs[date.indices % REPLICATES] * jax.lax.stop_gradient(fit.bias)
        )
        return Estimate(jnp.where(date.time > 0, values, together), errors / REPLICATES**0.5 + loss)


def _means(
    priced: PricedTrade, rule: Surface | None, date: OnDate, inner_paths: int, smoothing: Smoothing
) -> tuple[Float[Array, " scenarios"], Float[Array, " scenarios"]]:
    """Each scenario's value, and a draw of its error: half the gap between the two halves of its paths."""
    steps = date.to_maturity
    assert steps is not None
    length, width, count = len(steps.ends), len(priced.mixing(date.starts[0])), len(date.indices)
    # Every eighth scenario, as a group of a gradient has them, takes point sets of that group's own.
    sets = np.arange(REPLICATES) + REPLICATES * (date.indices[0] % REPLICATES)
    key = fold(0, date.seed, Stream.SCENARIOS, Stream.NESTED, sets)[:, None]
    batches = math.ceil(inner_paths / _BATCH)
    half = inner_paths // 2
    size = math.ceil(inner_paths / batches)
    modes = min(length, _MODES)
    shapes = principal_modes(modes, length, *remaining(steps, date.time))
    blocks = jax.tree.map(lambda x: x.reshape(-1, REPLICATES, *x.shape[1:]), date.starts)

    def add(total: Array, batch: Array) -> tuple[Array, None]:
        numbers = batch * size + jnp.arange(size)
        sides = jnp.where(numbers < half, 1.0, -1.0) - (2 * half / inner_paths - 1)
        masses = jnp.stack([jnp.ones(size), sides]) * (numbers < inner_paths) / inner_paths
        leading, rest, bits = Draws.of(key, numbers[None], batches * size, (modes, length, width))
        normals = with_modes(shapes, leading, rest)
        options: dict[str, PyTree] = {"tilt_bits": bits, "paths_last": True}

        def on_block(block: tuple[Start, Array]) -> Array:
            paid = payoffs(
                priced, steps, rule, block[0], date.time, normals, (REPLICATES, size), smoothing, **options
            )
            return jnp.sum(paid[:, None] * masses, -1)

        return total + recomputing_map(on_block, (blocks, jnp.zeros(count // REPLICATES))), None

    zero = jnp.zeros((count // REPLICATES, REPLICATES, 2))
    sums = jax.lax.scan(jax.checkpoint(add, prevent_cse=False), zero, jnp.arange(batches))[0]
    return sums[..., 0].ravel(), sums[..., 1].ravel()
