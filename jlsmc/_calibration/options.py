"""A spot's volatility from at-the-money-forward options, net of the rates'.

The forward to T is the spot times the foreign bond over the domestic one. With s the spot's volatility, and b
the bonds' loadings on the rates' drivers, a quoted volatility v asks for

    v^2 T = integral of (s^2 + 2 s rho.b + b.R b) du        from 0 to T,

where rho correlates those drivers with the spot and R with each other. Each piece of s solves a quadratic.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import Scalar, safe_divide, safe_sqrt, take
from .._errors import JobError
from .._execution.programs import compiled
from .._market.option_quotes import OptionVolatilities, expiries_of, strikes_of
from .._market.quotes import Calibration
from .._models.gaussian import GaussianRates, decay, quadrature
from .._models.world import World
from .._spec import replace
from .._time import Clock, Times
from .implied import at_strikes, smile_places
from .option_points import Moved, option_points
from .solve import Pieces, Vector, by_time, first_unmet, padded, picked, solved


class Rates(NamedTuple):
    """The models that move a spot's forward. `correlations` has the spot's driver first, and then theirs."""

    models: tuple[GaussianRates, ...]
    sides: Float[Array, " models"]
    correlations: Float[Array, "drivers drivers"]

    @classmethod
    def deterministic(cls) -> "Rates":
        return cls((), np.zeros(0), np.eye(1))  # type: ignore[arg-type]

    @classmethod
    def of(cls, world: World, name: str, key: str = "options", driver: int = 0) -> "Rates":
        """`key` is that of the quotes, for a refusal. `driver` counts from the spot's own."""
        asset = world.assets[name]
        sides = {c: side for c, side in ((asset.currency, 1.0), (asset.foreign, -1.0)) if c in world.rates}
        if others := [currency for currency in sides if currency not in world.gaussian]:
            raise JobError(
                f"{key}: a calibration needs Hull-White rates or none, unlike those of {others[0]}"
            )
        kept = np.array(
            [world.drivers_of(name)[driver], *(k for c in sides for k in world.drivers_of(str(c)))]
        )
        models = tuple(replace(world.gaussian[str(currency)], risk_premium=None) for currency in sides)
        return cls(models, np.array(list(sides.values())), world.correlations[kept[:, None], kept])  # type: ignore[arg-type]

    def integrals(
        self, expiries: Vector
    ) -> tuple[Float[Array, " nodes"], Float[Array, "quotes nodes"], Vector]:
        """Times, with weights that integrate a function against 2 rho.b; and the integral of b.R b."""
        changes = [model.term.starts for model in self.models if model.term is not None]
        edges = jnp.sort(jnp.clip(jnp.concatenate([jnp.zeros(1), expiries, *changes]), 0, expiries.max()))
        nodes, masses = quadrature(jnp.diff(edges))
        times = (edges[:-1, None] + nodes).ravel()
        weights = jnp.outer(jnp.diff(edges), masses).ravel()
        left = jnp.maximum(expiries[:, None] - times, 0)[..., None]
        loadings = jnp.concatenate(
            [
                left[..., :0],
                *(
                    side
                    * model.at(edges[:-1, None] + 0 * nodes).volatilities.reshape(-1, model.size)
                    * decay(model.speeds, left)
                    for side, model in zip(self.sides, self.models, strict=True)
                ),
            ],
            -1,
        )
        squares = jnp.sum(loadings[..., None] * self.correlations[1:, 1:] * loadings[..., None, :], (-2, -1))
        return (
            times,
            2 * weights * jnp.sum(loadings * self.correlations[0, 1:], -1),
            jnp.sum(weights * squares, 1),
        )


@compiled
def net_volatilities(
    rates: Rates, expiries: Vector, years: Vector, quotes: Vector, real: Bool[Array, " quotes"]
) -> tuple[Vector, Vector]:
    """The volatility up to each expiry, NaN from the first that does not exist, and the quotes given back."""
    times, weights, own = rates.integrals(expiries)
    starts = jnp.append(0, expiries[:-1])
    within = (starts[:, None] < times) & (times <= expiries[:, None])
    crosses = jnp.sum(weights[:, None] * within, -1)
    lengths = jnp.tril(jnp.tile(expiries - starts, (len(own), 1)))

    def variances(values: Vector) -> Vector:
        return own + jnp.sum(values * (lengths * values + crosses), 1)

    def solve(values: Vector, k: Scalar) -> tuple[Vector, Array]:
        length = lengths[k, k]
        half = crosses[k, k] / 2
        square = half**2 + length * (quotes[k] ** 2 * years[k] - variances(values)[k])
        value = safe_divide(safe_sqrt(square) - half, length)
        return values.at[k].set(value), real[k] & ((square < 0) | (value < 0))

    values, unmet = jax.lax.scan(solve, jnp.zeros(len(own)), jnp.arange(len(own)))
    return jnp.where(jnp.cumsum(unmet) > 0, jnp.nan, values), safe_sqrt(variances(values) / years)


def option_expiries(clock: Clock, labels: tuple[str, ...]) -> tuple[Times, Times]:
    try:
        return expiries_of(clock, labels)
    except JobError as error:
        raise error._under("options") from None


@compiled
def _on_smiles(moved: Moved, places: Int[Array, "expiries strikes"], strike: Scalar | None) -> Vector:
    """Each expiry's volatility at a strike, or else at its forward."""
    strikes, volatilities, forwards, cash, _ = take(moved, places)
    return jax.vmap(at_strikes)(
        strikes, volatilities, forwards[:, 0] if strike is None else strike - cash[:, 0]
    )


def net_of_rates(
    clock: Clock,
    world: World,
    name: str,
    given: OptionVolatilities,
    rates: Rates,
    strike: Scalar | None = None,
) -> tuple[Calibration, Pieces]:
    """Where an expiry has several quotes, it takes their volatility at `strike`, or else at the forward."""
    tenors = given.tenors
    expiries, years = option_expiries(clock, tenors)
    labels = [label.partition("@")[0] for label in tenors]
    firsts = np.array([labels.index(label) for label in dict.fromkeys(labels)])
    firsts = firsts[by_time(expiries[firsts], [f"options.{labels[k]}" for k in firsts], "expires")]
    rows = expiries[firsts].searchsorted(expiries)
    has_smiles = len(firsts) < len(tenors)
    points = option_points(world, name, given, (expiries, years), strikes_of(tenors), has_smiles)
    places, real = padded(firsts)
    if has_smiles:
        quotes = solved(_on_smiles, points.moved, smile_places(rows), strike)
    else:
        quotes = picked(points.volatilities, places)
    values, model = solved(net_volatilities, rates, expiries[places], years[places], quotes, real)
    if (k := first_unmet(values, np.arange(len(firsts)))) is not None:
        raise JobError(
            f"options.{labels[firsts[k]]}: no volatility meets {quotes[k]:.4%}, since the earlier "
            "expiries and the rates give more variance already; check it, the rates' volatilities and "
            "their correlations"
        )
    own, model = picked((values, model), rows)
    table = Calibration(tenors, expiries, given.options, points.as_quoted(model), {"volatility": own})  # type: ignore[arg-type]
    return table, Pieces.of(expiries[places], values, len(firsts))
