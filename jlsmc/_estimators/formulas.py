"""Closed forms that need more of the model than a trade's `closed_form` sees. Each values many scenarios."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Scalar, normal_cdf, safe_divide, safe_sqrt, take
from .._market.observation import Observation
from .._models.bond_option import option_on_bonds
from .._models.heston_formula import heston_calls
from .._models.substitutes import RateSubstitute
from .._models.world import Factors
from .._regression.solve import frozen
from .._time import MINUTE
from .._trades.base import sign
from .._trades.hints import black
from .priced_trade import PricedTrade, Start, State

_NODES, _MASSES = np.polynomial.legendre.leggauss(8)


def heston_european(
    priced: PricedTrade, starts: Start, time: Scalar, count: int
) -> Float[Array, " scenarios"]:
    trade = priced.trade
    expiry = priced.events.times.max()
    (asset,) = priced.start(take(starts[0], 0), time)[0].world.assets.values()  # type: ignore[attr-defined]

    def on_scenario(factors: Factors) -> tuple[Array, Array, Array]:
        dynamics, state = priced.start(factors, time)
        market = dynamics.first_view(state, time)
        ((_, variance),) = state.values()
        return market.discount(expiry), jnp.asarray(market.forward(expiry)), variance

    discounts, forwards, variances = jax.vmap(on_scenario, axis_size=count)(starts[0])
    strike = trade.strike  # type: ignore[attr-defined]
    if asset.escrow is None:
        calls = heston_calls(asset.model, forwards, variances, strike, expiry - time)
    else:
        cash = asset.escrow.at(expiry)
        rest = jnp.maximum(strike - cash, 1e-6 * asset.spot)
        calls = (
            heston_calls(asset.model, forwards - cash, variances, rest, expiry - time) + rest + cash - strike
        )
    return discounts * (calls - (sign(trade.option) < 0) * (forwards - strike))  # type: ignore[attr-defined]


def _tail(exponent: Scalar, distance: Scalar) -> Array:
    """exp(exponent) N(-distance), whose factors overflow and underflow together at a low volatility."""
    far = distance > 6
    safe = jnp.maximum(distance, 6)
    mills = (1 - (1 - (3 - 15 / safe**2) / safe**2) / safe**2) / (safe * np.sqrt(2 * np.pi))
    return jnp.exp(exponent - jnp.where(far, distance**2 / 2, 0)) * jnp.where(
        far, mills, normal_cdf(-distance)
    )


def continuous_barrier(
    priced: PricedTrade, starts: Start, time: Scalar, count: int
) -> Float[Array, " scenarios"]:
    """By the reflection principle, at a constant rate, yield and volatility (Reiner and Rubinstein, 1991)."""
    trade = priced.trade
    expiry = priced.events.times.max()
    side = trade._side  # type: ignore[attr-defined]
    option = sign(trade.option)  # type: ignore[attr-defined]
    strike, barrier, rebate = trade.strike, trade.barrier, trade.rebate  # type: ignore[attr-defined]

    def on_scenario(factors: Factors, state: State) -> Array:
        market = priced.view(factors, time)
        forward = market.forward(expiry)
        discount = market.discount(expiry)
        variance = jnp.maximum(market.volatility**2 * (expiry - time), 1e-10)
        # In x = side x log(spot / today's), the barrier is above, at `level`, and `drift` is x's mean.
        level = jnp.maximum(side * jnp.log(barrier / market.spot), 0)
        drift = side * (jnp.log(forward / market.spot) - variance / 2)
        kink = jnp.maximum(strike, 1e-12 * forward)
        edge = jnp.minimum(side * jnp.log(kink / market.spot), level)

        def untouched(end: Scalar, drift: Scalar, share: Scalar = 1.0) -> Array:
            """The chance of no touch, with x below `end`, after a share of the life."""
            deviation = jnp.sqrt(variance * share)
            mirrored = _tail(2 * drift * level / variance, (2 * level + drift * share - end) / deviation)
            return normal_cdf((end - drift * share) / deviation) - mirrored

        def in_the_money(drift: Scalar) -> Array:
            short = untouched(edge, drift)
            return jnp.where(option * side > 0, untouched(level, drift) - short, short)

        out = (
            discount
            * option
            * (forward * in_the_money(drift + side * variance) - strike * in_the_money(drift))
        )
        survives = untouched(level, drift)
        roots = (_NODES + 1) / 2
        # By parts, a rebate at the touch is one at expiry, plus the interest on it from the touch.
        hit = (1 - untouched(level, drift, root**2) for root in roots)
        interest = sum(
            m * root * discount ** (root**2) * x for m, root, x in zip(_MASSES, roots, hit, strict=True)
        )
        if_out = out + rebate * (discount * (1 - survives) - jnp.log(discount) * interest)
        if not trade._remembers:  # type: ignore[attr-defined]
            return if_out
        european = discount * black(option, forward, strike, variance)
        if_in = european + (1 - state) * (rebate * discount * survives - out)
        return jnp.where(trade._knocks_in, if_in, if_out)  # type: ignore[attr-defined]

    return jax.vmap(on_scenario, axis_size=count)(*starts)


def european_swaption(
    priced: PricedTrade, starts: Start, time: Scalar, count: int
) -> Float[Array, " scenarios"]:
    """Under one Gaussian factor: Jamshidian's options on each bond, struck where the swap is worth 0."""
    coupons = priced.events._coupons
    expiry = priced.events.times.max()
    currency = priced.observables.currency
    assert coupons is not None
    entered = coupons.fixes >= expiry - MINUTE
    amounts = jnp.concatenate([entered * x for x in coupons.amounts()])
    maturities = jnp.maximum(jnp.concatenate([coupons.ends, coupons.starts]), expiry)
    dynamics, _ = priced.start(take(starts[0], 0), time)
    if isinstance(priced.pricing, RateSubstitute):
        # The model is fitted anew to each scenario's curve, so each has its own root.
        deviations = safe_sqrt(dynamics.period_law(time, expiry, maturities)[1] + 1e-20)  # type: ignore[attr-defined]

        def refitted(factors: Factors) -> Array:
            return option_on_bonds(amounts * priced.view(factors, time).discount(maturities), deviations)

        return jax.vmap(refitted, axis_size=count)(starts[0])

    def at_expiry(factor: Scalar) -> Observation:
        return dynamics.observe({currency: (factor,)}, expiry)

    def ahead(state: Factors, normal: Scalar) -> Array:
        return dynamics.step(state, time, expiry, expiry, (normal,))[0][currency][0]

    zero = jnp.zeros(())
    logs, slopes = jax.jvp(lambda x: at_expiry(x)._curve.log_discount(maturities), (zero,), (zero + 1,))
    deviation = (
        safe_sqrt((ahead({currency: (zero,)}, zero + 1) - ahead({currency: (zero,)}, zero)) ** 2) + 1e-9
    )
    worth, falls = frozen((amounts * jnp.exp(logs), slopes))
    side = jnp.where(jnp.sum(worth * falls) >= 0, 1, -1)

    def halve(root: Array, width: Array) -> tuple[Array, None]:
        return root - side * width * jnp.sign(jnp.sum(worth * jnp.exp(falls * root))), None

    root = jax.lax.scan(halve, zero, jnp.asarray(0.5 ** np.arange(1, 31), float))[0]
    # One Newton step gives the root its derivative. The swap is worth 0 there, so only a gamma needs it.
    parts = amounts * jnp.exp(logs + slopes * root)
    root -= safe_divide(parts.sum() - frozen(parts.sum()), frozen(jnp.sum(parts * slopes)))

    def on_scenario(factors: Factors) -> Array:
        bonds = priced.view(factors, time).discount(maturities)
        score = (ahead(factors, zero) - root) / deviation
        return jnp.sum(amounts * bonds * normal_cdf(side * (score + slopes * deviation)))

    return jax.vmap(on_scenario, axis_size=count)(starts[0])
