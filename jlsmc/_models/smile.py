"""A surface of implied volatilities: its arbitrage, and its local variance.

With y the log of the strike over today's forward, and w(y, t) the total implied variance, Dupire's formula
(in the form of Gatheral, "The Volatility Surface", 2006, equation 1.10) is

    local variance = w_t / ((1 - y w_y / 2w)^2 - w_y^2 (1/w + 1/4) / 4 + w_yy / 2).

At each expiry w is a natural cubic spline in y. Beyond the strikes it keeps its slope if it rises, and levels
off at half its last value if it falls. It is linear in t from 0 to the first expiry and between two expiries,
and each y keeps its last implied volatility beyond them. Everything here runs in NumPy unless it is traced.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._arrays import namespace
from .._time import Times

# A quote may be off by this much, as rounding would leave it, before it counts as arbitrage.
_ROUNDING = 5e-4
# Where the interpolation itself has arbitrage, Dupire's numerator, over the implied variance, and his
# denominator stop at these, and so does the local variance.
_LEAST_NUMERATOR, _LEAST_DENOMINATOR, _GREATEST_VARIANCE = 0.01, 0.04, 100.0


class Smiles(NamedTuple):
    """`log_forwards` are today's. `cubics` are the spline's pieces for a unit value at each strike."""

    expiries: Times
    strikes: Float[np.ndarray, " strikes"]
    implied: Float[Array, "expiries strikes"]
    log_forwards: Float[Array, " expiries"]
    cubics: Float[np.ndarray, "4 strikes-1 strikes"]

    @classmethod
    def of(
        cls,
        expiries: Times,
        strikes: tuple[float, ...],
        implied: Float[Array, "expiries strikes"],
        log_forwards: Float[Array, " expiries"],
    ) -> "Smiles":
        # Imported here, since it would add to the start of every run.
        from scipy.interpolate import CubicSpline

        cubics = CubicSpline(np.log(strikes), np.eye(len(strikes)), bc_type="natural").c
        return cls(expiries, np.array(strikes), implied, log_forwards, cubics)

    def total_variances(self, y: Float[Array, " points"]) -> Float[Array, "3 expiries points"]:
        """w, w_y and w_yy at each expiry."""
        xp = namespace((self, y))
        knots, pieces = xp.log(self.strikes), xp.sum(self.cubics[:, None] * self._w[:, None], -1)
        at = y + self.log_forwards[:, None]
        inside = xp.clip(at, knots[0], knots[-1])
        piece = (inside[..., None] >= knots[1:-1]).sum(-1)
        (a, b, c, d), x = xp.take_along_axis(pieces, piece[None], -1), inside - knots[piece]
        value, slope, bend = d + x * (c + x * (b + x * a)), c + x * (2 * b + 3 * a * x), 2 * b + 6 * a * x
        value = xp.maximum(value, self._w.min(1, keepdims=True) / 4)
        rise = slope * (at - inside)
        level = xp.tanh(xp.minimum(2 * rise / value, 0))
        damped = slope * (1 - level**2)
        return xp.stack(
            [value * (1 + level / 2) + xp.maximum(rise, 0), damped, bend - 4 * level * damped * slope / value]
        )

    def local_variances(self, times: Times, y: Float[Array, " points"]) -> Float[Array, "times points"]:
        """At times that are not expiries."""
        xp = namespace((self, y))
        edges, known = xp.append(0, self.expiries), self.total_variances(y)
        known = xp.concatenate([0 * known[:, :1], known], 1)
        late = (times[:, None] > edges[:-1]).sum(1)
        early = xp.where(times > edges[-1], 0, late - 1)
        rates = (known[:, late] - known[:, early]) / (edges[late] - edges[early])[:, None]
        w, slope, bend = known[:, early] + rates * (times - edges[early])[:, None]
        density = (1 - y * slope / (2 * w)) ** 2 - slope**2 * (1 / w + 1 / 4) / 4 + bend / 2
        growth = xp.maximum(rates[0], _LEAST_NUMERATOR * w / times[:, None])
        return xp.minimum(growth / xp.maximum(density, _LEAST_DENOMINATOR), _GREATEST_VARIANCE)

    def arbitrage(self, labels: list[str]) -> list[str]:
        """On the host: a line for each point that allows it. `labels` name the expiries."""
        low, high = (self._calls(np.maximum(self.implied + side * _ROUNDING, 1e-6)) for side in (-1, 1))
        # A call struck at 0 is worth the forward.
        strikes = np.append(0, self.strikes)
        low, high = (np.column_stack([np.exp(self.log_forwards), calls]) for calls in (low, high))
        share, noise = np.diff(strikes)[:-1] / (strikes[2:] - strikes[:-2]), 1e-9 * high[:, :1]
        butterflies = low[:, 1:-1] > (1 - share) * high[:, :-2] + share * high[:, 2:] + noise
        spreads = low[:, -1:] > high[:, -2:-1] + noise
        reasons = {
            (i, j): "is too high for its neighbours in that row, so a "
            + ("butterfly" if j < len(share) else "call spread")
            + " has a negative price"
            for i, j in np.argwhere(np.column_stack([butterflies, spreads]))
        }
        y = np.log(self.strikes) - self.log_forwards[:, None]
        for i in range(1, len(self.expiries)):
            # Only where the earlier expiry has quotes on both sides of the same moneyness.
            earlier = self.total_variances(y[i])[0, i - 1]
            covered = (y[i] > y[i - 1, 0] - 1e-9) & (y[i] < y[i - 1, -1] + 1e-9)
            falls = (self.implied[i] + 2 * _ROUNDING) ** 2 * self.expiries[i] < earlier
            for j in np.flatnonzero(covered & falls):
                reasons[i, j] = (
                    f"has less total variance than the expiry {labels[i - 1]} at the same moneyness, so a "
                    "calendar spread has a negative price"
                )
        return [
            f"{self.implied[i, j]:.2%} at the expiry {labels[i]} and the strike {self.strikes[j]:g} {reason}"
            for (i, j), reason in sorted(reasons.items())
        ]

    @property
    def _w(self) -> Float[Array, "expiries strikes"]:
        return self.implied**2 * self.expiries[:, None]

    def _calls(self, implied: Float[np.ndarray, "expiries strikes"]) -> Float[np.ndarray, "expiries strikes"]:
        from scipy.special import ndtr

        deviations = implied * np.sqrt(self.expiries)[:, None]
        d = (self.log_forwards[:, None] - np.log(self.strikes)) / deviations + deviations / 2
        return np.exp(self.log_forwards)[:, None] * ndtr(d) - self.strikes * ndtr(d - deviations)
