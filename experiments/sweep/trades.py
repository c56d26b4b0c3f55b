"""The table of trades: each one's term sheet, and how its terms are drawn. Nothing here uses jlsmc.

On each of its `ticks`, a trade's `branches` say what may happen at each node of `market`, a `Grid` or
`Paths`. The last axis is what the trade remembers: `states` gives its nodes, and today's is `first`. `later`
is the value of the flows after the event, for a holder who has a choice.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .grid import TICKS, stretched

EVENTS = tuple(range(2, TICKS + 1, 2))
# A trade on rates has five periods between the events.
FIXINGS = EVENTS[:-1]
NOTIONAL = 1e6
# The state of a branch that leaves it as it is.
SAME = "same"


class Branch(NamedTuple):
    """An outcome of an event. Its `state` is `SAME`, an index, a level between nodes, or None if it ends."""

    weight: np.ndarray
    flow: np.ndarray = 0.0
    state: np.ndarray | str | None = None


def _sign(draw):
    return int(draw.choice([1, -1]))


def _level(draw, model, low, high, side=1):
    """A level between `low` and `high` deviations from the spot."""
    return model.spot * np.exp(side * model.spread * draw.uniform(low, high))


class OnSpot:
    ticks = EVENTS
    # The exposure dates: two between events, and one on an event.
    dates = (3, 6, 9)
    # Whether a flow is paid after the event that fixes it, and so is part of the exposure on that date.
    paid_later = False
    first = 0
    continuous_barrier = None

    def states(self, model, count):
        return np.zeros(1)


@dataclass(frozen=True)
class Vanilla(OnSpot):
    """`side` is 1 for a call and -1 for a put."""

    side: int
    strike: float

    ticks = (TICKS,)

    @classmethod
    def drawn(cls, draw, model):
        return cls(_sign(draw), _level(draw, model, -0.8, 0.8))

    def gain(self, level):
        return self.side * (level - self.strike)

    def payoff(self, market, level):
        return market.above(self.gain(level)) * self.gain(level)


class Forward(Vanilla):
    def branches(self, market, tick, states, later):
        return [Branch(1.0, self.gain(market.factors[0]))]


class European(Vanilla):
    def branches(self, market, tick, states, later):
        return [Branch(1.0, self.payoff(market, market.factors[0]))]


class Digital(Vanilla):
    def branches(self, market, tick, states, later):
        return [Branch(market.above(self.gain(market.factors[0])), 1.0)]


class Asian(Vanilla):
    """It remembers the average so far."""

    ticks = EVENTS

    def states(self, model, count):
        """They crowd at the strike, where the value bends sharply when the variance is low."""
        reach = 7 * model.spread
        return self.strike * np.exp(stretched(0, model.spread / 4, -reach, reach, 5 * count // 4, node=0))

    def branches(self, market, tick, states, later):
        average = states + (market.factors[0] - states) / (EVENTS.index(tick) + 1)
        return [Branch(1.0, self.payoff(market, average)) if tick == TICKS else Branch(1.0, state=average)]


class Bermudan(Vanilla):
    ticks = EVENTS

    def branches(self, market, tick, states, later):
        gain = self.gain(market.factors[0])
        exercised = market.above(gain, later)
        return [Branch(exercised, gain), Branch(1 - exercised, state=SAME)]


@dataclass(frozen=True)
class Barrier(Vanilla):
    """`direction` is 1 for up and -1 for down. It remembers whether the barrier has been touched."""

    direction: int
    barrier: float
    knocks_in: bool

    ticks = EVENTS

    @classmethod
    def drawn(cls, draw, model, distance=(0.6, 1.5)):
        direction = _sign(draw)
        # The strike is on the spot's other side, so that no knock-out is worthless.
        strike = _level(draw, model, 0, 0.8, -direction)
        barrier = _level(draw, model, *distance, direction)
        return cls(_sign(draw), strike, direction, barrier, bool(draw.uniform() < 1 / 3))

    def states(self, model, count):
        return np.arange(2)

    def touched(self, market, states):
        return np.maximum(states, market.above(self.direction * (market.factors[0] - self.barrier)))

    def branches(self, market, tick, states, later):
        touched = self.touched(market, states)
        if tick < TICKS:
            return [Branch(1 - touched, state=0), Branch(touched, state=1)]
        return [Branch(touched if self.knocks_in else 1 - touched, self.payoff(market, market.factors[0]))]


class ContinuousBarrier(Barrier):
    ticks = (TICKS,)

    @property
    def continuous_barrier(self):
        return self.direction, self.barrier

    def touched(self, market, states):
        return states


@dataclass(frozen=True)
class Accumulator(OnSpot):
    """It buys one unit above the strike and two below, and remembers them until every third event."""

    strike: float
    barrier: float

    settlements = EVENTS[2::3]

    @classmethod
    def drawn(cls, draw, model):
        return cls(_level(draw, model, -0.7, -0.1), _level(draw, model, 0.3, 1.2))

    def states(self, model, count):
        return np.arange(5)

    def branches(self, market, tick, states, later):
        spot = market.factors[0]
        ends, high = market.above(spot, self.barrier), market.above(spot, self.strike)

        def bought(weight, units):
            if tick in self.settlements:
                return Branch(weight, units * (spot - self.strike), 0)
            return Branch(weight, state=np.minimum(units, states[-1]))

        knocked_out = Branch(ends, states * (spot - self.strike))
        return [knocked_out, bought(high - ends, states + 1), bought(1 - high, states + 2)]


@dataclass(frozen=True)
class Autocallable(OnSpot):
    """It has a notional of 1, and remembers the number of missed coupons."""

    strike: float
    call_level: float
    coupon_level: float
    knock_in: float
    coupon: float
    memory: bool

    @classmethod
    def drawn(cls, draw, model):
        levels = [_level(draw, model, *ends) for ends in [(0, 0.5), (-0.7, -0.2), (-1.5, -0.8)]]
        return cls(model.spot, *levels, draw.uniform(0.005, 0.04), bool(draw.integers(2)))

    def states(self, model, count):
        return np.arange(len(EVENTS))

    def branches(self, market, tick, states, later):
        spot = market.factors[0]
        called, paid = market.above(spot, self.call_level), market.above(spot, self.coupon_level)
        coupons = self.coupon * (1 + self.memory * states)
        if tick == TICKS:
            whole = market.above(spot, self.knock_in)
            return [
                Branch(paid, 1 + coupons),
                Branch(whole - paid, 1.0),
                Branch(1 - whole, spot / self.strike),
            ]
        missed = Branch(1 - paid, state=np.minimum(states + 1, states[-1]))
        return [Branch(called, 1 + coupons), Branch(paid - called, coupons, 0), missed]


@dataclass(frozen=True)
class TARF(Vanilla):
    """It remembers the sum of the gains."""

    target: float
    leverage: float

    ticks = EVENTS

    @classmethod
    def drawn(cls, draw, model):
        side = _sign(draw)
        target = model.spot * model.spread * draw.uniform(0.8, 2.5)
        return cls(side, _level(draw, model, 0, 0.6, -side), target, draw.uniform(1, 2))

    def states(self, model, count):
        return np.linspace(0, self.target, count)

    def branches(self, market, tick, states, later):
        gain, left = self.gain(market.factors[0]), self.target - states
        ends, gains = market.above(gain, left), market.above(gain)
        loses = Branch(1 - gains, self.leverage * gain, SAME)
        return [Branch(ends, left), Branch(gains - ends, gain, states + gain), loses]


@dataclass(frozen=True)
class OnRates:
    """`side` is 1 for a payer or a cap, and -1 for a receiver or a floor."""

    side: int
    strike: float

    ticks = FIXINGS
    # One is before the first fixing. A date inside a period would need that period's rate as a state.
    dates = (1, 4, 8)
    paid_later = True
    first = 0
    continuous_barrier = None

    @classmethod
    def drawn(cls, draw, model):
        return cls(_sign(draw), model.rate + model.spread * draw.uniform(-0.5, 0.5))

    def states(self, model, count):
        return np.zeros(1)

    def period(self, market, tick):
        """The rate that fixes now, and the value of a rate of 1 paid at the period's end."""
        accrual = market.model.life / len(EVENTS)
        bond = market.bond(tick, accrual)
        return (1 / bond - 1) / accrual, NOTIONAL * accrual * bond

    def coupon(self, market, tick):
        rate, annuity = self.period(market, tick)
        return self.side * (rate - self.strike) * annuity


