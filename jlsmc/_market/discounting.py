"""Today's curves, and those that discount under collateral in one currency.

A pair's basis B is what its forward points and basis swaps add to the log of its forwards:

    forward = spot x exp(B) x (the first currency's own bond) / (the second's).

Under collateral in the currency k, a currency c is discounted on its own curve times exp(the sum of B along
the chain of pairs from c to k). Every FX forward is then the market's, whatever k is.
"""

import numpy as np
from jaxtyping import Array, Float

from .._arrays import Scalar, is_traced, namespace
from .._errors import JobError
from .._time import Clock, Times
from .curves import DiscountCurve, FlatCurve, PillarCurve, product
from .fx import Chain, shortest_chain
from .market import Curve, Market
from .volatility import pillars


def todays_curve(clock: Clock, path: str, curve: Curve | Scalar | str) -> DiscountCurve:
    """Of a market whose quotes have been solved."""
    if not isinstance(curve, Curve):
        return FlatCurve(curve)  # type: ignore[arg-type]
    try:
        return PillarCurve.padded(*zero_rates(clock, curve))
    except JobError as error:
        raise error._under(path) from None


def zero_rates(clock: Clock, curve: Curve) -> tuple[Times, Float[Array, " pillars"]]:
    """A curve's times after today, and its zero rates at them."""
    if (factors := curve.discount_factors) is None:
        assert curve.zero_rates is not None
        times = pillars(clock, curve.times, curve.zero_rates, "zero_rates")
        if curve.day_count in (None, clock.day_count):
            return times, curve.zero_rates
        years = Clock(clock.valuation_date, curve.day_count).times(curve.times)
        return times, curve.zero_rates * (years / times)
    times = pillars(clock, curve.times, factors, "discount_factors", today=True)
    if times[0] == 0:
        if not is_traced(factors) and abs(factors[0] - 1) > 1e-9:
            raise JobError(f"discount_factors: today's must be 1, not {factors[0]:.10g}")
        times = times[1:]
        factors = factors[1:]
    return times, -namespace(factors).log(factors) / times


def has_basis(market: Market) -> bool:
    """Once a pair's quotes are solved, its `basis` is a curve whose log discount factors are B."""
    return any(isinstance(pair.basis, Curve) for pair in market.fx.values())


def chain_to_collateral(market: Market, currency: str, collateral: str) -> Chain:
    """Where no pairs join a currency to the collateral's, the chain ends at the first that they reach."""
    pairs = {name: sides for name in market.fx if (sides := market._pair(name))}
    chains = (shortest_chain(pairs, currency, target) for target in (collateral, *sorted(market.curves)))
    return next(chain for chain in chains if chain is not None)


def with_basis(
    curve: DiscountCurve, market: Market, clock: Clock, currency: str, collateral: str
) -> DiscountCurve:
    """`curve`, times what takes the currency's own curve to the one that discounts it."""
    factors = []
    for name, power in chain_to_collateral(market, currency, collateral):
        basis: object = market.fx[name].basis
        if isinstance(basis, Curve):
            factors.append((PillarCurve(*zero_rates(clock, basis)), power))  # type: ignore[arg-type]
    return product([(curve, 1), *factors]) if factors else curve


def no_basis() -> PillarCurve:
    return PillarCurve.padded(np.ones(1), np.zeros(1))  # type: ignore[arg-type]
