"""A local volatility's table from its quotes, each of which it must meet within a bid-ask spread."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import Scalar, is_traced, namespace
from .._errors import JobError
from .._execution.batches import bucket
from .._execution.programs import compiled
from .._market.curves import DiscountCurve
from .._market.option_quotes import Surface, strikes_of
from .._market.quotes import Calibration
from .._market.volatility import Piecewise
from .._models.local import LocalTable, LocalVolatility, short_steps
from .._models.world import World
from .._time import Clock, Times
from .dupire import STEPS, Factors, factors_of, step_times
from .option_points import option_points
from .options import Rates
from .smiles import LocalFit, Smiles, local_fit
from .solve import Vector, picked, solved

# The last smile is quoted again at these multiples of its expiry, at as many standard deviations.
_BEYOND = (2.0, 4.0)
# A quote may be missed by one volatility point, but by no less and no more than these shares of itself.
_SPREAD, _LEAST_SHARE, _GREATEST_SHARE = 0.01, 0.05, 0.1
# It may also be missed by this share of the forward in price, which is what counts far from the forward.
_TICK = 2e-5
# Noise averages out, so an expiry's misses may lean to one side by only this share of what each is allowed.
_LEAN = 0.3


def local_from(
    clock: Clock, world: World, name: str, model: LocalVolatility, rates: Rates
) -> tuple[LocalTable, Calibration]:
    """For the underlying `name`. Under a transformation, a table that misses its quotes is NaN."""
    written = model._surface(clock)
    as_given = np.argsort(written.places)
    rows = written.rows[as_given]
    strikes = np.asarray(written.strikes)[as_given] if model.tenors is None else strikes_of(model.tenors)
    options = option_points(world, name, model, (written.expiries[rows], written.years[rows]), strikes)
    ordered = picked((options.strikes, options.volatilities), written.places)
    surface = written._replace(strikes=ordered[0], implied=ordered[1])
    count = len(surface.expiries) + len(_BEYOND)
    expiries = _extended(surface.expiries)
    times = step_times(expiries)
    edges = np.concatenate([[0], times[:, 1:].ravel()])
    spot = world.spot(name, {leg: (asset.spot,) for leg, asset in world.assets.items()})
    log_forwards = solved(_log_forwards, spot, world.growth(name), edges)
    moneyness = namespace(ordered).log(surface.strikes) - log_forwards[STEPS::STEPS][surface.rows]
    # A quote gives a total variance, whatever the day count of model time.
    per_model_year = np.sqrt(surface.years / surface.expiries)[surface.rows]
    smiles, places = _smiles(surface._replace(implied=surface.implied * per_model_year), moneyness, expiries)
    span = np.sqrt(surface.expiries[0] * surface.expiries[-1])
    factors = solved(factors_of, rates, times) if rates.models else None
    fit, misses, leans = solved(_checked_fit, smiles, times, span, factors, np.int32(len(surface.expiries)))

    labels = [clock._label(expiry) for expiry in surface.expiries]
    points = zip(written.rows, written.strikes, strict=True)
    tenors = model.tenors or tuple(f"{labels[row]}@{strike:.10g}" for row, strike in points)
    quoted = fit.implied[surface.rows, places] / per_model_year
    if not is_traced(fit):
        _refuse_unmet(surface, labels, quoted, misses[surface.rows, places], leans, rates)

    volatilities = fit.volatilities[:count].reshape(-1, fit.volatilities.shape[-1])
    edges = edges[: count * STEPS + 1]
    log_forwards = log_forwards[: count * STEPS + 1]
    table = LocalTable(
        drift=model.drift,
        volatilities=Piecewise.of(edges[:: count * STEPS // len(volatilities)][1:-1], volatilities.T),
        width=fit.width,
        log_spot=log_forwards[0],
        growth=Piecewise.of(edges[1:-1], namespace(log_forwards).diff(log_forwards) / np.diff(edges)),
        stops=short_steps(surface.expiries),
    )
    repriced = options.as_quoted(picked(quoted, as_given))
    return table, Calibration(tenors, surface.expiries[rows], model.implied.ravel(), repriced, {})


def _extended(expiries: Times) -> Times:
    """With those beyond the last, and then padding, so that surfaces of about one size share a program."""
    count = len(expiries) + len(_BEYOND)
    padding = _BEYOND[-1] * 1.001 ** np.arange(1, 1 + bucket(count, 8) - count)
    return np.concatenate([expiries, expiries[-1] * np.append(_BEYOND, padding)])


@compiled
def _log_forwards(
    spot: Scalar, growth: DiscountCurve, times: Float[Array, " times"]
) -> Float[Array, " times"]:
    return jnp.log(spot) - growth.log_discount(times)


def _smiles(
    surface: Surface, moneyness: Vector, expiries: Times
) -> tuple[Smiles, Int[np.ndarray, " quotes"]]:
    """The quotes by expiry, and each one's place among its expiry's."""
    counts = np.bincount(surface.rows)
    firsts = np.cumsum(counts) - counts
    rows, slots = np.arange(len(expiries)), np.arange(bucket(counts.max(), 16, 4))
    source = np.minimum(rows, len(counts) - 1)
    quotes = firsts[source, None] + np.minimum(slots, counts[source, None] - 1)
    real = (slots < counts[source, None]) & (rows[:, None] < len(counts) + len(_BEYOND))
    stretch = np.sqrt(expiries / expiries[source])[:, None]
    smiles = Smiles(expiries, moneyness[quotes] * stretch, surface.implied[quotes], real)  # type: ignore[arg-type]
    return smiles, np.arange(len(surface.rows)) - firsts[surface.rows]


@compiled
def _checked_fit(
    smiles: Smiles,
    times: Float[Array, "expiries steps+1"],
    span: Scalar,
    factors: Factors | None,
    quoted: Scalar,
) -> tuple[LocalFit, Float[Array, "expiries quotes"], Float[Array, " expiries"]]:
    """The fit; and each quote's miss and each expiry's mean miss, as shares of what is allowed. Only the
    first `quoted` expiries are the market's."""
    fit = local_fit(smiles, times, span, factors)
    roots = jnp.sqrt(smiles.expiries)[:, None]
    deviations = jnp.maximum(smiles.implied, fit.implied) * roots
    vegas = roots * jnp.exp(-((smiles.moneyness / deviations - deviations / 2) ** 2) / 2) / np.sqrt(2 * np.pi)
    spreads = jnp.clip(_SPREAD, _LEAST_SHARE * smiles.implied, _GREATEST_SHARE * smiles.implied)
    counted = smiles.real & (jnp.arange(len(times))[:, None] < quoted)
    misses = jnp.where(counted, (fit.implied - smiles.implied) * vegas / (spreads * vegas + _TICK), 0)
    leans = jnp.sum(smiles.weights**2 * misses, 1) / _LEAN
    met = (jnp.abs(misses) <= 1).all() & (jnp.abs(leans) <= 1).all()
    # Every volatility is read by way of the width.
    return fit._replace(width=jnp.where(met, fit.width, jnp.nan)), misses, leans


def _refuse_unmet(
    surface: Surface,
    labels: list[str],
    quoted: Vector,
    misses: Vector,
    leans: Float[Array, " expiries"],
    rates: Rates,
) -> None:
    """Names the worst quote of the first expiry that fails, since the later ones inherit its misses."""
    for row, label in enumerate(labels):
        own = np.flatnonzero(surface.rows == row)
        unmet = own[~(np.abs(misses[own]) <= 1)]
        if len(unmet):
            worst = unmet[np.argmax(np.abs(quoted - surface.implied)[unmet])]
            others = ""
        elif abs(leans[row]) > 1:
            worst = own[np.argmax(np.abs(misses[own]))]
            others = ", and misses its neighbours on the same side"
        else:
            continue
        of_rates = ", and that the rates' volatilities alone do not give more variance" * bool(rates.models)
        raise JobError(
            f"implied: {surface.implied[worst]:.2%} at the expiry {label} and the strike "
            f"{surface.strikes[worst]:g} cannot be met: the nearest smooth surface with no arbitrage gives "
            f"{quoted[worst]:.2%}{others}; check that no butterfly, call spread or calendar spread near it "
            f"has a negative price{of_rates}"
        )
