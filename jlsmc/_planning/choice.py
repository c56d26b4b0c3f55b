"""Which estimator values a trade, and which takes over if its audit fails."""

import math
from collections.abc import Mapping

import numpy as np
from jaxtyping import Array

from .. import _methods
from .._arrays import Scalar, namespace
from .._estimators.backward import Backward
from .._estimators.base import POINTS, Estimator, Finding
from .._estimators.closed_form import ClosedForm
from .._estimators.fit import Fit
from .._estimators.forward import ForwardPaths
from .._estimators.nested import Nested
from .._estimators.plain import Plain
from .._estimators.priced_trade import PricedTrade
from .._estimators.today import Today
from .._market.curves import FlatCurve
from .._market.volatility import Piecewise
from .._methods import is_automatic
from .._models.gaussian import GaussianRates
from .._models.gbm import GBM
from .._models.heston import Heston
from .._models.pricing import BlackScholes, ScenarioDynamics
from .._models.world import World
from .._time import MINUTE
from .._trades.barrier import Barrier
from .._trades.swap import Swaption
from .._trades.vanilla import European
from .binding import ResolvedTrade

# A spot on curves that move steps backwards while a zero rate or two stand for each curve. Under Hull-White a
# three-year trial was 7% off, so the limit is two years, with a week to spare for calendars.
_HYBRID_YEARS = 2.02
# A jump bends the value over one step's deviation. With this many events, that is half the gap between knots.
_MANY_EVENTS = 64
_NESTED_PATHS = 1024
# The steps of nested paths that a run may add by itself: some minutes on two cores.
_NESTED_STEPS = 10**10


def design_points(valuation: _methods.Valuation) -> int:
    return 4 * math.ceil((getattr(valuation, "fit_scenarios", None) or POINTS) / 4)


def has_closed_form(resolved: ResolvedTrade, world: World) -> bool:
    trade = resolved.trade
    holds = trade._keeps("_model_free") or resolved.pricing._lognormal(world, resolved.observables)
    return (trade._keeps("closed_form") and holds and not resolved.exercisable) or _has_formula(
        resolved, world
    )


def _has_formula(resolved: ResolvedTrade, world: World) -> bool:
    """Whether one of `_estimators.formulas` holds."""
    trade, observables, pricing = resolved[:3]
    if type(trade) not in (European, Barrier, Swaption) or observables.basket is not None:
        return False
    names, currencies = world.involved(observables)
    own = isinstance(pricing, ScenarioDynamics)
    if isinstance(trade, Swaption):
        rates = world.rates.get(observables.currency) if own else getattr(pricing, "rates", None)
        one_factor = isinstance(rates, GaussianRates) and rates.size == 1 and not world.tenors
        is_european = len(resolved.events.times) == 1 and resolved.last_event > MINUTE
        return one_factor and is_european and trade.settlement != "par_yield"
    if len(names) > 1 or names[0] not in observables.underlyings:
        return False
    asset = world.assets[names[0]]
    moves = any(map(world.dimension, currencies))
    if isinstance(trade, European):
        model = asset.model if own and not moves else getattr(pricing, "_model", None)
        return type(model) is Heston
    model = asset.model if own else getattr(pricing, "_model", pricing)
    constant = type(model) in (GBM, BlackScholes) and not isinstance(model.volatility, Piecewise | str)  # type: ignore[union-attr]
    curves = asset.dividends, *(world.curves[name] for name in currencies)
    flat = (
        not moves
        and asset.escrow is None
        and observables.discounting is None
        and all(isinstance(curve, FlatCurve) for curve in curves)
    )
    assert isinstance(trade, Barrier)
    always = trade._continuous and "opens" not in resolved.events.terms and trade.window_end is None
    return always and constant and flat


def estimator_of(
    resolved: ResolvedTrade, world: World, valuation: _methods.Valuation, level: int
) -> Estimator:
    """`Backward` stands only if the trade's regressors turn out to hold its whole state."""
    if isinstance(valuation, _methods.TodayOnly):
        return ClosedForm() if has_closed_form(resolved, world) else Today(valuation.inner_paths)
    if isinstance(valuation, _methods.Nested):
        return Nested(valuation.inner_paths)
    if isinstance(valuation, _methods.Plain):
        return Plain(valuation)
    assert isinstance(valuation, _methods.LSMC)
    if is_automatic(valuation) and has_closed_form(resolved, world):
        return ClosedForm()
    long_hybrid = (
        resolved.pricing._hybrid(world, resolved.observables) and resolved.last_event > _HYBRID_YEARS
    )
    if (
        is_automatic(valuation)
        and resolved.pricing._restarts(world, resolved.observables)
        and not long_hybrid
    ):
        return Backward(level, valuation.inner_paths)
    return forward_of(valuation, level, resolved, world)


