"""Makes any block of scenarios from its indices.

The whole market's normals are drawn and correlated once. Each asset is then stepped in its own submarket, so
that assets of one model type share a program.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from .. import _limits
from .._arrays import Module, Scalar, is_traced, namespace, unless_skipped
from .._errors import JobError
from .._execution.batches import alike, bucket, each
from .._execution.programs import compiled
from .._market.market import Market
from .._models.merton import Merton
from .._models.world import Factors, Observables, World, mixing_of
from .._sampling.construction import correlate, principal_modes, with_modes
from .._sampling.hashing import REPLICATES, Stream, fold, normal
from .._sampling.sobol import sobol
from .._spec import is_built_in
from .._time import Clock, Times, locate, merge, refine
from .single_jumps import JumpDraws, with_single_derivatives
from .spec import ExternalScenarios, Scenarios
from .submarket import Submarket, submarket, table_rows
from .world import build_world

# No step is longer, so that the bridge between two of them resolves single days.
LONGEST_STEP = 0.25
# A user's scheme may be of the first order. At this step its bias is below the usual sampling error.
_OWN_MODEL_STEP = 1 / 48
# The bridge spreads a user's jumps evenly over their step, so every day has a step of its own.
_OWN_JUMPS_STEP = 1 / 365
_MODES = 32


class Block(NamedTuple):
    """Some scenarios on the simulation's grid. `mixing` correlates the drivers' independent normals."""

    table: Float[Array, "factors grid scenarios"]
    log_numeraire: Float[Array, "grid scenarios"]
    indices: Int[Array, " scenarios"]
    mixing: Float[Array, "drivers drivers"]


class Generator(Module):
    """`grid` has the exposure dates, at `exposed`, and the steps between them."""

    world: World
    grid: Float[Array, " grid"]
    exposed: Int[Array, " dates"]
    seed: UInt32[Array, ""]
    external: ExternalScenarios | None
    # Like submarkets, stacked; and for each name, its stack, its place there and its slot.
    submarkets: tuple[Submarket, ...]
    sources: tuple[tuple[int, int, str], ...] = eqx.field(static=True)
    # Of the rows of a block's table. A further factor goes by its driver, or else by its number.
    factor_names: tuple[str, ...] = eqx.field(static=True)
    count: int = eqx.field(static=True)
    sobol: bool = eqx.field(static=True)

    @classmethod
    def of(cls, market: Market, scenarios: Scenarios, clock: Clock) -> "Generator":
        world = build_world(market, scenarios, clock)
        external = scenarios.external
        if external is None:
            dates = exposure_dates(scenarios, clock)
            changes = world.changes
            stops = merge(dates, changes[(changes < dates[-1]) & (locate(changes, dates) < 0)])
            longest = _longest_step(world)
            count = scenarios.count
            grid = refine(stops, longest)
            if len(changes) and len(dates) > 1 and clock.valuation_date is not None:
                # A change falls on an exposure date on some days only, and the length must not follow that.
                grid = _halved(grid, len(refine(dates, longest)) + bucket(len(changes), 16))
        else:
            dates = grid = np.array(external.times)
            count = external.count
        assert count is not None
        seed = np.uint32(scenarios.seed) if isinstance(scenarios.seed, int) else scenarios.seed
        parts = _submarkets(world) if external is None else ((), ())
        return cls(
            world,
            grid,  # type: ignore[arg-type]
            locate(dates, grid),
            seed,  # type: ignore[arg-type]
            external,
            *parts,
            _factor_names(world, scenarios),
            count,
            scenarios.sampling == "sobol",
        )

    @property
    def points(self) -> int | None:
        """Of Sobol's, in each replicate."""
        return 1 << (math.ceil(self.count / REPLICATES) - 1).bit_length() if self.sobol else None

    def __call__(self, indices: Int[Array, " scenarios"]) -> Block:
        world = self.world
        if self.external is not None:
            return _given(world, self.grid, self.external, indices)
        points = self.points
        normals, mixing = _normals(
            self.seed, indices, world.correlations, tuple(world.rate_drivers), len(self.grid) - 1, points
        )
        walked = [
            each(lambda part: _walk(part.world, self.grid, normals[:, part.normals]), stacked)
            for stacked in self.submarkets
        ]
        rows = [walked[stack][0][slot][place] for stack, place, slot in self.sources]
        for k, name in enumerate(table_rows(world)):
            model = world.assets[name].model if name in world.assets else None
            if isinstance(model, Merton) and is_traced(model):
                draws = JumpDraws(self.seed, mixing[world.drivers.index((name, 1))], indices)
                foreign = world.under_foreign_measure(name)
                rows[k] = with_single_derivatives(model, foreign, rows[k], self.grid, draws)
        log_numeraire = walked[0][1][0]
        table = namespace(rows).concatenate(rows) if rows else log_numeraire[None][:0]
        return Block(table, log_numeraire, indices, mixing)


