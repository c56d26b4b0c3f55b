"""Turns a run's stacked arrays into named measures, diagnostics, a cube and warnings."""

from collections import OrderedDict

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._arrays import is_traced, namespace, safe_divide, take
from .._calibration.job import fit_warnings
from .._estimators.fit import Fit
from .._execution.batches import on_host
from .._job import Job
from .._measures.summary import summarise
from .._models.world import Factors
from .._pipeline.by_scenario import named_deltas
from .._pipeline.by_trade import by_trade, fits_by_trade
from .._pipeline.cube_sets import arrays_of
from .._pipeline.estimates import allocations, as_measures, set_estimates
from .._pipeline.evaluate import Computed, Outcome
from .._planning.binding import ResolvedTrade
from .._planning.payments import first_payments
from .._planning.plan import Layout
from .._result import Cube, Diagnostics, ResultData
from .._spec import replace
from .._time import MINUTE, Times, locate
from .._validation.date_warnings import date_warnings
from .._validation.fit_checks import audit_warnings, flag_warnings
from .._validation.sample_warnings import tail_warnings


def diagnostics(fit: Fit, resolved: ResolvedTrade, times: Times) -> Diagnostics:
    live = times < resolved.last_event - MINUTE
    if fit.quality is None or not live.any():
        return Diagnostics(fit.method)
    quality, audit = take((fit.quality, fit.audit), locate(times, resolved.valuations.distinct))
    peak = (quality.size * live).max()

    def share(error: Array | None) -> Array | None:
        if error is None:
            return None
        return live * (safe_divide(error, peak) if is_traced((error, peak)) else error / (peak or np.inf))  # type: ignore[return-value]

    if fit.model is None:
        return Diagnostics(fit.method, audit=share(audit))
    shown = np.unique(np.clip([1, live.sum() // 2, live.sum() - 1], 0, live.sum() - 1))
    samples = namespace(quality).swapaxes(quality.shown[shown], 0, 1)
    return Diagnostics(
        fit.method, share(quality.misfit), times[shown], samples[0], samples[1], samples[2], share(audit)
    )


def cube_of(layout: Layout, computed: Computed, count: int) -> Cube | None:
    if computed.totals is None:
        return None
    kept = computed.totals, computed.market, [group.values for group in computed.trades]
    totals, market, values = jax.tree.map(lambda x: x[..., :count], on_host(kept))
    netted = {name: arrays_of(totals, layout, name) for name in layout.slots}
    values = by_trade(layout, values)
    return Cube(layout.times, {name: values[name] for name in layout.trades}, *market, netted)  # type: ignore[arg-type, call-arg]


def _with_extras(cube: Cube | None, outcome: Outcome) -> Cube | None:
    planned, layout, _, computed, _ = outcome
    if cube is None or computed is None or computed.extras is None:
        return cube
    found = by_trade(
        layout, jax.tree.map(lambda x: x[..., : planned.generator.count], on_host(computed.extras))
    )
    parts = {kind: {name: found[name][kind] for name in layout.trades} for kind in computed.extras[0]}
    if "deltas" in parts:
        names = planned.generator.factor_names
        parts["deltas"] = named_deltas(planned, layout, parts["deltas"], names)
    for kind, own in parts.items():
        cube = replace(
            cube, **{kind: OrderedDict((k, own[k]) for k in layout.trades if jax.tree.leaves(own[k]))}
        )
    return cube


def result_of(
    job: Job,
    numeric: Job,
    outcome: Outcome,
    warnings: list[str],
    more: tuple[dict[str, PyTree], ...] = ({}, {}),
) -> ResultData:
    """`more` holds further fields of `Measures` by name: the trades', and the netting sets'."""
    planned, layout, fits, computed, _ = outcome
    assert computed is not None
    sets = set_estimates(numeric, layout, computed.sets)
    times = layout.times
    own = fits_by_trade(layout, fits)
    diagnosed = {name: diagnostics(fit, layout.trades[name], times) for name, fit in own.items()}
    shares = allocations(numeric, layout, computed, sets)
    trades = by_trade(layout, [summarise(group.measures) for group in computed.trades])  # type: ignore[arg-type]
    for name, fit in own.items():
        if fit.bounds is not None:
            world = planned.generator.world
            resolved = layout.trades[name]
            spots: Factors = {key: (asset.spot,) for key, asset in world.assets.items()}
            size = resolved.trade.quantity * world.conversion(resolved.observables.currency, spots)
            ends = trades[name]["npv"] + size * fit.bounds[0]
            diagnosed[name] = replace(diagnosed[name], lower_bound=ends.min(), upper_bound=ends.max())
    result = ResultData(
        job.market.currency,
        times,  # type: ignore[arg-type]
        {
            name: as_measures(
                trades[name],
                diagnostics=diagnosed[name],
                allocation=shares.get(name),
                **more[0].get(name, {}),
            )
            for name in layout.trades
        },
        {name: as_measures(summarise(sets[name]), **more[1].get(name, {})) for name in layout.slots},
        tuple(warnings),
        _with_extras(cube_of(layout, computed, planned.generator.count), outcome),
        job,
        calibration=layout.calibration,
    )
    if is_traced((computed, sets, fits)):
        return result
    for name, flags in by_trade(layout, [group.flags for group in computed.trades]).items():
        warnings = (
            warnings
            + audit_warnings(job, name, diagnosed[name], own[name].limit, times)
            + flag_warnings(name, flags, times)
        )
    late = tail_warnings(result, first_payments(layout.trades.values())) + date_warnings(
        result, planned, layout
    )
    return replace(result, warnings=(*warnings, *fit_warnings(layout.calibration), *late))
