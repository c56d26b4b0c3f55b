"""Values [dates, scenarios] under Black-Scholes, for trades whose evenly spaced events are the dates.

Each step is a convolution on an even grid of log spots, whose cells have an edge on the trade's barrier.
"""

import numpy as np
from scipy.interpolate import CubicSpline

import jlsmc

# Cells to one step's standard deviation.
FINENESS = 48


class Lattice:
    def __init__(self, rate, dividend, volatility, times, logs, edge, other=None):
        """The grid covers `logs`, and has a cell's edge on the log levels `edge` and `other`."""
        step, spread = times[1], volatility * times[-1] ** 0.5
        deviation, drift = volatility * step**0.5, (rate - dividend - volatility**2 / 2) * step
        width = deviation / FINENESS
        if other is not None and abs(other - edge) > width:
            width = abs(other - edge) / np.ceil(abs(other - edge) / width)
        reach = 7 * spread + spread**2 + abs(drift) * len(times)
        low, high = (int((end - edge) / width) for end in (np.min(logs) - reach, np.max(logs) + reach))
        self.logs = edge + width * (np.arange(low, high) + 0.5)
        self.half = int((abs(drift) + deviation * (8 + deviation)) / width)
        self.moves = width * np.arange(-self.half, self.half + 1)
        masses = np.exp(-(((self.moves - drift) / deviation) ** 2) / 2)
        self.masses = np.exp(-rate * step) * masses / masses.sum()

    def back(self, values, masses=None):
        """The discounted expectation of `values` one step earlier."""
        return np.correlate(np.pad(values, self.half, "edge"), self.masses if masses is None else masses)

    def at(self, values, spots):
        return CubicSpline(self.logs, values)(np.log(spots))


def _gain(trade, spots):
    return np.maximum((spots - trade.strike) * (1 if trade.option == "call" else -1), 0)


def barrier(trade, model, times, spots):
    lattice, side = (
        Lattice(*model, times, np.log(spots), np.log(trade.barrier)),
        1 if "up" in trade.kind else -1,
    )
    safe, values = side * (np.exp(lattice.logs) - trade.barrier) < 0, np.zeros_like(spots)
    out = plain = _gain(trade, np.exp(lattice.logs))
    for k in reversed(range(len(times) - 1)):
        out, plain = lattice.back(safe * out), lattice.back(plain)
        alive = (side * (spots[1 : k + 1] - trade.barrier) < 0).all(0) * lattice.at(out, spots[k])
        values[k] = alive if trade.kind.endswith("out") else lattice.at(plain, spots[k]) - alive
    return values


def bermudan(trade, model, times, spots):
    """The value of holding on, whether or not the scenario has been exercised."""
    lattice, values, hold = (
        Lattice(*model, times, np.log(spots), np.log(trade.strike)),
        np.zeros_like(spots),
        0,
    )
    for k in reversed(range(len(times) - 1)):
        hold = lattice.back(np.maximum(hold, _gain(trade, np.exp(lattice.logs))))
        values[k] = lattice.at(hold, spots[k])
    return values


def accumulator(trade, model, times, spots):
    """It settles on every third date. The value is that with no units open, plus the units times one's."""
    lattice = Lattice(*model, times, np.log(spots), np.log(trade.barrier), np.log(trade.strike))
    grid, values = np.exp(lattice.logs), np.zeros_like(spots)
    on, bare, unit = grid < trade.barrier, 0, 0
    for k in reversed(range(len(times) - 1)):
        unit = grid - trade.strike if (k + 1) % 3 == 0 else unit
        bare = lattice.back(on * (bare + np.where(grid > trade.strike, trade.alpha, trade.beta) * unit))
        unit = lattice.back(np.where(on, unit, grid - trade.strike))
        units = np.where(spots > trade.strike, trade.alpha, trade.beta)[k - k % 3 + 1 : k + 1].sum(0)
        alive = (spots[1 : k + 1] < trade.barrier).all(0)
        values[k] = alive * (lattice.at(bare, spots[k]) + units * lattice.at(unit, spots[k]))
    return values


def asian(trade, model, times, spots):
    """Per unit of spot, the put depends only on the strike left to cover; the call follows by parity."""
    (rate, dividend, _), count, values = model, len(times) - 1, np.zeros_like(spots)
    lattice = Lattice(*model, times, [-12.0, 12.0], 0.0)
    grid, masses = np.exp(lattice.logs), (lattice.masses * np.exp(lattice.moves))[::-1]

    def put(left, table, discount):
        if table is None:
            return np.maximum(left, 0)
        inside = lattice.at(table, np.clip(left, grid[0], np.exp(12.0)))
        return (left > 0) * inside + discount * np.maximum(left - np.exp(12.0), 0)

    table = None
    for k in reversed(range(count)):
        discount = np.exp(-rate * (times[-1] - times[k]))
        table = lattice.back(put(grid - 1 / count, table, discount * np.exp(rate * times[1])), masses)
        left = trade.strike - spots[1 : k + 1].sum(0) / count
        values[k] = spots[k] * put(left / spots[k], table, discount)
        if trade.option == "call":
            values[k] += discount * (
                spots[k] * np.exp((rate - dividend) * times[1 : count - k + 1]).sum() / count - left
            )
    return values


VALUES = {
    jlsmc.Barrier: barrier,
    jlsmc.Bermudan: bermudan,
    jlsmc.Accumulator: accumulator,
    jlsmc.Asian: asian,
}