def forward_of(
    valuation: _methods.Valuation, level: int, resolved: ResolvedTrade, world: World
) -> ForwardPaths:
    """Splines follow one direction, which a hint must name. A volatility that moves is a second one."""
    assert isinstance(valuation, _methods.LSMC)
    one_direction = resolved.trade._keeps("regressors") and not resolved.pricing._volatility_moves(
        world, resolved.observables
    )
    radial = valuation.basis is None and not one_direction
    points = 2 * POINTS if radial and valuation.fit_scenarios is None else design_points(valuation)
    return ForwardPaths(valuation.basis, level, valuation.inner_paths, points, radial)


def takes_adjoint_paths(estimator: Estimator | None, priced: PricedTrade | None) -> bool:
    """Whether reverse mode takes the value's derivative from inner paths, and not through its estimator.

    A backward pass with one driver is a quadrature: its derivative costs as little as the paths do, and has
    none of their noise. An estimator or a basis that the user chose keeps its own derivative, bias and all.
    """
    if isinstance(estimator, Backward) and priced is not None:
        return not priced.pricing._one_driver(priced.world, priced.observables)
    return isinstance(estimator, ForwardPaths) and estimator.basis is None


def share_of_peak(errors: Array | None, fit: Fit, resolved: ResolvedTrade) -> Scalar:
    """Of the trade's peak size. Infinite if the fit is not finite, so that it fails every limit."""
    assert fit.quality is not None
    if errors is None:
        return 0.0
    xp = namespace((errors, fit.quality))
    live = resolved.valuations.distinct < resolved.last_event
    peak = xp.max(fit.quality.size[live], initial=0)
    share = xp.max(errors[live], initial=0) / xp.where(peak > 0, peak, np.inf)
    return xp.where(xp.isnan(share), np.inf, share)


def value_error(fit: Fit, resolved: ResolvedTrade) -> Scalar:
    """What another estimator could mend. Other paths would follow the same exercise rule, so not its loss."""
    assert fit.quality is not None
    misfit = share_of_peak(fit.quality.misfit, fit, resolved)
    return (
        misfit
        if resolved.exercisable
        else namespace(fit).maximum(misfit, share_of_peak(fit.audit, fit, resolved))
    )


def fails_audit(fit: Fit, resolved: ResolvedTrade) -> Scalar:
    return fit.quality is not None and value_error(fit, resolved) > fit.limit


def with_enough_knots(estimator: Estimator, resolved: ResolvedTrade, hinted: bool, world: World) -> Estimator:
    """A payoff with many events bends too sharply for evenly spread knots, unless its hint says where."""
    if hinted or len(resolved.events.times) <= _MANY_EVENTS or not isinstance(estimator, Backward):
        return estimator
    one_driver = resolved.pricing._one_driver(world, resolved.observables)
    return estimator.refined() if one_driver else estimator


def fallbacks(
    valuation: _methods.Valuation,
    estimators: Mapping[str, Estimator],
    fits: Mapping[str, Fit],
    trades: Mapping[str, ResolvedTrade],
    world: World,
    level: int,
    scenarios: float,
) -> dict[str, Estimator]:
    """For the trades whose audits failed, the next estimator: a larger basis, and then nested paths on each
    of `scenarios`, which is infinite if they are not allowed. The worst fits are the first to get them."""
    found: dict[str, Estimator] = {}
    failed = []
    for name, fit in fits.items():
        resolved = trades[name]
        estimator = estimators[name]
        if fit.quality is None or fit.bias is None:
            continue
        finding = Finding(
            error=float(value_error(fit, resolved)),
            limit=fit.limit,
            bias=float(share_of_peak(fit.bias, fit, resolved)),
            level=level,
            one_driver=resolved.pricing._one_driver(world, resolved.observables),
            hybrid=resolved.pricing._hybrid(world, resolved.observables),
            general=forward_of(valuation, level, resolved, world),
        )
        if (following := estimator.fallback(finding)) is not None:
            found[name] = following
        elif finding.error > finding.limit and not estimator.runs_paths_to_value:
            failed.append((finding.error, name))
    nested = [name for name in fits if estimators[name].runs_paths_to_value]
    left = _NESTED_STEPS - sum(scenarios * _steps(trades[name], world) for name in nested)
    for _, name in sorted(failed, reverse=True):
        if (cost := scenarios * _steps(trades[name], world)) <= left:
            found[name] = Nested(_NESTED_PATHS)
            left = left - cost
    return found


def _steps(resolved: ResolvedTrade, world: World) -> float:
    """Those that nested paths take for one scenario."""
    times = resolved.valuations.times.ravel()[:, None]
    between = np.maximum(resolved.last_event - times[:, 0], 0) / resolved.pricing._max_step(
        world, resolved.observables
    )
    return _NESTED_PATHS * float(np.maximum((resolved.events.times > times).sum(1), between).sum())
