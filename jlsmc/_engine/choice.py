"""Which estimator values a trade, and which takes over if its audit fails."""

import math
from collections.abc import Mapping

import numpy as np

from .. import _methods
from .._estimators.backward import Backward
from .._estimators.base import Estimator
from .._estimators.closed_form import ClosedForm
from .._estimators.fit import Fit
from .._estimators.forward import POINTS, Forward
from .._estimators.nested import Nested
from .._estimators.plain import Plain
from .._models.world import World
from .binding import Bound

# An error above this share of a trade's peak mean absolute value fails the audit.
LIMIT = 0.02
# With one driver the backward pass is otherwise ten times as accurate, and more knots cost little.
_REFINE = 0.002
_NESTED_PATHS = 1024
# The steps of nested paths that a run may add by itself: some minutes on two cores.
_NESTED_STEPS = 10**10


def is_automatic(valuation: _methods.Valuation) -> bool:
    """Whether the user has left the estimator and the basis to the engine."""
    return isinstance(valuation, _methods.LSMC) and valuation.basis is None


def design_points(valuation: _methods.Valuation) -> int:
    return 4 * math.ceil((getattr(valuation, "fit_scenarios", None) or POINTS) / 4)


def has_closed_form(bound: Bound, world: World) -> bool:
    trade = bound.trade
    holds = trade._keeps("_model_free") or bound.pricing._lognormal(world, bound.observables)
    return trade._keeps("closed_form") and holds and not bound.exercisable


def estimator_of(bound: Bound, world: World, valuation: _methods.Valuation, level: int) -> Estimator:
    """`Backward` stands only if the trade's regressors turn out to hold its whole state."""
    if isinstance(valuation, _methods.Nested):
        return Nested(valuation.inner_paths)
    if isinstance(valuation, _methods.Plain):
        return Plain(valuation)
    assert isinstance(valuation, _methods.LSMC)
    if is_automatic(valuation) and has_closed_form(bound, world):
        return ClosedForm()
    if is_automatic(valuation) and bound.pricing._restarts(world, bound.observables):
        return Backward(level, valuation.inner_paths)
    return forward_of(valuation, level)


def forward_of(valuation: _methods.LSMC, level: int) -> Forward:
    return Forward(valuation.basis, level, valuation.inner_paths, design_points(valuation))


def share_of_peak(errors: np.ndarray, sizes: np.ndarray) -> float:
    """NaN if the fit is."""
    return float(errors.max(initial=0) / (sizes.max(initial=0) or np.inf))


def safer(
    estimators: Mapping[str, Estimator],
    fits: Mapping[str, Fit],
    trades: Mapping[str, Bound],
    world: World,
    level: int,
    scenarios: float,
) -> dict[str, Estimator]:
    """For the trades whose audits failed, the next estimator: more knots, and then nested paths on each of
    `scenarios`, which is infinite if they are not allowed. The worst fits are the first to get them."""
    found: dict[str, Estimator] = {}
    failed = []
    for name, fit in fits.items():
        bound, estimator = trades[name], estimators[name]
        if fit.quality is None or fit.bias is None or isinstance(estimator, Nested):
            continue
        live = bound.valuations.distinct < bound.last_event
        error, misfit = (
            share_of_peak(x[live], fit.quality.size[live])  # type: ignore[arg-type]
            for x in (fit.bias, fit.quality.misfit)
        )
        if isinstance(estimator, Backward) and estimator.level == level:
            if not error <= (_REFINE if bound.pricing._drivers(world, bound.observables) <= 1 else LIMIT):
                found[name] = Backward(level + 2, estimator.inner_paths)
        # Nested paths would follow the same exercise rule, so they mend only the values' own misfit.
        elif (misfit if bound.exercisable else error) > LIMIT:
            failed.append((error, name))
    nested = [name for name in fits if isinstance(estimators[name], Nested)]
    left = _NESTED_STEPS - sum(scenarios * _steps(trades[name], world) for name in nested)
    for _, name in sorted(failed, reverse=True):
        if (cost := scenarios * _steps(trades[name], world)) <= left:
            found[name], left = Nested(_NESTED_PATHS), left - cost
    return found


def _steps(bound: Bound, world: World) -> float:
    """Those that nested paths take for one scenario."""
    times = bound.valuations.times.ravel()[:, None]
    between = np.maximum(bound.last_event - times[:, 0], 0) / bound.pricing._max_step(
        world, bound.observables
    )
    return _NESTED_PATHS * float(np.maximum((bound.events.times > times).sum(1), between).sum())