def _factor_names(world: World, scenarios: Scenarios) -> tuple[str, ...]:
    names = []
    for name, rows in table_rows(world).items():
        drivers = () if name in world.tenors else getattr(scenarios.models.get(name), "drivers", ())
        labels = drivers if len(drivers) == len(rows) - 1 else range(1, len(rows))
        names += [name, *(f"{name}.{label}" for label in labels)]
    return tuple(names)


def _longest_step(world: World) -> float:
    own = [asset.model for asset in world.assets.values() if not is_built_in(type(asset.model))]
    if any(model._has_own_jumps for model in own):
        return min(world.max_step, _OWN_JUMPS_STEP)
    inexact = world.shifted or not all(model._exact for model in own)
    return min(world.max_step, _OWN_MODEL_STEP if inexact else LONGEST_STEP)


def _halved(grid: Times, size: int) -> Times:
    """The grid with its longest steps halved, until it has `size` times."""
    while len(grid) < size:
        k = int(np.diff(grid).argmax())
        grid = np.insert(grid, k + 1, (grid[k] + grid[k + 1]) / 2)
    return grid


def _submarkets(world: World) -> tuple[tuple[Submarket, ...], tuple[tuple[int, int, str], ...]]:
    """Enough submarkets to hold every name's factors."""
    rows = table_rows(world)
    parts = {}
    owners: dict[str, tuple[str, str]] = {}
    # A pair's submarket holds its currencies, and an equity's may hold a pair.
    for name in [
        *sorted(rows, key=lambda name: (name not in world.assets, name in world.pairs)),
        world.currency,
    ]:
        if name not in owners:
            asset = world.assets.get(name)
            observables = Observables((), name) if asset is None else Observables((name,), asset.currency)
            parts[name], slots = submarket(world, rows, observables)
            owners = {other: (name, slot) for other, slot in slots.items()} | owners
    stacks = alike(parts)
    places = {name: (k, place) for k, (names, _) in enumerate(stacks) for place, name in enumerate(names)}
    return tuple(stacked for _, stacked in stacks), tuple((*places[owners[n][0]], owners[n][1]) for n in rows)


