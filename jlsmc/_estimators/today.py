"""Today's value alone: Sobol paths to maturity, in as many independent replicates as there are scenarios."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import Scalar, take
from .._market.smoothing import Smoothing, kernel_stretch
from .._regression.solve import frozen
from .._sampling.construction import Draws, principal_modes, with_modes
from .._sampling.hashing import Stream, fold
from .base import Estimate, OnDate
from .fit import Fit
from .inner import payoffs, remaining
from .nested import Nested
from .priced_trade import PricedTrade

# By default a price takes about `_NORMALS` normals, and from `PATHS` to `_MOST` paths. A monthly barrier's
# error is then below 0.1%.
PATHS = 2**16
_MOST = 2**19
_NORMALS = 2**24
_BATCH = 4096
_MODES = 8
# A gradient keeps the steps of this many paths, and beyond it computes each batch again.
_KEPT_STEPS = 2**22


class Today(Nested):
    """The replicates share `inner_paths`, or for 0 the default. `errors` is what their spread omits."""

    @property
    def _step_bias_paths(self) -> int:
        """Each has five times the steps, so fewer than the price has."""
        return self.inner_paths // 4 or super()._step_bias_paths

    def value(self, priced: PricedTrade, fit: Fit, date: OnDate, smoothing: Smoothing) -> Estimate:
        steps = date.to_maturity
        starts = take(date.starts, slice(1))
        count = len(date.indices)
        assert steps is not None
        length, width = len(steps.ends), len(priced.mixing(starts[0]))
        default = (
            PATHS
            if priced.traits.exercisable
            else np.clip(2 ** int(math.log2(_NORMALS / length / width)), PATHS, _MOST)
        )
        paths = self.inner_paths or int(default)
        each = math.ceil(paths / count)
        batches = math.ceil(each / _BATCH)
        modes = min(length, _MODES)
        size = math.ceil(each / batches)
        shapes = principal_modes(modes, length, *remaining(steps, date.time))
        widening = priced.kernel_widening(paths)

        def on_batch(batch: Scalar) -> Array:
            replicate = batch // batches
            numbers = batch % batches * size + jnp.arange(size)
            key = fold(0, date.seed, Stream.PRICE, replicate)[None]
            leading, rest, bits = Draws.of(key, numbers, batches * size, (modes, length, width), jnp.float32)
            normals = with_modes(shapes, leading, rest)[:, :, None]
            paid = functools.partial(payoffs, priced, steps, fit.rule, starts, date.time, normals, (1, size))
            return paid(
                priced.smoothed(smoothing),
                stretch=widening * kernel_stretch(replicate, priced.smoothed(smoothing), count),
                tilt_bits=bits[None],
                paths_last=True,
            ).mean()

        large = paths * length * width > _KEPT_STEPS
        means = jax.lax.map(
            jax.checkpoint(on_batch, prevent_cse=False) if large else on_batch, jnp.arange(count * batches)
        )
        values = means.reshape(count, batches).mean(1)
        if fit.offsets is None or fit.bias is None:
            return Estimate(values)
        # The lower bound is the same price with less noise. The derivative stays that of the paths.
        bound = fit.offsets[0] + (count - 1) ** 0.5 * fit.offsets[1 + date.indices % (len(fit.offsets) - 1)]
        return Estimate(values + frozen(bound - values), jnp.full(count, frozen(fit.bias)))
