"""Scalar measures of a netting set. Each is linear in a profile, so it inherits that one's errors."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxtyping import Array, Float

from .._arrays import Module, Scalar, namespace
from .._market.curves import pillar_weights
from .._time import MINUTE, Times


class Default(Module):
    """A party's credit in model time: each hazard rate holds from its start to the next one's."""

    starts: Float[Array, " pillars"]
    hazard_rates: Float[Array, " pillars"]
    recovery: Scalar

    def integrated(self, times: Float[Array, " dates"]) -> Float[Array, " dates"]:
        """The hazard rate's integral: minus the logarithm of the chance of survival."""
        xp = namespace((self, times))
        spent = xp.maximum(times[:, None] - self.starts, 0)
        return (spent * xp.diff(xp.atleast_1d(self.hazard_rates), prepend=0)).sum(1)

    def losses(self, times: Float[Array, " dates"]) -> Float[Array, " dates"]:
        """The loss per unit of exposure, times the chance of default since the date before."""
        xp = namespace((self, times))
        return (1 - self.recovery) * -xp.diff(xp.exp(-self.integrated(times)), prepend=1)


class Spread(NamedTuple):
    """By term: the yearly `rates` for funding up to `times`. The last forward spread holds beyond them."""

    times: Times
    rates: Float[Array, " pillars"]

    def accrued(self, times: Float[Array, " dates"]) -> Float[Array, " dates"]:
        """Since the date before."""
        xp = namespace((self, times))
        return xp.diff((pillar_weights(self.times, times, xp) * self.rates).sum(-1), prepend=0)  # type: ignore[arg-type]


class Spreads(NamedTuple):
    """`Funding` in model time."""

    borrow: Spread
    lend: Spread
    margin: Spread | None
    survival: bool


def weighted(
    weights: Float[Array, " dates"], profile: Float[Array, "... dates estimate"]
) -> Float[Array, "... estimate"]:
    return (weights[:, None] * profile).sum(-2)


def funded(
    times: Float[Array, " dates"], spread: Spread, funding: Spreads, parties: Sequence[Default | None]
) -> Float[Array, " dates"]:
    """The spread since the date before; with `survival`, times the chance that the parties live so long."""
    hazard = sum(party.integrated(times) for party in parties if party is not None and funding.survival)
    return spread.accrued(times) * namespace(hazard).exp(-hazard)


def _over_intervals(profiles: dict[str, Any], measure: str) -> Float[Array, "... dates estimate"]:
    """The discounted exposure in the interval before each date: the date's own, without payment dates."""
    return profiles.get(f"interval_{measure}", profiles[f"discounted_{measure}"])


def cva(profiles: dict[str, Any], times: Float[Array, " dates"], counterparty: Default) -> Array:
    if "defaulted" in profiles:
        return (1 - counterparty.recovery) * profiles["defaulted"].sum(-2)
    return weighted(counterparty.losses(times), _over_intervals(profiles, "ee"))


def mva(
    profiles: dict[str, Any],
    times: Float[Array, " dates"],
    funding: Spreads,
    parties: Sequence[Default | None],
) -> Array:
    margin = profiles.get("discounted_initial_margin", 0 * profiles["ee"])
    assert funding.margin is not None
    return weighted(funded(times, funding.margin, funding, parties), margin)


def scalars(
    profiles: dict[str, Any],
    times: Any,
    maturity: Scalar,
    counterparty: Default | None,
    own: Default | None,
    funding: Spreads | None,
) -> dict[str, Any]:
    """EPE and EEPE, and whichever of CVA, DVA, FVA and MVA the credit and funding terms allow.

    `maturity` is the time of the netting set's last payment.
    """
    xp = namespace((profiles, times))
    ee = profiles["ee"]
    horizon = xp.minimum(xp.minimum(times[-1], 1), xp.where(maturity > MINUTE, maturity, 1))
    first_year = xp.diff(xp.minimum(times, horizon), prepend=0) / horizon
    levels = ee[:, 0]
    order = xp.arange(len(times))
    peaks = xp.where(levels >= xp.maximum.accumulate(levels), order, 0)
    found = {"epe": weighted(first_year, ee), "eepe": weighted(first_year, ee[xp.maximum.accumulate(peaks)])}
    if counterparty is not None:
        found["cva"] = cva(profiles, times, counterparty)
    if own is not None:
        found["dva"] = weighted(own.losses(times), _over_intervals(profiles, "ene"))
    if funding is not None:
        parties = counterparty, own
        borrowed = profiles.get("borrowed", _over_intervals(profiles, "ee"))
        lent = profiles.get("lent", _over_intervals(profiles, "ene"))
        found["fca"] = weighted(funded(times, funding.borrow, funding, parties), borrowed)
        found["fba"] = weighted(funded(times, funding.lend, funding, parties), lent)
        found["fva"] = found["fca"] - found["fba"]
        if funding.margin is not None:
            found["mva"] = mva(profiles, times, funding, parties)
    return found