@compiled
def _normals(
    seed: UInt32[Array, ""],
    indices: Int[Array, " scenarios"],
    correlations: Float[Array, "drivers drivers"],
    rate_drivers: tuple[int, ...],
    steps: int,
    points: int | None,
) -> tuple[Float[Array, "steps normals scenarios"], Float[Array, "drivers drivers"]]:
    """Correlated normals, whose leading components are the first `points` of Sobol's if that is given."""
    key = fold(0, seed, Stream.SCENARIOS)
    drivers = len(correlations)
    mixing = mixing_of(correlations, rate_drivers)
    keys = fold(key, Stream.RESIDUAL, np.arange(steps)[:, None], np.arange(len(mixing)))
    normals = normal(fold(keys[..., None], indices))
    if points is not None and drivers:
        modes = _modes(steps, drivers)
        bits = sobol(fold(key, indices % REPLICATES), indices // REPLICATES, modes * drivers, points)
        # Where the modes span every step, the other normals would only cancel.
        rest = normals[:, :drivers] if modes < steps else None
        shaped = with_modes(
            principal_modes(modes, steps, 0, steps), normal(bits).reshape(modes, drivers, -1), rest
        )
        normals = jnp.concatenate([shaped, normals[:, drivers:]], 1)
    return correlate(mixing, normals), mixing[:drivers, :drivers]


def _modes(steps: int, drivers: int) -> int:
    return min(steps, _MODES, max(2048 // max(drivers, 1), 1))


def independent_normals(
    generator: Generator, indices: Int[Array, " scenarios"], drivers: int
) -> Float[Array, "steps drivers scenarios"]:
    """The normals that the market's drivers are made of, and then others, up to `drivers` in all."""
    known = len(generator.world.drivers)
    steps = len(generator.grid) - 1
    return _independent(generator.seed, indices, known, drivers, steps, generator.points)


@compiled
def _independent(
    seed: UInt32[Array, ""], indices: Array, known: int, drivers: int, steps: int, points: int | None
) -> Float[Array, "steps drivers scenarios"]:
    key = fold(0, seed, Stream.SCENARIOS)
    more = drivers - known
    modes = _modes(steps, drivers)
    # The market takes at most two normals for each driver.
    keys = fold(key, Stream.RESIDUAL, np.arange(steps)[:, None], 2 * known + np.arange(more))
    others = normal(fold(keys[..., None], indices))
    if points is not None:
        # They take the dimensions that follow the market's.
        used = _modes(steps, known) * known
        bits = sobol(fold(key, indices % REPLICATES), indices // REPLICATES, used + modes * more, points)
        leading = normal(bits[used:]).reshape(modes, more, -1)
        others = with_modes(principal_modes(modes, steps, 0, steps), leading, others)
    if not known:
        return others
    return jnp.concatenate([_normals(seed, indices, jnp.eye(known), (), steps, points)[0], others], 1)


@compiled
def _walk(
    world: World, grid: Float[Array, " grid"], normals: Float[Array, "steps normals scenarios"]
) -> tuple[dict[str, Float[Array, "factors grid scenarios"]], Float[Array, "grid scenarios"]]:
    """Each name's factors, and the log of the bank account."""
    count = normals.shape[-1]

    def advance(
        carry: tuple[Factors, Array], step: tuple[Scalar, Scalar, Array]
    ) -> tuple[tuple[Factors, Array], ...]:
        factors, log_numeraire = carry
        start, end, draws = step
        move = jax.vmap(world.step, (0, None, None, 0), axis_size=count)
        factors, growth = unless_skipped(end > start, move, factors, start, end, tuple(draws))
        return ((factors, log_numeraire + growth),) * 2

    first = jax.tree.map(lambda x: jnp.full(count, x), (world.initial(), 0.0))
    _, later = jax.lax.scan(jax.checkpoint(advance, prevent_cse=False), first, (grid[:-1], grid[1:], normals))
    factors, log_numeraire = jax.tree.map(lambda a, rest: jnp.concatenate([a[None], rest]), first, later)
    return {name: jnp.stack(own) for name, own in factors.items()}, log_numeraire


@compiled
def _given(
    world: World, grid: Float[Array, " grid"], external: ExternalScenarios, indices: Int[Array, " scenarios"]
) -> Block:
    """External scenarios. Spots follow today's in proportion, so that they have a delta."""
    columns = indices % external.count
    shape = (len(grid), len(indices))
    factors: Factors = {
        name: tuple(jnp.moveaxis(table[:, columns], -1, 0)) for name, table in external.zero_rates.items()
    }
    for name, asset in world.assets.items():
        given = external.spots.get(name)
        growth = (
            jnp.exp(world.log_growth(name, grid))[:, None]
            if given is None
            else given[:, columns] / given[0, columns]
        )
        spots = asset.spot * growth
        if given is not None and asset.escrow is not None:
            prices = (asset.spot + asset.escrow.at(0.0)) * growth
            spots = jnp.maximum(prices - asset.escrow.at(grid)[:, None], 1e-9 * prices)
        factors[name] = tuple(jnp.broadcast_to(x, shape) for x in (spots, *asset.model.initial_factors()))
    if external.numeraire is not None:
        log_numeraire = jnp.log(external.numeraire[:, columns])
    else:

        def interest(factors: Factors, start: Scalar, end: Scalar) -> Array:
            return -world.curve(world.currency, factors, start).log_discount(end)

        earned = jax.vmap(jax.vmap(interest, (0, None, None)))(factors, grid, jnp.append(grid[1:], grid[-1]))
        log_numeraire = jnp.cumsum(earned, 0) - earned
    table = jnp.stack([factor for name in table_rows(world) for factor in factors[name]])
    return Block(table, log_numeraire, indices, mixing_of(world.correlations, ()))


def exposure_dates(scenarios: Scenarios, clock: Clock) -> Times:
    """From today, which is all that there is without any."""
    if scenarios.dates is None:
        return np.zeros(1)
    try:
        dates = clock.times(scenarios.dates)
    except ValueError as error:
        raise JobError(f"scenarios.dates: {error}") from None
    if dates[0] < 0 or dates[-1] <= 0:
        raise JobError("scenarios.dates: none may come before the valuation date, and one must come after it")
    if len(dates) > _limits.EXPOSURE_DATES:
        raise JobError(
            f"scenarios.dates: there may be at most {_limits.EXPOSURE_DATES:,}, not {len(dates):,}"
        )
    return merge(0, dates)
