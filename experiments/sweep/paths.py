"""The LIBOR market model on SciPy's Sobol paths, with the methods of a `Grid` that today's value needs.

Each forward has its own factor, and takes a predictor-corrector step on each tick under the spot measure.
"""

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from .grid import TICKS
from .trades import EVENTS, FIXINGS

PATHS = 2**13


def _increments(correlations, seed):
    """Brownian increments [ticks, paths, forwards] of variance 1, by principal components."""
    ticks = np.arange(1.0, FIXINGS[-1] + 1)
    variances, directions = np.linalg.eigh(np.kron(np.minimum.outer(ticks, ticks), correlations))
    normals = ndtri(qmc.Sobol(len(variances), seed=seed).random(PATHS) + 2.0**-32)
    motions = normals @ (directions * np.maximum(variances, 0) ** 0.5).T[::-1]
    return np.diff(motions.reshape(PATHS, len(ticks), -1).swapaxes(0, 1), axis=0, prepend=0)


class Paths:
    shape = (PATHS, 1, 1)

    def __init__(self, model, seed):
        self.model = model
        self.accrual = model.life / len(EVENTS)
        fixings = np.array(FIXINGS)
        distances = np.abs(fixings[:, None] - fixings) * model.life / TICKS
        correlations = np.exp(-model.correlation_decay * distances)
        variance = model.volatility**2 * model.life / TICKS
        shifted = np.expm1(model.rate * self.accrual) / self.accrual + model.displacement
        shifted = np.full((PATHS, len(fixings)), shifted)

        def drift(shifted, moving):
            pulls = moving * self.accrual * shifted / (1 + self.accrual * (shifted - model.displacement))
            return variance * pulls @ np.triu(correlations)

        # By tick, each period's growth [paths, forwards]. A forward stays as it is once it has fixed.
        self.growths = {}
        for tick, increment in enumerate(_increments(correlations, seed), 1):
            moving = fixings >= tick
            shock = variance**0.5 * increment - variance / 2
            first = drift(shifted, moving)
            second = drift(shifted * np.exp(shock + first), moving)
            shifted = shifted * np.exp(moving * (shock + (first + second) / 2))
            self.growths[tick] = 1 + self.accrual * (shifted - model.displacement)

    def above(self, value, level=0.0):
        return 1.0 * (value > level)

    def bond(self, tick, years):
        first = FIXINGS.index(tick)
        return 1 / self.growths[tick][:, first : first + round(years / self.accrual)].prod(1)[:, None, None]

    def expected(self, tick, values, swap):
        """Longstaff and Schwartz's regression, on the paths where the swap is worth entering."""
        useful = swap.ravel() > 0
        # A swap's value, and how it is split between its periods, decide whether waiting is better.
        front = self.growths[tick][useful, FIXINGS.index(tick)]
        regressors = [(x - x.mean()) / x.std() for x in (swap.ravel()[useful], front)]
        basis = np.polynomial.polynomial.polyvander2d(*regressors, (3, 2))
        fitted = np.zeros(PATHS)
        fitted[useful] = basis @ np.linalg.lstsq(basis, values.ravel()[useful])[0]
        return fitted.reshape(self.shape)

    def start(self):
        return np.full(self.shape, 1 / PATHS)

    def back(self, values, tick):
        """Each path's `values` at `tick`, discounted by one tick, which is half a period."""
        if tick <= FIXINGS[0]:
            return values * np.exp(-self.model.rate * self.accrual / 2)
        period = np.searchsorted(FIXINGS, tick) - 1
        return values / self.growths[FIXINGS[-1]][:, period, None, None] ** 0.5
