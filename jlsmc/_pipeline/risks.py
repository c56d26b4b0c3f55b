"""A trade's risks, for initial margin: how its value moves with each driver, on each scenario."""

import functools
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._arrays import Scalar, flatten, recomputing_map, safe_divide, safe_sqrt, take, unless_skipped
from .._estimators.books import Books
from .._estimators.values import Observed
from .._execution.programs import compiled
from .._measures.initial_margin import Risks
from .._models.merton import Merton
from .._models.model import INSTANT
from .._models.world import Factors, World
from .._trades.vanilla import Forward
from .value import Valuing

# A spot that a margin's move would take below 0 keeps this share of itself.
_LOWEST = 0.01
# A risk this small has no direction. Its inverse square is within float32's range.
_NEGLIGIBLE = 1e-15
# The volatility that each driver gives each factor, by the factor's owner and place.
_Loadings: TypeAlias = dict[tuple[str, int], Float[Array, "drivers *scenarios"]]


def deltas(valuing: Valuing, observed: Observed, errors: bool = False) -> tuple[Factors, Factors | None]:
    """To each of the submarket's factors on a row, with the past, and so the trade's state, held fixed.

    They are [trades, dates, scenarios]. The second, with `errors`, are those of the valuation error's draw.
    """
    valuing = valuing._replace(estimator=valuing.estimator and valuing.estimator.with_slopes())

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


def _loadings(world: World, factors: Factors, time: Scalar) -> _Loadings:
    """On one scenario."""
    units = jnp.eye(len(world.drivers))
    end = time + INSTANT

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


class _Direction(NamedTuple):
    """One deviation of the market, in the direction in which each trade's value rises most."""

    # Of the drivers, and of the spots and rates. Other factors stay, since they may have bounds.
    drivers: Float[Array, "drivers trades scenarios"]
    factors: Factors
    # The first-order change in value from those factors.
    gain: Float[Array, "trades scenarios"]


def _direction(world: World, risks: Array, loadings: _Loadings, slopes: Factors) -> _Direction:
    unit = _rescaled(risks)
    pulled = jnp.sum(world.correlations[:, :, None, None] * unit, 1)
    drivers = safe_divide(pulled, safe_sqrt(jnp.sum(pulled * unit, 0)))
    factors: Factors = {
        name: tuple(
            jnp.sum(loadings[name, k][:, None] * drivers, 0) * (k == 0 or name not in world.assets)
            for k in range(len(own))
        )
        for name, own in slopes.items()
    }
    gain = jax.tree.reduce(jnp.add, jax.tree.map(jnp.multiply, slopes, factors))
    return _Direction(drivers, factors, gain)


def _rescaled(risks: Float[Array, "drivers ..."]) -> Float[Array, "drivers ..."]:
    """Over the largest, so that the squares of a far tail's risks neither vanish nor break a gradient."""
    largest = jax.lax.stop_gradient(jnp.abs(risks).max(0))
    return safe_divide(risks, jnp.where(largest > _NEGLIGIBLE, largest, 0))


def _curvatures(
    valuing: Valuing, observed: Observed, risks: Array, direction: _Direction, scales: Float[Array, " trades"]
) -> tuple[Array, Array]:
    """The rises and the falls, from each trade's values one margin's move up and down its own direction.

    What it gains beyond its tangent is shared among the drivers by its squared risks, and scaled so that a
    netting set that moves in the same direction gets just that gain back.
    """
    world = valuing.market.world
    count = len(scales)

    def revalued(work: tuple[Scalar, Scalar]) -> Array:
        trade, size = work
        rows = jax.tree.map(lambda x, move: x + size * move[:, trade], observed.rows, direction.factors)
        for name in world.assets:
            rows[name] = (jnp.maximum(rows[name][0], _LOWEST * observed.rows[name][0]), *rows[name][1:])
        return unless_skipped(
            scales[trade] > 0, lambda rows: valuing(observed._replace(rows=rows))[0].values[:, trade], rows
        )

    # The trades of a block move apart, and so each takes a valuation of its own.
    sizes = jnp.outer(jnp.array([0, 1, -1]), scales)
    found = recomputing_map(revalued, (jnp.tile(jnp.arange(count), 3), sizes.ravel()))
    still, up, down = found.reshape(3, count, *found.shape[1:]).swapaxes(1, 2)
    tangent = scales[:, None] * direction.gain
    moves = direction.drivers.swapaxes(0, 1)
    along = up - still - tangent
    against = down - still + tangent
    squares = _rescaled(risks) ** 2
    shares = safe_divide(squares, jnp.sum(squares * moves**2, 0))
    return shares * jnp.where(moves > 0, along, against), shares * jnp.where(moves > 0, against, along)


def _with_options(books: Books) -> Iterator[Bool[Array, " trades"]]:
    """For each book that has caps or floors, the holders of any."""
    for book in books.books:
        if book.singles is not None and (options := book.singles.options) is not None:
            yield ((options.capped | options.floored)[:, None] & (book.single_amounts != 0)).any(0)


@compiled
def risks(
    valuing: Valuing, observed: Observed, scales: Float[Array, " trades"], errors: bool
) -> tuple[Risks, Array | None]:
    """[drivers, dates, trades, scenarios], for the submarket's drivers; and a draw of the deltas' errors.

    The deltas are per root of a year. `scales` is the margin's move for each trade, in roots of a year.
    """
    world = valuing.market.world
    books = valuing.holding.books
    slopes = jax.tree.map(lambda x: x.swapaxes(0, 1), deltas(valuing, observed, errors))
    # A linear trade's convexity is too slight to matter over a margin's horizon.
    has_payoff = valuing.priced is not None and type(valuing.priced.payoff.value) is not Forward
    with_options = [] if books is None else list(_with_options(books))
    curved = has_payoff or bool(with_options)
    if not has_payoff:
        scales = scales * jnp.array(with_options, bool).any(0)

    def on_row(row: tuple[Scalar, Factors, tuple[Factors, Factors | None]]) -> PyTree:
        time, factors, (own, drawn) = row
        loadings = jax.vmap(_loadings, (None, 0, None), 1)(world, factors, time)

        def by_driver(slopes: Factors) -> Array:
            terms = (x[:, None] * slopes[name][k] for (name, k), x in loadings.items())
            return functools.reduce(jnp.add, terms)

        found = by_driver(own)
        direction = _direction(world, found, loadings, own) if curved else None
        return (found, None if drawn is None else by_driver(drawn)), direction

    both, direction = recomputing_map(on_row, (valuing.rows.times, observed.rows, slopes))
    found, draws = jax.tree.map(lambda x: x.swapaxes(0, 1), both)
    curvatures = _curvatures(valuing, observed, found, direction, scales) if curved else ()
    return Risks(found, *curvatures), draws
