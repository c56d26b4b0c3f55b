"""Turns a run's stacked arrays into named measures, diagnostics, a cube and warnings."""

from collections import OrderedDict

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._arrays import is_traced, namespace, safe_divide, take
from .._calibration.job import fit_warnings
from .._errors import JobError
from .._estimators.fit import Fit
from .._execution.batches import on_host
from .._job import Job
from .._measures.summary import summarise
from .._measures.xva import cva, mva, scalars
from .._result import Cube, Diagnostics, Measures, ResultData
from .._spec import replace
from .._time import MINUTE, Times, locate
from .binding import Bound
from .by_scenario import named_deltas
from .choice import is_automatic
from .compute import Computed, Outcome, by_trade, fits_by_trade
from .cube_sets import arrays_of
from .date_warnings import date_warnings
from .payments import first_payments
from .pipeline import Estimates
from .plan import Layout
from .sample_warnings import tail_warnings

OUTSIDE = "lie far outside what it was fitted on"
# Copying it skips the checks that Equinox makes of a new module, which add up in a large book.
_NONE = Measures()
_MARGINS = ("initial_margin", "discounted_initial_margin")


def as_measures(fields: dict[str, PyTree], **more: PyTree) -> Measures:
    nested: dict[str, PyTree] = {
        name: replace(_NONE, **fields[name]) for name in ("outer_error", "valuation_error") if name in fields
    }
    return replace(_NONE, **(fields | nested), **more)


def _posts(job: Job, name: str) -> bool:
    return getattr(job.netting_sets.get(name), "_initial_margin", None) is not None


def scalar_names(job: Job, name: str) -> list[str]:
    """A netting set that the job does not define has no XVA, unless the job defines none at all."""
    defined = name in job.netting_sets or not job.netting_sets
    terms = {
        "cva": getattr(job.netting_sets.get(name), "counterparty", None),
        "dva": job.own_credit,
        "fva": job.funding,
        "mva": getattr(job.funding, "margin_spread", None) if _posts(job, name) else None,
    }
    return ["npv", "epe", "eepe", *(key for key, given in terms.items() if defined and given is not None)]


def set_estimates(job: Job, layout: Layout, sets: dict[str, Estimates]) -> dict[str, Estimates]:
    """Each netting set's profiles and scalars."""
    found = {}
    for name, profiles in sets.items():
        credit = layout.counterparties.get(name), layout.own_credit, layout.funding
        every = profiles | scalars(profiles, layout.times, layout.maturities[name], *credit)
        # A set that no driver moves posts nothing.
        profiles = dict.fromkeys(_MARGINS * _posts(job, name), 0 * profiles["ee"]) | profiles
        profiles = {key: x for key, x in profiles.items() if key not in ("defaulted", "borrowed", "lent")}
        found[name] = profiles | {key: every[key] for key in scalar_names(job, name)}
    return found


def allocations(
    job: Job, layout: Layout, computed: Computed, sets: dict[str, Estimates]
) -> dict[str, Measures]:
    """Euler's shares. What an independent amount or a balance adds belongs to no one trade,
    and is spread by the trades' own exposures, so that the shares always sum to the total."""
    if computed.shares is None:
        return {}
    shares, alone, found = (
        by_trade(layout, computed.shares),
        by_trade(layout, [group.measures for group in computed.trades]),
        {},
    )
    for name, total in sets.items():
        ids = [trade.id for trade in job.trades if trade.netting_set == name]
        sizes = {key: (alone[key]["ee"] + alone[key]["ene"])[:, :1] + 1e-30 for key in ids}
        whole = sum(sizes.values())
        total = total | computed.sets[name]
        measures = [key for key in ("ee", "discounted_ee", "defaulted", *_MARGINS) if key in total]
        own = {key: {m: shares[key].get(m, 0 * total[m]) for m in measures} for key in ids}
        rest = {measure: total[measure] - sum(own[key][measure] for key in ids) for measure in measures}
        theirs, times = layout.counterparties.get(name), layout.times
        for key in ids:
            share = {measure: own[key][measure] + sizes[key] / whole * part for measure, part in rest.items()}
            if theirs is not None:
                share["cva"] = cva(share, times, theirs)  # type: ignore[arg-type]
            if "mva" in total and layout.funding is not None:
                share["mva"] = mva(share, times, layout.funding, (theirs, layout.own_credit))  # type: ignore[arg-type]
            share.pop("defaulted", None)
            found[key] = as_measures(summarise(share, split=False))
    return found


