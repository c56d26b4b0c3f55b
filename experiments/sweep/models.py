"""The table of models: each one's equation, and how its parameters are drawn. Nothing here uses jlsmc.

| Part | Holds |
| --- | --- |
| `start` | today's factors |
| `axes(level, node)` | the nodes of each factor; a spot has one at `node` |
| `coefficients(time, *factors)` | each factor's drift and variance, and then their covariance |
| `excess(*factors)`, `discount(time)` | the short rate's random part, and the discount factor of the rest |
| `spread` | the deviation over the trade's life of the log spot, or of the short rate |
| `moves` | the parameters to differentiate by, each with a change that counts as large |
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from .grid import TICKS, stretched

# The ticks on which the volatility of `TermGBM` changes: no event and no exposure date is on them.
PILLARS = (5, 11)


def log_uniform(draw, low, high):
    return float(np.exp(draw.uniform(np.log(low), np.log(high))))


def black(side, forward, strike, variance):
    d = np.log(forward / strike) / variance**0.5 + variance**0.5 / 2
    return side * (forward * ndtr(side * d) - strike * ndtr(side * (d - variance**0.5)))


def _faded(reversion, time):
    """The integral of exp(-reversion t) up to `time`."""
    return -np.expm1(-reversion * time) / reversion


def _gaussian_axis(deviation, count):
    return stretched(0, deviation, -6.5 * deviation, 6.5 * deviation, count)


def _square_root_axis(start, kappa, theta, volatility, life, count):
    """It reaches twelve times the scale of the factor's exponential tail."""
    tail = volatility**2 * _faded(kappa, life) / 2
    return stretched(0, min(start, theta) / 2, 0, 3 * max(start, theta) + 12 * tail, count)


def _covariance_of_integrals(a, b, time):
    """Of the integrals of two Gaussian factors with these reversions, per unit of their covariance."""
    return (time - _faded(a, time) - _faded(b, time) + _faded(a + b, time)) / (a * b)


@dataclass(frozen=True)
class SpotModel:
    life: float
    rate: float
    spot: float
    dividend: float

    @property
    def start(self):
        return (self.spot,)

    @property
    def spread(self):
        return self.volatility * self.life**0.5

    @property
    def moves(self):
        return {"spot": self.spot * self.spread, "volatility": self.volatility}

    def spots(self, count, node=None):
        """Out to twelve deviations, for the fat tails of jumps and of a random variance."""
        reach = 12 * self.spread
        anchor = np.log(node or self.spot) - np.log(self.spot)
        return self.spot * np.exp(stretched(0, 0.6 * self.spread, -reach, reach, count, anchor))

    def axes(self, level, node):
        return [self.spots(128 * level, node)]

    def coefficients(self, time, spot):
        return (self.rate - self.dividend) * spot, (self.local_volatility(time, spot) * spot) ** 2

    def excess(self, *factors):
        return 0.0

    def discount(self, time):
        return np.exp(-self.rate * time)


@dataclass(frozen=True)
class TermGBM(SpotModel):
    early: float
    volatility: float
    late: float

    @property
    def spread(self):
        shares = np.diff([0, *PILLARS, TICKS]) / TICKS
        return (self.life * shares @ np.square([self.early, self.volatility, self.late])) ** 0.5

    def local_volatility(self, time, spot):
        return (self.early, self.volatility, self.late)[np.searchsorted(PILLARS, TICKS * time / self.life)]


@dataclass(frozen=True)
class Displaced(SpotModel):
    """dS = (r - q) S dt + volatility (S + shift) dW."""

    volatility: float
    shift: float

    def local_volatility(self, time, spot):
        return self.volatility * (1 + self.shift / spot)


@dataclass(frozen=True)
class Skew(SpotModel):
    """The implied volatility is `volatility` (1 - `skew` tanh(y / `width`)) at every expiry.

    y is the log of the strike over the forward of `centre`. So the surface stays fixed by strike when the
    spot moves, and Dupire's formula gives its local volatility in closed form.
    """

    volatility: float
    skew: float
    width: float
    centre: float

    def _tanh(self, time, strike):
        return np.tanh((np.log(strike / self.centre) - (self.rate - self.dividend) * time) / self.width)

    def implied(self, time, strike):
        return self.volatility * (1 - self.skew * self._tanh(time, strike))

    def local_volatility(self, time, spot):
        implied, tanh = self.implied(time, spot), self._tanh(time, spot)
        slope = -self.volatility * self.skew * (1 - tanh**2) / self.width
        curvature = -2 * slope * tanh / self.width
        moneyness = np.log(spot / self.spot) - (self.rate - self.dividend) * time
        density = (1 - moneyness * slope / implied) ** 2 - (time * implied * slope / 2) ** 2
        return implied / (density + time * implied * curvature) ** 0.5