class Swap(OnRates):
    def branches(self, market, tick, states, later):
        return [Branch(1.0, self.coupon(market, tick), SAME)]


class Cap(OnRates):
    def branches(self, market, tick, states, later):
        coupon = self.coupon(market, tick)
        pays = market.above(coupon)
        return [Branch(pays, coupon, SAME), Branch(1 - pays, state=SAME)]


class BermudanSwaption(OnRates):
    """It is settled physically, and remembers whether the swap has been entered."""

    exercises = FIXINGS

    def states(self, model, count):
        return np.arange(2)

    def branches(self, market, tick, states, later):
        entered = states
        if tick in self.exercises:
            accrual = market.model.life / len(EVENTS)
            bonds = [market.bond(tick, accrual * (k + 1)) for k in range(len(FIXINGS) - FIXINGS.index(tick))]
            swap = self.side * NOTIONAL * (1 - bonds[-1] - self.strike * accrual * sum(bonds))
            entered = np.maximum(states, market.above(swap, market.expected(tick, later[..., :1], swap)))
        return [Branch(entered, self.coupon(market, tick), 1), Branch(1 - entered, state=0)]


class EuropeanSwaption(BermudanSwaption):
    exercises = FIXINGS[:1]


@dataclass(frozen=True)
class TARN(OnRates):
    """It remembers the sum of the rates. Its last state, an infinite sum, is that of the target reached."""

    trigger_rate: float
    target: float

    first = 0.0

    @classmethod
    def drawn(cls, draw, model):
        fixed_rate, trigger_rate = model.rate + model.spread * draw.uniform(-0.5, 0.5, 2)
        return cls(_sign(draw), fixed_rate, trigger_rate, model.rate * draw.uniform(2.5, 4.5))

    def states(self, model, count):
        lowest = min(0, 4 * (model.rate - 3 * model.spread))
        return np.append(np.linspace(lowest, self.target, count), np.inf)

    def branches(self, market, tick, states, later):
        rate, annuity = self.period(market, tick)
        running = np.isfinite(states)
        total = np.where(running, states, 0) + rate
        reached = np.where(running, market.above(total, self.target), 1)
        fixed = Branch(reached, self.side * (self.trigger_rate - self.strike) * annuity, len(states) - 1)
        return [fixed, Branch(1 - reached, self.coupon(market, tick), total)]


