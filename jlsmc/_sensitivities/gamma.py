"""Second derivatives, as central differences of autodiff slopes on the same random numbers.

No one step suits every measure. A long one reaches over a barrier, or over all the curvature of an option
near its expiry, and a short one leaves few scenarios that cross a kink. So the step is divided by four again
and again, and each number takes the first step that the next one confirms. The difference between those two
gives the step's bias, which goes into the error. A formula has no noise, and converges to its exact value.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._arrays import Scalar, flatten, is_traced, namespace, take

_RATIO = 4
# The number of steps. Beyond it, the slopes' rounding would pass for curvature.
_STEPS = {"float64": 7, "float32": 4}
# Two steps that agree to this share leave about its square once they are extrapolated.
_AGREEMENT = 1e-3
# A slope's rounding error, in units of its last digit.
_ROUNDING = 16


class _Difference(NamedTuple):
    """Each entry of `estimate` has the value and then its deviations."""

    estimate: Float[Array, "*entries estimate"]
    rounding: Float[Array, "*entries"]


class _Choice(NamedTuple):
    """`estimate` has the step's bias as one more deviation. A `settled` entry needs no shorter step."""

    estimate: Float[Array, "*entries estimate"]
    settled: Bool[Array, "*entries"]


def _error(estimate: Float[Array, "*entries estimate"]) -> Float[Array, "*entries"]:
    return (estimate[..., 1:] ** 2).sum(-1) ** 0.5


def _difference(up: Array, down: Array, step: Scalar) -> _Difference:
    rounding = _ROUNDING * np.finfo(up.dtype).eps * (abs(up[..., 0]) + abs(down[..., 0]))
    return _Difference((up - down) / (2 * step), rounding / (2 * step))


def _compared(long: _Difference, short: _Difference) -> _Choice:
    xp = namespace((long, short))
    change = short.estimate - long.estimate
    size = abs(change[..., 0])
    # So short a step that no scenario crosses a kink shows no noise. It has at least twice the long step's.
    noise = xp.maximum(_error(short.estimate), 2 * _error(long.estimate))
    biased = size > 2 * noise + short.rounding
    agreed = size <= _AGREEMENT * abs(short.estimate[..., 0])
    # The bias of a central difference goes with the square of its step (Richardson).
    extrapolated = short.estimate + change / (_RATIO**2 - 1)
    beyond_noise = xp.maximum(size**2 - _error(change) ** 2, 0) ** 0.5
    bias = xp.where(biased, xp.where(agreed, size / (_RATIO**2 - 1), size), beyond_noise)
    estimate = xp.where(biased[..., None], extrapolated, long.estimate)
    return _Choice(xp.concatenate([estimate, bias[..., None]], -1), agreed | ~biased)


def _unless_settled(earlier: _Choice, later: _Choice) -> _Choice:
    estimate = namespace((earlier, later)).where(earlier.settled[..., None], earlier.estimate, later.estimate)
    return _Choice(estimate, earlier.settled | later.settled)


def curvature(slopes: Callable[[Scalar], PyTree], longest: Scalar, traced: bool) -> PyTree:
    """The derivative at 0 of `slopes(shift)`, a tree of estimates, by steps of at most `longest`."""
    precision = jnp.result_type(float)
    steps = (longest / _RATIO ** np.arange(_STEPS[precision.name])).astype(precision)

    def pairs() -> Iterator[tuple[PyTree, PyTree]]:
        if not traced:
            return ((slopes(step), slopes(-step)) for step in steps)
        # One loop compiles the slopes once, but cannot stop early.
        table = jax.lax.map(slopes, jnp.concatenate([steps, -steps]))
        return ((take(table, k), take(table, len(steps) + k)) for k in range(len(steps)))

    longer: list[_Difference] = []
    chosen: list[_Choice] = []
    for step, (up, down) in zip(steps, pairs(), strict=True):
        ups, structure = flatten(up)
        shorter = [_difference(a, b, step) for a, b in zip(ups, jax.tree.leaves(down), strict=True)]
        latest = list(map(_compared, longer, shorter))
        chosen = list(map(_unless_settled, chosen, latest)) or latest
        if chosen and not is_traced(chosen) and all(choice.settled.all() for choice in chosen):
            break
        longer = shorter
    return structure.unflatten([choice.estimate for choice in chosen])