@dataclass(frozen=True)
class Merton(SpotModel):
    volatility: float
    intensity: float
    jump_mean: float
    jump_volatility: float

    @property
    def spread(self):
        jumps = self.intensity * (self.jump_mean**2 + self.jump_volatility**2)
        return ((self.volatility**2 + jumps) * self.life) ** 0.5

    @property
    def moves(self):
        # The engine refuses the derivative to the intensity of jumps of nearly one size.
        one_size = abs(self.jump_mean) > 3 * self.jump_volatility
        return super().moves | ({} if one_size else {"intensity": self.intensity})

    @property
    def _growth(self):
        return np.exp(self.jump_mean + self.jump_volatility**2 / 2)

    def coefficients(self, time, spot):
        drift = self.rate - self.dividend - self.intensity * (self._growth - 1)
        return drift * spot, (self.volatility * spot) ** 2

    def jumps(self, spots):
        """The jumps' generator. A value that is linear between nodes is a forward plus a sum of calls."""
        unit = np.eye(len(spots))
        slopes = np.diff(unit, axis=0) / np.diff(spots)[:, None]
        forwards = self._growth * spots[:, None]
        calls = black(1, forwards, spots[1:-1], self.jump_volatility**2)
        landing = unit[0] + (forwards - spots[0]) * slopes[0] + calls @ np.diff(slopes, axis=0)
        return self.intensity * (landing - unit)


@dataclass(frozen=True)
class Heston(SpotModel):
    v0: float
    kappa: float
    theta: float
    xi: float
    rho: float

    @property
    def start(self):
        return self.spot, self.v0

    @property
    def spread(self):
        return (self.theta * self.life + (self.v0 - self.theta) * _faded(self.kappa, self.life)) ** 0.5

    @property
    def moves(self):
        return {"spot": self.spot * self.spread, "xi": self.xi}

    def axes(self, level, node):
        variances = _square_root_axis(self.v0, self.kappa, self.theta, self.xi, self.life, 8 * level)
        return [self.spots(40 * level, node), variances]

    def coefficients(self, time, spot, variance):
        of_spot = (self.rate - self.dividend) * spot, variance * spot**2
        of_variance = self.kappa * (self.theta - variance), self.xi**2 * variance
        return *of_spot, *of_variance, self.rho * self.xi * variance * spot


@dataclass(frozen=True)
class RateModel:
    """The short rate is the sum of the factors, plus the function of time that fits a flat curve."""

    life: float
    rate: float

    @property
    def moves(self):
        return {"rate": self.spread, "volatility": self.volatility}

    def excess(self, *factors):
        return sum(factors)

    def discount(self, time):
        return np.exp(-self.rate * time - self.log_bond(time, *self.start))

    def bond(self, time, years, *factors):
        return np.exp(self.log_bond(years, *factors)) * self.discount(time + years) / self.discount(time)


@dataclass(frozen=True)
class HullWhite(RateModel):
    reversion: float
    volatility: float

    start = (0.0,)

    @property
    def spread(self):
        return self.volatility * _faded(2 * self.reversion, self.life) ** 0.5

    def axes(self, level, node):
        return [_gaussian_axis(self.spread, 128 * level)]

    def coefficients(self, time, x):
        return -self.reversion * x, self.volatility**2

    def log_bond(self, years, x):
        variance = self.volatility**2 * _covariance_of_integrals(self.reversion, self.reversion, years)
        return variance / 2 - _faded(self.reversion, years) * x


@dataclass(frozen=True)
class TwoFactors(RateModel):
    slow: float
    volatility: float
    fast: float
    fast_volatility: float
    rho: float

    start = (0.0, 0.0)

    @property
    def _parts(self):
        first = HullWhite(self.life, self.rate, self.slow, self.volatility)
        return first, HullWhite(self.life, self.rate, self.fast, self.fast_volatility)

    @property
    def _covariance(self):
        return self.rho * self.volatility * self.fast_volatility

    @property
    def spread(self):
        shared = 2 * self._covariance * _faded(self.slow + self.fast, self.life)
        return (sum(part.spread**2 for part in self._parts) + shared) ** 0.5

    def axes(self, level, node):
        first, second = self._parts
        return [_gaussian_axis(first.spread, 32 * level), _gaussian_axis(second.spread, 12 * level)]

    def coefficients(self, time, x, y):
        first, second = self._parts
        return *first.coefficients(time, x), *second.coefficients(time, y), self._covariance

    def log_bond(self, years, x, y):
        first, second = self._parts
        shared = self._covariance * _covariance_of_integrals(self.slow, self.fast, years)
        return first.log_bond(years, x) + second.log_bond(years, y) + shared


@dataclass(frozen=True)
class CIR(RateModel):
    x0: float
    kappa: float
    theta: float
    volatility: float

    @property
    def start(self):
        return (self.x0,)

    @property
    def spread(self):
        return self.volatility * (self.theta * _faded(2 * self.kappa, self.life)) ** 0.5

    def axes(self, level, node):
        return [_square_root_axis(self.x0, self.kappa, self.theta, self.volatility, self.life, 128 * level)]

    def coefficients(self, time, x):
        return self.kappa * (self.theta - x), self.volatility**2 * x

    def log_bond(self, years, x):
        root = (self.kappa**2 + 2 * self.volatility**2) ** 0.5
        grown = np.expm1(root * years)
        divisor = 2 * root + (self.kappa + root) * grown
        level = np.log(2 * root / divisor) + (self.kappa + root) * years / 2
        return 2 * self.kappa * self.theta / self.volatility**2 * level - 2 * grown / divisor * x


