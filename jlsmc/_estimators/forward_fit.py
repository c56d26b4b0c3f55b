"""The regressions of paths that ran to maturity, one for each date, and their audit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._arrays import recomputing_map, safe_divide, take, unless_skipped
from .._execution.programs import compiled
from .._regression.bases import Basis, Slopes
from .._regression.misfit import misfit
from .._regression.penalised import Penalties, fit_surface
from .._regression.projection import fit_basis
from .._regression.radial import Points, fit_radial
from .._regression.solve import frozen
from .._sampling.construction import along_first
from .._spec import replace
from . import audit
from .fit import RADIAL_LIMIT, Fit, assess, find_frame
from .priced_trade import Start
from .regressors import Inputs

_PENALTIES = Penalties(fine=(1e-4, 1e-2, 1.0, 1e3), coarse=(1e-3, 0.3, 100.0))


class Design(NamedTuple):
    """One date's points, in order, and after them the held-out scenarios, of which the share `alive` is."""

    starts: Start
    x: Inputs
    typical: Float[Array, " points"]
    alive: Float[Array, ""]


class Sampled(NamedTuple):
    """What the regressions take. `estimates` and today's `price` have means, then draws of their noise."""

    live: Bool[Array, " times"]
    design: Design
    estimates: Float[Array, "times rows points"]
    slopes: Slopes | None
    radial_points: Points | None
    price: Float[Array, " rows"]
    # Whether the main regressor moves by ratios, as a spot does.
    proportional: Bool[Array, ""]


@compiled
def regressions(basis: Basis | None, count: int, sampled: Sampled) -> Fit:
    """Trades of any type with like regressors share this program. `count` is the splines' intervals, or for
    a design with `radial_points` the radial functions."""

    def on_date(design: Design, estimates: Array, slopes: Slopes | None, at_points: Points | None) -> PyTree:
        points = len(design.typical)
        levels = design.x.levels
        parts = slice(points), slice(points, None, audit.COPIES)
        x, held_out = (take(replace(design.x, levels=None), part) for part in parts)
        if at_points is not None:
            x = replace(x, scale=1.0)
            model, fitted = fit_radial(take(at_points, parts[0]), targets := estimates[:, :points], count)
            rows = model(take(at_points, parts[1]))
        else:
            targets = safe_divide(estimates[:, :points], x.scale)
            x = replace(x, levels=levels)
            if basis is None:
                frame = find_frame(x, targets[0], count, sampled.proportional, slice(None))
                model, fitted, _ = fit_surface(frame, x.values, targets, None, _PENALTIES)  # type: ignore[assignment]
            else:
                model = fit_basis(basis, x.matrix, targets, jnp.ones(points), frozen(slopes))  # type: ignore[assignment]
                fitted = along_first(model._coefficients, model.design(x.matrix).T)  # type: ignore[attr-defined]
            each = jax.vmap(jax.vmap(model._row, (0, None)), (None, 0))  # type: ignore[attr-defined]
            rows = held_out.scale * each(held_out.values, jnp.arange(len(targets)))
        fresh = estimates[:, points:].reshape(len(estimates), -1, audit.COPIES).mean(2)
        found = audit.findings(jnp.maximum(rows[0], held_out.floor), fresh, design.alive)
        by_value = None
        if at_points is not None:
            residuals, value, weights = frozen((targets - fitted, fitted[:1].T, design.typical))
            by_value = misfit(residuals, value, weights, pointwise=False) * jnp.sqrt(weights.sum())
        return model, assess(x, targets, fitted, design.typical), found, by_value, rows[:, 0]

    model, quality, findings, by_value, first = recomputing_map(
        lambda date: unless_skipped(date[0], on_date, *date[1:]), sampled[:5]
    )
    # Today's value is the mean of fresh paths, whatever the fit.
    later = np.arange(len(findings)) > 0
    mean = findings[:, 1]
    offsets = ~later[:, None] * (sampled.price - first[0])
    found = later * findings.max(1)
    bias = jnp.maximum(later * quality.misfit, found)
    if by_value is not None:
        # A radial fit misses in many small places, to either side. A measure takes their mean, over all the
        # scenarios or over those of about one value, which is found here to within the audit's resolution.
        averaged = later * jnp.hypot(jnp.maximum(by_value, mean), bias / audit.SCENARIOS**0.5)
        bias = jnp.where(bias > RADIAL_LIMIT * quality.size.max(), bias, averaged)
    return Fit("forward", model, quality, bias, None, offsets, found)
