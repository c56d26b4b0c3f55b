"""A trade's risks, for initial margin: how its value moves with each driver, on each scenario."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Scalar, flatten, recomputing_map, safe_sqrt, take
from .._estimators.nested import Nested
from .._estimators.values import Observed
from .._execution.programs import compiled
from .._measures.netting import Values
from .._models.jumps import Merton
from .._models.world import Factors, World
from .._spec import replace
from .pipeline import Valuing

# A model states its other factors' volatilities only by its step, which is taken over this time.
_INSTANT = 1 / 365


def deltas(valuing: Valuing, observed: Observed, errors: bool = False) -> tuple[Factors, Factors | None]:
    """To each of the submarket's factors on a row, with the past, and so the trade's state, held fixed.

    They are [trades, dates, scenarios]. The second, with `errors`, are those of the valuation error's draw.
    """
    if isinstance(valuing.estimator, Nested):
        valuing = valuing._replace(estimator=replace(valuing.estimator, ramped=True))

    def values(rows: Factors) -> tuple[Array, Array | None]:
        found = valuing(observed._replace(rows=rows))[0]
        return found.values, found.errors if errors else None

    if valuing.estimator is not None:
        # A value depends on its own row and scenario alone, so one reverse pass gives every delta.
        (own, draws), pull = jax.vjp(values, observed.rows)
        if draws is None:
            return take(pull((jnp.ones_like(own), None))[0], None), None
        both = jax.lax.map(
            lambda unit: pull((jnp.full_like(own, unit[0]), jnp.full_like(draws, unit[1])))[0], jnp.eye(2)
        )
        return take(both, slice(1)), take(both, slice(1, 2))
    leaves, structure = flatten(observed.rows)

    def along(unit: Array) -> Array:
        moves = structure.unflatten([jnp.full_like(x, unit[k]) for k, x in enumerate(leaves)])
        return jax.jvp(values, (observed.rows,), (moves,))[1][0].swapaxes(0, 1)

    return structure.unflatten(list(jax.lax.map(along, jnp.eye(len(leaves))))) if leaves else {}, None


def _loadings(
    world: World, factors: Factors, time: Scalar
) -> dict[tuple[str, int], Float[Array, " drivers"]]:
    """On one scenario, the volatility that each driver gives each factor."""
    units, end = jnp.eye(len(world.drivers)), time + _INSTANT

    def moved(normals: Array) -> Factors:
        shapes = (jnp.zeros(()),) * len(world.rate_drivers)
        return world.step(factors, time, end, (*normals, *shapes))[0]

    slopes = jax.jacfwd(moved)(jnp.zeros(len(units)))
    found = {(name, k): x / jnp.sqrt(end - time) for name in factors for k, x in enumerate(slopes[name])}
    for name, asset in world.assets.items():
        own = world.drivers_of(name)
        volatilities = units[own[0]] * world.volatility(name, factors, time)
        if isinstance(model := asset.model, Merton):
            squares = model.jump_mean**2 + model.jump_volatility**2
            volatilities += units[own[1]] * safe_sqrt(model.intensity * squares)
        found[name, 0] = factors[name][0] * volatilities
    return found


@compiled
def risks(valuing: Valuing, observed: Observed, errors: bool) -> Values:
    """[drivers, dates, trades, scenarios], for the submarket's drivers and per root of a year."""
    world = valuing.market.world
    slopes = jax.tree.map(lambda x: x.swapaxes(0, 1), deltas(valuing, observed, errors))

    def on_row(row: tuple[Scalar, Factors, tuple[Factors, Factors | None]]) -> list[Array | None]:
        time, factors, both = row
        loadings = jax.vmap(_loadings, (None, 0, None), 1)(world, factors, time)
        return [
            None if own is None else sum(x[:, None] * own[name][k] for (name, k), x in loadings.items())  # type: ignore[misc]
            for own in both
        ]

    found = recomputing_map(on_row, (valuing.rows.times, observed.rows, slopes))
    return Values(*jax.tree.map(lambda x: x.swapaxes(0, 1), found))