class CMSSpread(OnRates):
    """Each period pays the ten-year swap rate less the two-year one, less the strike, if that is positive."""

    @classmethod
    def drawn(cls, draw, model):
        return cls(1, model.spread * draw.uniform(-0.2, 0.1))

    def branches(self, market, tick, states, later):
        bonds = [market.bond(tick, years) for years in range(1, 11)]
        long, short = ((1 - bonds[years - 1]) / sum(bonds[:years]) for years in (10, 2))
        pays = market.above(long - short, self.strike)
        _, annuity = self.period(market, tick)
        return [Branch(pays, (long - short - self.strike) * annuity, SAME), Branch(1 - pays, state=SAME)]


ON_A_SPOT = {
    "forward": Forward.drawn,
    "european": European.drawn,
    "digital": Digital.drawn,
    "asian": Asian.drawn,
    "discrete_barrier": Barrier.drawn,
    "continuous_barrier": ContinuousBarrier.drawn,
    "close_barrier": lambda draw, model: ContinuousBarrier.drawn(draw, model, distance=(0.03, 0.15)),
    "accumulator": Accumulator.drawn,
    "bermudan": Bermudan.drawn,
    "autocallable": Autocallable.drawn,
    "tarf": TARF.drawn,
}
ON_RATES = {
    "swap": Swap.drawn,
    "cap": Cap.drawn,
    "european_swaption": EuropeanSwaption.drawn,
    "bermudan_swaption": BermudanSwaption.drawn,
    "tarn": TARN.drawn,
    "own_cms_spread": CMSSpread.drawn,
}
