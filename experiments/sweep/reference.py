"""A trade's value, exposure and derivatives under a model, each with its error. Nothing here uses jlsmc.

Values are rolled back from the last event. The joint law of the factors and the trade's state is then rolled
forward, so EE and PFE are sums over nodes and have no sampling noise.
"""

import dataclasses
import hashlib
import json
from pathlib import Path

import numpy as np
from scipy.optimize import brentq

from .grid import TICKS, Grid, cell_change, cubic, ramp
from .models import LMM
from .paths import Paths
from .trades import SAME, TARF, Asian, Branch

QUANTILE = 0.95
# Each pair of neighbouring levels is extrapolated to a spacing of 0. The gap is the error.
LEVELS = (2, 3, 4)
# Of a parameter's large move. A grid's results are smooth, so its bump need only stay clear of rounding.
GRID_BUMP = 1e-6
# Paths cross a payoff's jumps one at a time, so theirs must be wide. It goes both ways.
PATH_BUMP = 0.03
REPLICATES = 8
_SOURCES = ("grid", "models", "paths", "reference", "trades")


def _stencil(states, state):
    """Where a branch leads, as pairs of the states' indices and their weights."""
    if state is None:
        return []
    if state is SAME:
        return [(np.arange(len(states)), 1.0)]
    if np.issubdtype(np.asarray(state).dtype, np.integer):
        return [(state, 1.0)]
    return cubic(states[np.isfinite(states)], state)


class Valuation:
    """One trade on one `Grid` or `Paths`."""

    def __init__(self, market, trade, states):
        self.market = market
        self.trade = trade
        values = np.zeros((*market.shape[:2], len(states)))
        nodes = len(states) * np.arange(np.prod(market.shape)).reshape(market.shape)
        # By tick and branch: its weight with the places that it leads to, and its weight with its value.
        self.transitions = {}
        self.exposures = {}
        for tick in range(TICKS, 0, -1):
            branches = [Branch(1.0, state=SAME)]
            if tick in trade.ticks:
                branches = trade.branches(market, tick, states, values)
            before = np.zeros_like(values)
            for weight, flow, state in branches:
                places = [(nodes + index, share) for index, share in _stencil(states, state)]
                later = sum((share * values.take(place) for place, share in places), np.zeros_like(values))
                before += weight * (flow + later)
                if tick < trade.dates[-1]:
                    self.transitions.setdefault(tick, []).append((weight, places))
                if tick in trade.dates:
                    self.exposures.setdefault(tick, []).append((weight, later + trade.paid_later * flow))
            values = market.back(before, tick)
        self.first = np.zeros_like(values)
        for index, share in _stencil(states, trade.first):
            self.first[..., index] += share * market.start()[..., 0]
        self.npv = np.sum(self.first * values)

    def laws(self, discounted, cell_change=cell_change):
        """By exposure date, each outcome's mass, its value, and that value's change over a cell."""
        masses = self.first
        for tick in range(1, self.trade.dates[-1] + 1):
            masses = self.market.forward(masses, tick, discounted)
            if tick in self.trade.dates:
                parts = [(masses * weight, x, cell_change(x)) for weight, x in self.exposures[tick]]
                yield [np.ravel(part) for part in zip(*parts, strict=True)]
            moved = np.zeros(masses.size)
            for weight, places in self.transitions.get(tick, []):
                for place, share in places:
                    targets = np.broadcast_to(place, masses.shape).ravel()
                    moved += np.bincount(targets, (masses * weight * share).ravel(), masses.size)
            masses = moved.reshape(masses.shape)

    def npv_and_ee(self):
        ee = [masses @ (values * ramp(values / cell)) for masses, values, cell in self.laws(discounted=True)]
        return np.array([self.npv, *ee])

    def pfe(self):
        laws = self.laws(False, _with_state if isinstance(self.trade, TARF | Asian) else cell_change)
        return np.array([_quantile(*law) for law in laws])


def _with_state(values):
    """For a value that may depend more on the state than on the factors. A TARF's first state is an atom."""
    along_state = np.abs(np.gradient(values, axis=2))
    along_state[..., 0] = 0
    return np.maximum(cell_change(values), along_state)


def _quantile(masses, values, cell):
    def excess(level):
        return masses @ ramp((values - level) / cell) - (1 - QUANTILE)

    # Just above the outcomes that are worth exactly 0.
    lowest = 1e-9 * (np.abs(masses) @ np.abs(values))
    return brentq(excess, lowest, 2 * values.max(), rtol=1e-9) if excess(lowest) > 0 else 0.0


def bumped(model, name, change):
    return dataclasses.replace(model, **{name: getattr(model, name) + change})


def _on_grid(model, trade, level):
    barrier = trade.continuous_barrier
    # A bumped model keeps these nodes.
    axes = model.axes(level, barrier and barrier[1])
    states = trade.states(model, level * (16 if len(axes) == 1 else 8))

    def valued(model):
        return Valuation(Grid(model, axes, level, barrier), trade, states)

    valuation = valued(model)
    found = {"value": valuation.npv_and_ee(), "pfe": valuation.pfe()}
    for name, move in model.moves.items():
        change = GRID_BUMP * move
        found[name] = (valued(bumped(model, name, change)).npv_and_ee() - found["value"]) / change
    return found


def _on_paths(model, trade, seed):
    # On one path the value jumps with the state, so interpolation needs many more states than on a grid.
    states = trade.states(model, 128)

    def npv(model):
        return np.array([Valuation(Paths(model, seed), trade, states).npv])

    found = {"value": npv(model)}
    for name, move in model.moves.items():
        change = PATH_BUMP * move
        found[name] = (npv(bumped(model, name, change)) - npv(bumped(model, name, -change))) / (2 * change)
    return found


def _extrapolated(results):
    squares = np.square(LEVELS)[:, None]
    rough, fine = np.diff(squares * results, axis=0) / np.diff(squares, axis=0)
    return fine, np.abs(fine - rough)


def _averaged(results):
    return results.mean(0), results.std(0, ddof=1) / len(results) ** 0.5


def reference(model, trade):
    """Pairs of estimates and errors, by name.

    `value` has today's value and then the discounted EE on each date, and each of the model's `moves` has
    their derivatives. `pfe` is by date. Under the LMM there is only today's value, with its derivatives.
    """
    if isinstance(model, LMM):
        runs, combined = [_on_paths(model, trade, seed) for seed in range(REPLICATES)], _averaged
    else:
        runs, combined = [_on_grid(model, trade, level) for level in LEVELS], _extrapolated
    return {name: np.array(combined(np.array([run[name] for run in runs]))) for name in runs[0]}


def stored_reference(folder, model, trade):
    """The same, kept in `folder` under the parameters and the source that computed it."""
    source = b"".join(Path(__file__).with_name(f"{name}.py").read_bytes() for name in _SOURCES)
    path = folder / f"{hashlib.sha256(source + repr((model, trade)).encode()).hexdigest()[:24]}.json"
    if not path.exists():
        text = json.dumps({name: pair.tolist() for name, pair in reference(model, trade).items()})
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return {name: np.array(pair) for name, pair in json.loads(path.read_text()).items()}
