"""A model's equation by finite differences, in one or two factors.

Arrays have the axes [first factor, second factor, the trade's state]. Values step back through the equation,
and probabilities step forward through its transpose. Every error is of second order in the spacing, which
falls as 1 / `level`.
"""

import functools

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

# A trade's life is this many equal ticks. Events, exposure dates and a volatility's pillars fall on them.
TICKS = 12
# Pade's (1, 2) approximation of exp(z), which damps jumps, is the real part of WEIGHT / (POLE - z).
POLE = 2 + 1j * 2**0.5
WEIGHT = -2 + 5j * 2**0.5


def stretched(centre, width, low, high, count, node=None):
    """About `count` nodes from `low` to `high`, densest within `width` of `centre`. One is at `node`."""
    first, last, anchor = np.arcsinh((np.array([low, high, low if node is None else node]) - centre) / width)
    spacing = (last - first) / count
    places = np.arange(round((first - anchor) / spacing), round((last - anchor) / spacing) + 1)
    return centre + width * np.sinh(anchor + spacing * places)


def cubic(nodes, points):
    """Lagrange's interpolation at `points`, as pairs of the nodes' indices and their weights."""
    points = np.clip(points, 2 * nodes[0] - nodes[1], 2 * nodes[-1] - nodes[-2])
    first = np.clip(np.searchsorted(nodes, points) - 2, 0, len(nodes) - 4)
    near = [nodes[first + k] for k in range(4)]
    weights = [np.prod([(points - b) / (a - b) for b in near if b is not a], 0) for a in near]
    return [(first + k, weight) for k, weight in enumerate(weights)]


def cell_change(values):
    """How much `values` change from one node to the next, along the factor in which that is most."""
    changes = [np.abs(np.gradient(values, axis=axis)) for axis in (0, 1) if values.shape[axis] > 1]
    return functools.reduce(np.maximum, changes, 1e-100)


def ramp(cells):
    """A step at 0, averaged over a triangle of one cell to each side.

    A sum over nodes of it times a smooth function then has an error that does not depend on where between two
    nodes the step falls, so that the error can be extrapolated away.
    """
    cells = np.clip(cells, -1, 1)
    return 0.5 + cells * (1 - np.abs(cells) / 2)


def _differences(nodes):
    """Matrices of the central first and second derivatives, and of the first derivative at the two ends."""
    before, after = np.diff(nodes)[:-1], np.diff(nodes)[1:]

    def central(lower, upper):
        rows = [np.append(lower, 0), np.pad(-lower - upper, 1), np.append(0, upper)]
        return sparse.diags(rows, [-1, 0, 1])

    both = before + after
    first = central(-after / (before * both), before / (after * both))
    second = central(2 / (before * both), 2 / (after * both))
    ends = sparse.lil_matrix(first.shape)
    ends[-1, -2:] = np.array([-1, 1]) / (nodes[-1] - nodes[-2])
    if abs(nodes[0]) < 1e-12:
        # A square-root factor spends time at 0, so that end needs the second order too.
        ends[0, :3] = np.linalg.inv(np.vander(nodes[:3], increasing=True))[1]
    else:
        ends[0, :2] = np.array([-1, 1]) / (nodes[1] - nodes[0])
    return first, second, ends


def _operators(axes):
    """What multiplies each of a model's coefficients: each drift and variance, and then the covariance."""
    parts = [_differences(nodes) for nodes in axes]
    own = [[first + ends, second / 2] for first, second, ends in parts]
    if len(axes) == 1:
        return own[0]
    along_first = [sparse.kron(x, sparse.identity(len(axes[1]))) for x in own[0]]
    along_second = [sparse.kron(sparse.identity(len(axes[0])), x) for x in own[1]]
    return [*along_first, *along_second, sparse.kron(parts[0][0], parts[1][0])]


def _solvers(matrix):
    """Functions that solve with `matrix`, and with its transpose."""
    if not sparse.issparse(matrix):
        inverse = np.linalg.inv(matrix)
        return inverse.__matmul__, inverse.T.__matmul__
    # Without pivoting, the factors keep the sparsity that the ordering gives them.
    factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
    return factors.solve, functools.partial(factors.solve, trans="T")


