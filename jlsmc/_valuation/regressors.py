"""What a value is regressed on: the trade's hint or its raw state, and whatever else moves in the market."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Scalar
from .._market.observation import Observation
from .._time import MINUTE
from .position import Position, Setting

# A curve enters by its bonds at these shares of the remaining life, one for each of its factors.
_HORIZONS = (1.0, 0.3, 0.6)


class Inputs(eqx.Module):
    """The value is `scale` times a function of `values`: the main one, the linear ones and the rest."""

    values: tuple[Scalar, ...]
    scale: Scalar
    levels: Float[Array, "levels 2"]
    floor: Scalar
    linear: int = eqx.field(static=True)
    hinted: bool = eqx.field(static=True)
    # The trade's own state enters only through the main and the linear regressors.
    simple: bool = eqx.field(static=True)

    @property
    def matrix(self) -> Float[Array, "points regressors"]:
        return jnp.stack(self.values, -1)


def _rates(setting: Setting, position: Position, market: Observation) -> list[Scalar]:
    world, events, curves = setting.world, position.events, {setting.needs.currency: market._curve}
    for name, quote in zip(setting.needs.underlyings, market._quotes, strict=True):
        asset = world.underlying(name)
        curves.setdefault(asset.currency, quote.funding)
        if asset.foreign is not None:
            curves.setdefault(asset.foreign, quote.carry)
    end = events.payments.max() if events._coupons is None else events._coupons.ends.max()
    life = jnp.maximum(end - market.time, 1 / 365)
    return [
        -curve.log_discount(market.time + share * life) / (share * life)
        for name, curve in curves.items()
        for share in _HORIZONS[: world.dimension(name)]
    ]


def _volatilities(setting: Setting, market: Observation) -> list[Scalar]:
    moves = setting.pricing._volatility_moves(setting.world, setting.needs)
    return [*(quote.volatility for quote in market._quotes), *market._hidden] if moves else []


def _floats(values: Any) -> tuple[Scalar, ...]:
    return tuple(
        jnp.asarray(x, float)
        for leaf in jax.tree.leaves(values)
        for x in (jnp.ravel(leaf) if jnp.ndim(leaf) else [leaf])
    ) or (jnp.zeros(()),)


def inputs(
    setting: Setting,
    position: Position,
    state: Any,
    market: Observation,
    chosen: tuple[str, ...] | None = None,
) -> Inputs:
    """One path's regressors. `chosen` names them, for `plain`, and ignores the trade's hint."""
    rates, volatilities = _rates(setting, position, market), _volatilities(setting, market)
    spots, nothing = list(market.spots.values()), jnp.zeros((0, 2))
    if chosen is not None:
        payments = position.events.payments
        period = jnp.maximum(
            jnp.min(jnp.where(payments > market.time + MINUTE, payments, payments.max())) - market.time,
            1 / 365,
        )
        level = spots or [market.rate(market.time + period, period)]
        parts = {"spot": level, "rate": level, "state": state, "rates": rates, "volatility": volatilities}
        return Inputs(_floats([parts[name] for name in chosen]), 1.0, nothing, None, 0, False, False)
    hint = position.trade.regressors(state, position.events, market)
    if hint is None:
        leading, trailing = (spots, rates) if spots else (rates, [])
        return Inputs(
            _floats([leading, volatilities, trailing, state]),
            1.0,
            nothing,
            None,
            0,
            False,
            not jax.tree.leaves(state),
        )
    values = _floats([hint.main, hint.linear, hint.others, volatilities, rates])
    levels = jnp.array(hint.levels, float).reshape(-1, 2)
    return Inputs(
        values, jnp.asarray(hint.scale, float), levels, hint.floor, len(hint.linear), True, not hint.others
    )


def scenario_inputs(
    setting: Setting,
    position: Position,
    starts: tuple[Any, Any],
    time: Scalar,
    count: int,
    chosen: tuple[str, ...] | None = None,
) -> Inputs:
    """`inputs` on each of `count` scenarios, from their factors and their trade's states."""
    return jax.vmap(
        lambda factors, state: inputs(setting, position, state, setting.view(factors, time), chosen),
        axis_size=count,
    )(*starts)