@dataclass(frozen=True)
class Hybrid(SpotModel):
    """A log-normal spot that grows at a Hull-White short rate."""

    volatility: float
    reversion: float
    rate_volatility: float
    rho: float

    @property
    def rates(self):
        return HullWhite(self.life, self.rate, self.reversion, self.rate_volatility)

    @property
    def start(self):
        return self.spot, 0.0

    def axes(self, level, node):
        return [self.spots(40 * level, node), _gaussian_axis(self.rates.spread, 5 * level)]

    def coefficients(self, time, spot, x):
        # The fitted part of the rate is its mean over the tick, so that the tick's steps share one matrix.
        length = self.life / TICKS
        begins = length * (time // length)
        fitted = np.log(self.discount(begins) / self.discount(begins + length)) / length
        of_spot = (fitted + x - self.dividend) * spot, (self.volatility * spot) ** 2
        covariance = self.rho * self.volatility * self.rate_volatility * spot
        return *of_spot, *self.rates.coefficients(time, x), covariance

    def excess(self, spot, x):
        return x

    def discount(self, time):
        return self.rates.discount(time)


@dataclass(frozen=True)
class LMM(RateModel):
    """It has too many factors for a grid: see `paths`."""

    volatility: float
    displacement: float
    correlation_decay: float

    @property
    def spread(self):
        return self.volatility * (self.rate + self.displacement) * self.life**0.5


def _market(draw, life):
    """The fields of `SpotModel`."""
    return life, draw.uniform(0, 0.06), log_uniform(draw, 1, 1000), draw.uniform(0, 0.04)


def _heston(draw, life, feller):
    """`feller` bounds 2 kappa theta / xi^2. Below 1, the variance reaches 0."""
    v0, kappa, theta, rho, ratio = draw.uniform(
        [0.02, 0.7, 0.02, -0.8, feller[0]], [0.1, 3, 0.1, 0, feller[1]]
    )
    return Heston(*_market(draw, life), v0, kappa, theta, (2 * kappa * theta / ratio) ** 0.5, rho)


def _merton(draw, life, low, high):
    """`low` and `high` bound the intensity, and the jumps' mean and volatility."""
    return Merton(*_market(draw, life), draw.uniform(0.1, 0.3), *draw.uniform(low, high))


def _skew(draw, life):
    _, _, spot, _ = market = _market(draw, life)
    volatility = draw.uniform(0.15, 0.35)
    return Skew(*market, volatility, draw.uniform(0.1, 0.4), 1.5 * volatility * life**0.5, spot)


def _displaced(draw, life):
    _, _, spot, _ = market = _market(draw, life)
    volatility = draw.uniform(0.1, 0.25)
    # The spot stays positive within five deviations.
    shift = draw.uniform(0.5, 1) * spot * min(1, 1 / np.expm1(5 * volatility * life**0.5))
    return Displaced(*market, volatility, shift)


def _uniform(kind, low, high):
    """A model whose own parameters are uniform between `low` and `high`."""
    if issubclass(kind, SpotModel):
        return lambda draw, life: kind(*_market(draw, life), *draw.uniform(low, high))
    return lambda draw, life: kind(life, draw.uniform(0.01, 0.06), *draw.uniform(low, high))


# By family, and then by name. A family's models have one class, so they share their compiled programs.
OF_A_SPOT = {
    "gbm": {"gbm": _uniform(TermGBM, [0.1] * 3, [0.45] * 3)},
    "heston": {
        "heston": lambda draw, life: _heston(draw, life, (0.8, 2)),
        "heston_far_from_feller": lambda draw, life: _heston(draw, life, (0.15, 0.4)),
    },
    "merton": {
        "merton_rare": lambda draw, life: _merton(draw, life, [0.1, -0.3, 0.1], [1, -0.05, 0.25]),
        "merton_frequent": lambda draw, life: _merton(draw, life, [5, -0.03, 0.02], [25, 0.01, 0.04]),
        "merton_one_size": lambda draw, life: _merton(draw, life, [0.5, -0.15, 0.002], [3, -0.06, 0.01]),
    },
    "local_volatility": {"local_volatility": _skew},
    "gbm_hull_white": {"gbm_hull_white": _uniform(Hybrid, [0.12, 0.02, 0.005, -0.5], [0.35, 0.2, 0.02, 0.5])},
    "own_displaced": {"own_displaced": _displaced},
}
OF_RATES = {
    "hull_white": {"hull_white": _uniform(HullWhite, [0.01, 0.004], [0.2, 0.015])},
    "hull_white_2f": {
        "hull_white_2f": _uniform(TwoFactors, [0.02, 0.006, 0.3, 0.004, -0.8], [0.1, 0.014, 0.9, 0.012, 0])
    },
    "lmm": {"lmm": _uniform(LMM, [0.1, 0, 0.02], [0.3, 0.02, 0.2])},
    "own_cir": {"own_cir": _uniform(CIR, [0.015, 0.15, 0.025, 0.04], [0.05, 0.6, 0.06, 0.12])},
}
