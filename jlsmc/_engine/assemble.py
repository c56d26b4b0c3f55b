"""Names the numbers: from a sweep's stacked arrays to a `Result`."""

from typing import Any

import jax
import numpy as np

from .._arrays import flatten, is_traced, namespace, safe_divide, take
from .._job import Job
from .._measures.netting import Values
from .._measures.summary import summarise
from .._measures.xva import scalars, weighted
from .._result import Cube, Diagnostics, Measures
from .._valuation.fit import Fit
from .plan import Index, Plan
from .sweep import Swept

# A misfit above this share of the peak mean absolute value earns a warning.
POOR_FIT = 0.02
OUTSIDE = "lie far outside what it was fitted on"
_NETTED = ("value", "margined", "at_risk")


def as_measures(fields: dict[str, Any], **more: Any) -> Measures:
    nested: dict[str, Any] = {
        name: Measures(**fields[name]) for name in ("outer_error", "valuation_error") if name in fields
    }
    return Measures(**(fields | nested), **more)


def unstack(stacked: Any, count: int) -> list[Any]:
    leaves, structure = flatten(stacked)
    return [structure.unflatten([leaf[k] for leaf in leaves]) for k in range(count)]


def scalar_names(job: Job, name: str) -> list[str]:
    """A netting set that the job does not define has no XVA, unless the job defines none at all."""
    defined = name in job.netting_sets or not job.netting_sets
    terms = {
        "cva": getattr(job.netting_sets.get(name), "counterparty", None),
        "dva": job.own_credit,
        "fva": job.funding,
    }
    return ["npv", "epe", "eepe", *(key for key, given in terms.items() if defined and given is not None)]


def set_estimates(job: Job, index: Index, books: list[dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """Each netting set's profiles and scalars."""
    found = {}
    for names, book in zip(index.sets, books, strict=True):
        for name, profiles in zip(names, unstack(book, len(names)), strict=True):
            every = profiles | scalars(
                profiles,
                index.times,
                index.maturities[name],
                index.counterparties.get(name),
                index.own_credit,
                index.funding,
            )
            found[name] = profiles | {key: every[key] for key in scalar_names(job, name)}
    return found


def by_trade(index: Index, groups: list[Any]) -> dict[str, Any]:
    return {
        name: part
        for ids, group in zip(index.ids, groups, strict=True)
        for name, part in zip(ids, unstack(group, len(ids)), strict=True)
    }


def allocations(job: Job, index: Index, swept: Swept, sets: dict[str, dict[str, Any]]) -> dict[str, Measures]:
    """Euler's shares. What an independent amount adds belongs to no one trade,
    and is spread by the trades' own exposures, so that the shares always sum to the total."""
    if swept.shares is None:
        return {}
    shares, alone, found = by_trade(index, swept.shares), by_trade(index, swept.trades), {}
    for name, total in sets.items():
        ids = [trade.id for trade in job.trades if trade.netting_set == name]
        sizes = {key: (alone[key]["ee"] + alone[key]["ene"])[:, :1] + 1e-30 for key in ids}
        whole = sum(sizes.values())
        rest = {
            measure: total[measure] - sum(shares[key][measure] for key in ids)
            for measure in ("ee", "discounted_ee")
        }
        for key in ids:
            share = {
                measure: shares[key][measure] + sizes[key] / whole * part for measure, part in rest.items()
            }
            if name in index.counterparties:
                share["cva"] = weighted(
                    index.counterparties[name].losses(index.times),  # type: ignore[arg-type]
                    share["discounted_ee"],
                )
            found[key] = as_measures(summarise(share, split=False))
    return found


def diagnostics(plan: Plan, index: Index, fits: tuple[Fit, ...]) -> dict[str, Diagnostics]:
    found = {}
    for group, fit, ids in zip(plan.groups, fits, index.ids, strict=True):
        rows = np.asarray(group.setting.rows)[: len(index.times)]
        for k, name in enumerate(ids):
            live = index.times < np.max(index.positions[name].events.times, initial=0) - 1e-5
            if fit.quality is None or not live.any():
                found[name] = Diagnostics(fit.method)
                continue
            quality = take(take(fit.quality, k), rows)
            peak = (quality.size * live).max()
            share = (
                safe_divide(quality.misfit, peak) if is_traced(peak) else quality.misfit / (peak or np.inf)
            )
            shown = np.unique(np.clip([1, live.sum() // 2, live.sum() - 1], 0, live.sum() - 1))
            found[name] = Diagnostics(
                fit.method,
                share * live,
                index.times[shown],
                *namespace(quality).swapaxes(quality.shown[shown], 0, 1),
            )
    return found


def cube_of(index: Index, kept: dict[str, Any] | None, count: int) -> Cube | None:
    if kept is None:
        return None
    kept, netted = jax.tree.map(lambda x: x[..., :count], kept), {}
    for names, book in zip(index.sets, kept["netted"], strict=True):
        for k, name in enumerate(names):
            parts = {"": book.values, "_error": book.errors}
            blocks = {
                end: rows[:, k].reshape(-1, len(index.times), count)
                for end, rows in parts.items()
                if rows is not None
            }
            netted[name] = {
                kind + end: block
                for end, stacked in blocks.items()
                for kind, block in zip(_NETTED, stacked, strict=False)
            }
    return Cube(index.times, by_trade(index, kept["values"]), *kept["market"], netted)  # type: ignore[arg-type, call-arg]


def netted_values(arrays: dict[str, Any]) -> Values:
    """The inverse of `cube_of`, for one netting set."""
    xp, kinds = namespace(arrays), [kind for kind in _NETTED if kind in arrays]
    values = xp.concatenate([arrays[kind] for kind in kinds])[:, None]
    return Values(
        values,
        xp.concatenate([arrays[f"{kind}_error"] for kind in kinds])[:, None]
        if "value_error" in arrays
        else 0 * values,
    )


def _dates(times: Any, bad: Any, worst: Any) -> str:
    others = int(bad.sum()) - 1
    return f"at time {times[np.argmax(worst)]:.4g}" + (
        f" (and on {others} other date{'s' * (others > 1)})" if others else ""
    )


def data_warnings(index: Index, swept: Swept, diagnosed: dict[str, Diagnostics]) -> list[str]:
    """What only the numbers show. They must be concrete."""
    found = []
    for name, flags in by_trade(index, swept.flags).items():
        if (misfit := diagnosed[name].misfit) is not None and misfit.max() > POOR_FIT:
            when = _dates(index.times, misfit > POOR_FIT, misfit)
            found.append(
                f"trade {name}: the basis cannot follow the value {when}, and misses it by "
                f"{misfit.max():.1%} of its peak; use a richer basis, or give the trade `regressors`"
            )
        if flags is not None and (far := flags[0]).max() > 0.005:
            found.append(
                f"trade {name}: {far.max():.1%} of the scenarios {OUTSIDE} "
                f"{_dates(index.times, far > 0.005, far)}"
            )
        if flags is not None and (stuck := flags[1]).max() > 0:
            when = _dates(index.times, stuck > 0, stuck)
            found.append(
                f"trade {name}: on {stuck.max():.2%} of the scenarios {when} a forward rate is at or below "
                "minus the displacement, where the LMM holds it constant; raise the displacement"
            )
    return found