def diagnostics(fit: Fit, bound: Bound, times: Times) -> Diagnostics:
    live = times < bound.last_event - MINUTE
    if fit.quality is None or not live.any():
        return Diagnostics(fit.method)
    quality, audit = take((fit.quality, fit.audit), locate(times, bound.valuations.distinct))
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


def _dates(times: Times, bad: np.ndarray, worst: np.ndarray) -> str:
    others = int(bad.sum()) - 1
    return f"at time {times[np.argmax(worst)]:.4g}" + (
        f" (and on {others} other date{'s' * (others > 1)})" if others else ""
    )


def audit_warnings(job: Job, name: str, found: Diagnostics, limit: float, times: Times) -> list[str]:
    figures = [np.asarray(x) for x in (found.misfit, found.audit) if x is not None]
    if not figures or not (error := np.max(figures, 0)).max() > limit:
        return []
    when, size = _dates(times, error > limit, error), f"{error.max():.1%} of its peak"
    if found.misfit is None:
        return [f"trade {name}: its exercise rule may lose {size} {when}; give the trade `regressors`"]
    remedy = "use a richer basis" if not is_automatic(job.valuation) else "value it by `nested`"
    return [
        f"trade {name}: the basis cannot follow the value {when}, and misses it by {size}; {remedy}, or give "
        "the trade `regressors`"
    ]


def _flag_warnings(name: str, flags: np.ndarray | None, times: Times) -> list[str]:
    found = []
    if flags is not None and (far := flags[:, 0]).max() > 0.005:
        found.append(
            f"trade {name}: {far.max():.1%} of the scenarios {OUTSIDE} {_dates(times, far > 0.005, far)}"
        )
    if flags is not None and (stuck := flags[:, 1]).max() > 0:
        found.append(
            f"trade {name}: on {stuck.max():.2%} of the scenarios {_dates(times, stuck > 0, stuck)} a "
            "forward rate is at or below minus the displacement, where the LMM holds it constant; raise the "
            "displacement"
        )
    return found


def check_finite(outcome: Outcome) -> None:
    if outcome.computed is None or is_traced(outcome.computed):
        return
    for items, group in zip(outcome.layout.ids, outcome.computed.trades, strict=True):
        for part in jax.tree.leaves(group.measures):
            if len(bad := np.argwhere(~np.isfinite(part).all(tuple(range(2, part.ndim))))):
                raise JobError(
                    f"trades.{items[bad[0][0]][bad[0][1]]}: its value is not finite; a parameter is too "
                    "large, or its payoff is undefined on some paths (the LMM has no bonds beyond the "
                    "current period)"
                )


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
    sets, times = set_estimates(numeric, layout, computed.sets), layout.times
    own = fits_by_trade(layout, fits)
    diagnosed = {name: diagnostics(fit, layout.trades[name], times) for name, fit in own.items()}
    shares = allocations(numeric, layout, computed, sets)
    trades = by_trade(layout, [summarise(group.measures) for group in computed.trades])  # type: ignore[arg-type]
    for name, fit in own.items():
        if fit.bounds is not None:
            world, bound = planned.generator.world, layout.trades[name]
            spots = {key: (asset.spot,) for key, asset in world.assets.items()}
            size = bound.trade.quantity * world.conversion(bound.observables.currency, spots)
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
            + _flag_warnings(name, flags, times)
        )
    late = tail_warnings(result, first_payments(layout.trades.values())) + date_warnings(
        result, planned, layout
    )
    return replace(result, warnings=(*warnings, *fit_warnings(layout.calibration), *late))
