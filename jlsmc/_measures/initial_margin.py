"""Initial margin: a netting set's worst change in value over a few moves of the market at a normal quantile.

A value V moves by dV = sum_i e_i dW_i, where its risk e_i to the driver W_i is the sum over the market's
factors of its delta times the factor's volatility from that driver. With the drivers' correlations C, the
quantile's normal deviate z and the horizon h, the quantile of that first-order change is

    delta margin = z sqrt(h) sqrt(e' C e).

Move each driver by w_i times z sqrt(h), and let c_i be what V gains beyond its tangent when driver i alone
rises, or falls, by z sqrt(h). The change in value is then about

    z sqrt(h) sum_i e_i w_i + sum_i c_i w_i^2.

The moves tried are the delta margin's own, w = C e / sqrt(e' C e), and each driver's with the others at their
conditional means, both ways. Time decay offsets the mean gain from curvature, sum_i c_i / z^2, and hurts most
where the value turns, so that point of each move is tried too. The counterparty posts the greatest gain and
we the greatest loss, but neither less than the delta margin. So curvature is charged to the side that is
short of it, as in ISDA's SIMM.

The margin is homogeneous in e and c, so its derivative gives each trade's share, by Euler's theorem, and the
effect of the deltas' errors.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import safe_divide, safe_sqrt

# The kinds are the exposure dates and the margin dates.
ByDriver: TypeAlias = Float[Array, "kinds drivers dates holders scenarios"]
Amounts: TypeAlias = Float[Array, "kinds dates holders scenarios"]


class Risks(NamedTuple):
    """e, and c for a driver's rise and for its fall. Swaps alone have no c."""

    deltas: ByDriver
    rises: ByDriver | None = None
    falls: ByDriver | None = None


class Move(NamedTuple):
    """For each netting set: its drivers' correlations, z sqrt(h), and z."""

    correlations: Float[Array, "holders drivers drivers"]
    scale: Float[Array, " holders"]
    deviate: Float[Array, " holders"]


class Posted(NamedTuple):
    """The margins that we and they post."""

    ours: Amounts
    theirs: Amounts


def posted(risks: Risks, change: Risks | None, move: Move) -> tuple[Posted, Posted | None]:
    """The margins, and their derivative along a `change` in the risks."""
    if change is None:
        return _margins(risks, move), None
    tangents = [
        None if x is None else jnp.zeros_like(x) if moved is None else moved.astype(x.dtype)
        for x, moved in zip(risks, change, strict=True)
    ]
    return jax.jvp(lambda risks: _margins(risks, move), (risks,), (Risks(*tangents),))  # type: ignore[arg-type]


def _margins(risks: Risks, move: Move) -> Posted:
    deltas, rises, falls = risks
    # Sums of products fuse into one kernel, and keep full precision on an accelerator.
    weights = jnp.moveaxis(move.correlations, 0, -1)[:, :, None, :, None]
    drivers = range(len(weights))
    scale = move.scale[:, None]
    pulled = sum(weights[:, k] * deltas[:, k : k + 1] for k in drivers)
    deviation = safe_sqrt(jnp.sum(pulled * deltas, 1))
    delta_margin = scale * deviation
    if rises is None or falls is None:
        return Posted(delta_margin, delta_margin)
    decay = safe_divide(jnp.sum(rises + falls, 1, keepdims=True), 2 * move.deviate[:, None] ** 2)

    def changes(linear: Array, moves: list[Array]) -> Array:
        """At the ends of some moves, and where the value turns. `moves` has each driver's w."""
        curved = sum(
            jnp.where(w > 0, rises[:, k : k + 1], falls[:, k : k + 1]) * w**2 for k, w in enumerate(moves)
        )
        # The value is stationary in this share of the move, so it needs no derivative.
        turn = jax.lax.stop_gradient(jnp.clip(safe_divide(-linear, 2 * curved), 0, 1))
        return jnp.concatenate([linear + curved, turn * (linear + turn * curved) - decay], 1)

    own_move = safe_divide(pulled, deviation[:, None])
    tried = jnp.concatenate(
        [
            changes(side * delta_margin[:, None], [side * own_move[:, k : k + 1] for k in drivers])
            for side in (1, -1)
        ]
        + [changes(side * scale * pulled, [side * weights[:, k] for k in drivers]) for side in (1, -1)],
        1,
    )
    return Posted(*(_greatest(jnp.concatenate([delta_margin[:, None], side * tried], 1)) for side in (-1, 1)))


def _greatest(amounts: Float[Array, "kinds moves dates holders scenarios"]) -> Amounts:
    """The derivative of `max` looks for an entry that equals it, and fused rounding may leave none."""
    return jnp.take_along_axis(amounts, amounts.argmax(1, keepdims=True), 1, mode="clip")[:, 0]
