"""What planning gives: the job's numbers as compiled code takes them, and where each name's are."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Int

from .._arrays import Module
from .._estimators.base import Estimator
from .._market.market import Market
from .._market.quotes import Calibration
from .._measures.xva import Default, Spreads
from .._scenarios.generator import Generator
from .._time import Times
from .binding import ResolvedTrade
from .counterparties import Counterparty, Limits
from .items import Item
from .linear import LinearBlock
from .margining import Drivers, Margining
from .payment_dates import PaymentDates
from .wrong_way import Hazards


class TradeGroup(Module):
    """Items that share their programs, stacked. Without an estimator they are blocks of linear trades."""

    estimator: Estimator | None
    items: Item
    # Some item observes the market off the scenarios' grid.
    bridged: bool = eqx.field(static=True)
    # The most valuation times of any item.
    times: int = eqx.field(static=True)


class PlannedJob(Module):
    """The job's numbers, as compiled code takes them."""

    generator: Generator
    groups: tuple[TradeGroup, ...]
    margining: dict[str, Margining | None]
    hazards: Hazards | None


class Holder(NamedTuple):
    """What has one row of values: a trade, under its id, or linear trades that are netted first.

    `drivers` are the market's that move it, and `payments` the times after today at which it may pay.
    """

    netting_set: str
    trades: list[ResolvedTrade]
    drivers: Int[np.ndarray, " drivers"]
    payments: Times


@dataclasses.dataclass(frozen=True)
class Layout:
    """What stays on the host: names, and where each one's numbers are."""

    times: Times
    trades: dict[str, ResolvedTrade]
    estimators: dict[str, Estimator]
    holders: dict[str, Holder]
    # For each group and item, its holders' names.
    ids: list[list[list[str]]]
    # For each group of linear trades, by its number: its items before padding.
    blocks: dict[int, list[LinearBlock]]
    # For each netting set, the rows of the totals that hold its kinds of row.
    slots: dict[str, range]
    # By netting set, its counterparty's credit.
    defaults: dict[str, Default]
    counterparties: dict[str, Counterparty]
    limits: dict[str, Limits]
    own_credit: Default | None
    funding: Spreads | None
    # Each netting set's last payment.
    maturities: dict[str, float]
    # The market's drivers that move each netting set that has initial margin.
    drivers: Drivers
    # The netting sets whose counterparties have hazard models.
    wrong_way: list[str]
    # Of the netting sets whose XVA takes their payments: those days, their cells, and their padded number.
    payment_days: dict[str, Times]
    payment_dates: dict[str, PaymentDates]
    payment_room: int
    calibration: dict[str, Calibration]
    # With curves in place of its quotes.
    market: Market

    @property
    def slot_count(self) -> int:
        return sum(map(len, self.slots.values()))

    @property
    def owners(self) -> dict[str, str]:
        """The name of each netting set's counterparty, where it has one."""
        return {key: name for name, own in self.counterparties.items() for key in own.sets}

    def slots_of(self, group: int, width: int) -> Int[np.ndarray, "items kinds width"]:
        """Where each item's values are added. Padding goes beyond the last slot."""
        sets = [[self.slots[self.holders[name].netting_set] for name in ids] for ids in self.ids[group]]
        padding = [self.slot_count] * len(sets[0][0])
        return np.array([[*own, *[padding] * (width - len(own))] for own in sets]).swapaxes(1, 2)