class Grid:
    """`model` on the nodes `axes`. A continuous `barrier` is a side, 1 for up, and a level that is a node."""

    def __init__(self, model, axes, level, barrier=None):
        self.model = model
        self.axes = axes
        self.factors = [x.reshape(len(axes[0]), -1, 1) for x in np.meshgrid(*axes, indexing="ij")]
        self.shape = self.factors[0].shape
        # To a tick. With one factor they cost little.
        self.steps = level * (4 if len(axes) == 1 else 1)
        self.barrier = barrier
        self.operators = [x.tocsr() for x in _operators(axes)]
        self.factorised = {}

    def above(self, value, level=0.0):
        """1 where `value` is above `level`, and else 0."""
        distance = value - level
        return ramp(distance / cell_change(distance))

    def bond(self, tick, years):
        return self.model.bond(tick * self.model.life / TICKS, years, *self.factors)

    def expected(self, tick, values, swap):
        """Values on a grid are already conditional on the factors."""
        return values

    def start(self):
        """Today's factors, as weights on the nodes around them that are not beyond a barrier."""
        weights = []
        for axis, (nodes, point) in enumerate(zip(self.axes, self.model.start, strict=True)):
            usable = np.flatnonzero(self._inside(nodes, -1e-9) if axis == 0 else np.ones(len(nodes)))
            weights.append(np.zeros(len(nodes)))
            for index, weight in cubic(nodes[usable], point):
                weights[-1][usable[index]] = weight
        return functools.reduce(np.outer, weights).reshape(self.shape)

    def back(self, values, tick):
        """The discounted expectation, one tick earlier, of `values` at `tick`.

        With a barrier, the trade's two states are the untouched and the touched one.
        """
        if self.barrier is None:
            return self._carry(values, tick)
        touched = self._carry(values[..., 1:], tick)
        excess = self._carry(values[..., :1] - values[..., 1:], tick, absorbed=True)
        return np.concatenate([touched + excess, touched], -1)

    def forward(self, masses, tick, discounted):
        """The probabilities at `tick`, or with `discounted` the state prices, from those a tick earlier."""
        carry = functools.partial(self._carry, tick=tick, forward=True, discounted=discounted)
        if self.barrier is None:
            return carry(masses)
        untouched = carry(masses[..., :1], absorbed=True)
        return np.concatenate([untouched, carry(masses.sum(-1, keepdims=True)) - untouched], -1)

    def _inside(self, spots, margin=1e-9):
        side, level = self.barrier or (0, 1)
        return (side == 0) | (side * (1 - spots / level) > margin)

    def _carry(self, array, tick, forward=False, discounted=True, absorbed=False):
        length = self.model.life / TICKS
        kept = self._inside(self.factors[0].ravel()) if absorbed else slice(None)
        columns = array.reshape(-1, array.shape[-1])[kept]
        middles = length * (tick - 1 + (np.arange(self.steps) + 0.5) / self.steps)
        for time in middles if forward else middles[::-1]:
            solve = self._step(time, discounted, absorbed, kept)[forward]
            columns = solve(WEIGHT * columns).real
        carried = np.zeros_like(array).reshape(-1, array.shape[-1])
        carried[kept] = columns
        discount = self.model.discount(tick * length) / self.model.discount((tick - 1) * length)
        return carried.reshape(array.shape) * (discount if discounted else 1)

    def _step(self, time, discounted, absorbed, kept):
        """The solvers of the step around `time`. Steps with the same coefficients share them."""
        terms = (*self.model.coefficients(time, *self.factors), discounted * self.model.excess(*self.factors))
        # Adding 0 turns -0 into 0, whose bytes differ.
        terms = np.array([np.broadcast_to(term, self.shape).ravel() for term in terms]) + 0.0
        key = terms.tobytes(), absorbed
        if key not in self.factorised:
            *coefficients, rates = map(sparse.diags, terms)
            generator = sum(c @ x for c, x in zip(coefficients, self.operators, strict=True)) - rates
            length = self.model.life / TICKS / self.steps
            matrix = (POLE * sparse.identity(len(terms[0])) - length * generator).tocsr()
            if hasattr(self.model, "jumps"):
                matrix = matrix.toarray() - length * self.model.jumps(self.axes[0])
            self.factorised[key] = _solvers(matrix[kept][:, kept])
        return self.factorised[key]
