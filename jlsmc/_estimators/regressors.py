"""What a value is regressed on: the trade's hint or its raw state, and whatever else moves in the market."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._arrays import Module, Scalar
from .._market.observation import Observation
from .._time import MINUTE
from .priced_trade import PricedTrade, Start, State

# A curve enters by its bonds at these shares of the remaining life, one for each of its factors.
_HORIZONS = (1.0, 0.3, 0.6)


class Inputs(Module):
    """The value is `scale` times a function of `values`: the main one, the `linear` ones and the rest.

    `floor` is minus infinity if the trade has none.
    """

    values: tuple[Float[Array, ""], ...]
    scale: Float[Array, ""]
    levels: Float[Array, "levels 2"]
    floor: Scalar
    linear: int = eqx.field(static=True)
    hinted: bool = eqx.field(static=True)

    @property
    def matrix(self) -> Float[Array, "points regressors"]:
        return jnp.stack(self.values, -1)


def _rates(priced: PricedTrade, market: Observation) -> list[Scalar]:
    world = priced.world
    events = priced.events
    curves = {priced.observables.currency: market._curve}
    for name, quote in zip(priced.observables.underlyings, market._quotes, strict=True):
        asset = world.underlying(name)
        curves.setdefault(asset.currency, quote.funding)
        if asset.foreign is not None:
            curves.setdefault(asset.foreign, quote.carry)
    if not any(map(world.dimension, curves)):
        return []
    end = events.payments.max() if events._coupons is None else events._coupons.ends.max()
    life = jnp.maximum(end - market.time, 1 / 365)
    return [
        -curve.log_discount(market.time + share * life) / (share * life)
        for name, curve in curves.items()
        for share in _HORIZONS[: world.dimension(name)]
    ]


def _volatilities(priced: PricedTrade, market: Observation, spots_shown: bool) -> PyTree[Scalar]:
    if not priced.pricing._volatility_moves(priced.world, priced.observables):
        return []
    return priced.traits.regressor_rules.of_volatilities(market, spots_shown)


def _floats(values: PyTree[Scalar]) -> tuple[Array, ...]:
    return tuple(
        jnp.asarray(x, float)
        for leaf in jax.tree.leaves(values)
        for x in (jnp.ravel(leaf) if jnp.ndim(leaf) else [leaf])
    ) or (jnp.zeros(()),)


def inputs(
    priced: PricedTrade, state: State, market: Observation, chosen: tuple[str, ...] | None = None
) -> Inputs:
    """One path's regressors. `chosen` names them, for `plain`, and ignores the trade's hint."""
    hinted = priced.traits.hinted and chosen is None
    spots = list(market.spots.values())
    rates = _rates(priced, market)
    if hinted:
        hint = priced.trade.regressors(state, priced.events, market)
        assert hint is not None
        volatilities = _volatilities(priced, market, len(spots) == 1 and hint.main is spots[0])
        return Inputs(
            _floats([hint.main, hint.linear, hint.others, volatilities, rates]),
            jnp.asarray(hint.scale, float),
            jnp.array(hint.levels, float).reshape(-1, 2),
            jnp.asarray(-jnp.inf if hint.floor is None else hint.floor, float),
            len(hint.linear),
            True,
        )
    volatilities = _volatilities(priced, market, True)
    if chosen is None:
        values = [spots, volatilities, rates, state] if spots else [rates, volatilities, state]
        if len(spots) > 1 and priced.traits.exercisable:
            life = priced.events.times[-1] - market.time
            values = [priced.traits.regressor_rules.of_exercise(priced.exercise, state, market, life), values]
    else:
        payments = priced.events.payments
        following = jnp.min(jnp.where(payments > market.time + MINUTE, payments, payments.max()))
        period = jnp.maximum(following - market.time, 1 / 365)
        level = spots or [market.rate(market.time + period, period)]
        parts = {"spot": level, "rate": level, "state": state, "rates": rates, "volatility": volatilities}
        values = [parts[name] for name in chosen]
    return Inputs(_floats(values), jnp.ones(()), jnp.zeros((0, 2)), jnp.asarray(-jnp.inf, float), 0, False)


def scenario_inputs(
    priced: PricedTrade, starts: Start, time: Scalar, count: int, chosen: tuple[str, ...] | None = None
) -> Inputs:
    """`inputs` on each of `count` scenarios."""
    return jax.vmap(
        lambda factors, state: inputs(priced, state, priced.view(factors, time), chosen), axis_size=count
    )(*starts)


def linear_parts(priced: PricedTrade, start: Start, time: Scalar) -> list[bool]:
    """Which leaves of the state are themselves linear regressors, and so may take any value."""
    factors, state = start
    hint = priced.trade.regressors(state, priced.events, priced.view(factors, time))
    return [hint is not None and any(leaf is x for x in hint.linear) for leaf in jax.tree.leaves(state)]
