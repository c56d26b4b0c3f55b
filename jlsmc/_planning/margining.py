"""Netting sets' margin terms in model time, and where the totals hold their risks. This runs on the host."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Array, Int

from .._arrays import Scalar, is_traced, namespace
from .._errors import JobError
from .._execution.programs import compiled
from .._job import Job
from .._market.curves import DiscountCurve
from .._measures.collateral import Agreement, MarginDates
from .._measures.initial_margin import Move
from .._models.world import World
from .._scenarios.observe import Lookup
from .._time import MINUTE, Times
from .binding import Margin, ResolvedTrade
from .payment_dates import PaymentDates

# By netting set with initial margin, the market's drivers that move it.
Drivers: TypeAlias = Mapping[str, Sequence[int]]
# The totals that hold the fields of `Risks`.
RISK_TOTALS = ("risks", "risk_rises", "risk_falls")


class Margining(NamedTuple):
    """A netting set's collateral terms."""

    agreement: Agreement
    # Its initial margin for a volatility of 1 a year, and that of a standard normal; or 0.
    scale: Scalar
    deviate: Scalar


class Rule(NamedTuple):
    """How a set's initial margin follows from the totals of `risks`. Padding has no correlations."""

    slots: Int[Array, "kinds drivers"]
    move: Move


class Terms(NamedTuple):
    """What netting takes besides values. `default` is the set's row in the totals of `defaults`."""

    agreement: Agreement | None = None
    rule: Rule | None = None
    default: Int[Array, ""] | None = None
    payments: PaymentDates | None = None


def margin_of(job: Job, name: str) -> Margin | None:
    terms = getattr(job.netting_sets.get(name), "collateral", None)
    if terms is None:
        return None
    where = f"netting_sets.{name}.collateral.margin_period"
    try:
        period = job._clock._length(terms.margin_period)
    except ValueError as error:
        raise JobError(f"{where}: {error}") from None
    if period < 0:
        raise JobError(f"{where}: must not be negative")
    return Margin(period, terms.flows == "unpaid")


@compiled
def _curvature(curve: DiscountCurve, dates: Times, times: Array, before: Array, share: Array) -> Array:
    on_dates = curve.log_discount(dates)  # type: ignore[arg-type]
    line = (1 - share) * on_dates[before] + share * on_dates[jnp.minimum(before + 1, len(dates) - 1)]
    # Exactly 0 on an exposure date, where rounding would show as exposure.
    return jnp.where(share > 0, curve.log_discount(times) - line, 0)


def _margin_dates(
    world: World, dates: Times, period: float, maturity: float, has_balance: bool
) -> MarginDates:
    unclipped = dates - period
    times = np.maximum(unclipped, 0)
    lookup = Lookup.of(times, dates)
    share = lookup.elapsed / np.maximum(lookup.span, MINUTE)
    return MarginDates(
        called=1.0 - (has_balance & (unclipped < -MINUTE)),
        running=1.0 - (unclipped > maturity - MINUTE),
        before=lookup.step,
        share=share,
        curvature=_curvature(world.curves[world.currency], dates, times, lookup.step, share),
    )


def margining_of(job: Job, name: str, world: World, dates: Times, maturity: float) -> Margining | None:
    """`dates` are the exposure dates, and `maturity` is the time of the set's last payment."""
    terms = getattr(job.netting_sets.get(name), "collateral", None)
    if terms is None or (margin := margin_of(job, name)) is None:
        return None
    margin_dates = _margin_dates(world, dates, margin.period, maturity, terms.balance is not None)
    agreement = Agreement.of(terms, margin_dates)
    if terms.initial_margin is None:
        return Margining(agreement, np.float64(0), np.float64(0))
    where = f"netting_sets.{name}.collateral.initial_margin"
    quantile = terms.initial_margin.quantile
    try:
        horizon = job._clock._length(terms.initial_margin.horizon)
    except ValueError as error:
        raise JobError(f"{where}.horizon: {error}") from None
    if horizon <= 0:
        raise JobError(f"{where}.horizon: must be above 0")
    deviate = (jax.scipy.special if is_traced(quantile) else scipy.special).ndtri(quantile)
    return Margining(agreement, deviate * horizon**0.5, deviate)


def drivers_of(job: Job, world: World, holders: Iterable[tuple[ResolvedTrade, np.ndarray]]) -> Drivers:
    """Each holder comes as its first trade and its drivers."""
    found: dict[str, set[int]] = {}
    for resolved, own in holders:
        name = resolved.trade.netting_set
        if getattr(job.netting_sets.get(name), "_initial_margin", None) is None:
            continue
        if tabulated := sorted(world.tenors.keys() & world.involved(resolved.observables)[1]):
            raise JobError(
                f"netting_sets.{name}.collateral.initial_margin: needs the volatility of {tabulated[0]}'s "
                f"rates for trade {resolved.trade.id}, and external zero_rates state none"
            )
        found.setdefault(name, set()).update(own.tolist())
    return {name: sorted(found[name]) for name in sorted(found) if found[name]}


def risk_slots(drivers: Drivers) -> dict[str, Int[np.ndarray, "kinds drivers"]]:
    ends = np.cumsum([2 * len(own) for own in drivers.values()], dtype=int)
    return {
        name: np.arange(end - 2 * len(own), end).reshape(2, -1)
        for (name, own), end in zip(drivers.items(), ends, strict=True)
    }


def terms_of(
    margining: Mapping[str, Margining | None],
    drivers: Drivers,
    correlations: Array,
    wrong_way: Sequence[str],
    payments: Mapping[str, PaymentDates],
) -> dict[str, Terms]:
    """Each netting set's. All rules have one size, so that they can be stacked."""
    slots = risk_slots(drivers)
    size = max(map(len, drivers.values()), default=0)
    found = {}
    for name, own in margining.items():
        rule = None
        if own is not None and name in drivers:
            kept = np.array(drivers[name])
            missing = size - len(drivers[name])
            matrix = namespace(correlations).pad(correlations[kept[:, None], kept], (0, missing))
            move = Move(matrix, own.scale, own.deviate)  # type: ignore[arg-type]
            rule = Rule(np.pad(slots[name], ((0, 0), (0, missing))), move)  # type: ignore[arg-type]
        default = np.asarray(wrong_way.index(name)) if name in wrong_way else None
        found[name] = Terms(own and own.agreement, rule, default, payments.get(name))  # type: ignore[arg-type]
    return found


def alike_terms(terms: Sequence[Terms]) -> list[Terms]:
    """With an idle rule, and any row of defaults, wherever some have one and others none."""
    rule = next((own.rule for own in terms if own.rule is not None), None)
    default = next((own.default for own in terms if own.default is not None), None)
    idle = rule and rule._replace(move=rule.move._replace(scale=np.float64(0), deviate=np.float64(0)))  # type: ignore[arg-type]
    return [
        Terms(own.agreement, own.rule or idle, default if own.default is None else own.default, own.payments)
        for own in terms
    ]
