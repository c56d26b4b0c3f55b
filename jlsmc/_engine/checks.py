"""What is wrong with a job as a whole, and what is valid but deserves a warning."""

import math

import jax
import numpy as np

from .._arrays import is_traced
from .._errors import JobError, suggest
from .._job import Job
from .._market.fx import redundant
from .._measures.sample import count_warnings
from .._models.lmm import LMM
from .._models.spot import SpotModel
from .._models.world import World
from .._plausibility import warnings_of
from .._regression.neural import Neural
from .._time import MINUTE
from .assemble import scalar_names
from .fitting import design_points
from .memory import memory_problems
from .numbers import as_arrays, find_leaves
from .plan import Index, Plan, plan
from .positions import Fixings, last_payment


def check(job: Job) -> tuple[str, ...]:
    """Raise a `JobError` with all of a job's mistakes, or return its warnings. Nothing is simulated."""
    return prepare(as_arrays(job))[2]


def prepare(job: Job, cube: bool = False) -> tuple[Plan, Index, tuple[str, ...]]:
    """A job's plan and warnings. Checks of numbers are skipped where those are traced."""
    problems: list[str] = []
    try:
        find_leaves(job, job.report.sensitivities)
    except JobError as error:
        problems = [*error.problems]
    spots = [
        f"market.{kind}.{name}.spot" for kind in ("equities", "fx") for name in getattr(job.market, kind)
    ]
    problems += [
        f"report.gamma: {path!r} is not a spot; {suggest(path, spots)}"
        for path in job.report.gamma
        if path not in spots
    ]
    try:
        planned, index = plan(job)
    except JobError as error:
        raise JobError(*error.problems, *problems) from None
    problems += memory_problems(job, planned, index, cube) + _missing_measures(job, index)
    if not is_traced(job):
        problems += _external_start(job) + _low_forwards(job, planned, index)
    if problems:
        raise JobError(*problems)
    return planned, index, tuple(_warnings(job, planned, index))


def _missing_measures(job: Job, index: Index) -> list[str]:
    offered = {key for names in index.sets for name in names for key in scalar_names(job, name)}
    terms = {"cva": "a counterparty", "dva": "own_credit", "fva": "funding"}
    return [
        f"report.sensitivities_of: {key} needs {terms[key]}, and trades in a netting set that is defined"
        for key in job.report.sensitivities_of
        if key not in offered
    ]


def _external_start(job: Job) -> list[str]:
    external = job.scenarios.external
    if external is None:
        return []
    return [
        f"scenarios.external.{part}.{name}: every scenario must be the same at time 0"
        for part in ("spots", "zero_rates")
        for name, table in getattr(external, part).items()
        if not np.allclose(table[0], table[0, :1], rtol=1e-6, atol=1e-9)
    ]


def _low_forwards(job: Job, planned: Plan, index: Index) -> list[str]:
    problems = []
    for group, ids in zip(planned.groups, index.ids, strict=True):
        model, events = group.setting.pricing, group.positions.events
        if isinstance(model, LMM):
            curve = planned.generator.world.curves[group.setting.needs.currency]
            with jax.ensure_compile_time_eval():
                starts, ends = (
                    np.asarray(curve.log_discount(np.maximum(times, 0)))
                    for times in (events.times, events.payments)
                )
            lengths = np.asarray(events.payments - events.times)
            forwards = np.where(
                (events.times > MINUTE) & (lengths > 0),
                np.expm1(starts - ends) / np.maximum(lengths, MINUTE),
                np.inf,
            )
            for name, lowest in zip(ids, forwards.min(1), strict=True):
                if lowest <= -model.displacement:
                    where = f"pricing_models.{group.positions.trade.model}.displacement"
                    problems.append(
                        f"{where}: trade {name} has a forward rate of {lowest:.4g}, at or below minus the "
                        f"displacement, {model.displacement:g}; raise it"
                    )
    return problems


def _warnings(job: Job, planned: Plan, index: Index) -> list[str]:
    world, external, found = planned.generator.world, job.scenarios.external, []
    fixings, today = Fixings(job), {name: (asset.spot,) for name, asset in world.assets.items()}
    for trade in job.trades:
        names = trade._underlyings
        if last_payment(index.positions[trade.id].events) <= MINUTE:
            found.append(f"trade {trade.id} has matured, and is worth 0")
        elif names:
            spot, (times, fixed) = world.spot(names[0], today), fixings.tables.get(names[0], ([], []))
            own = [] if is_traced((trade, spot)) else trade._warnings(spot)
            if len(times) and not is_traced((trade, fixed)):
                own += trade._fixing_warnings(job._clock, np.array(times), np.array(fixed))
            found += [f"trade {trade.id}: {warning}" for warning in own]
    used = sorted(name for names in index.sets for name in names)
    if job.netting_sets:
        found += [
            f"netting set {name} is not under netting_sets, so it is uncollateralised and has no XVA"
            for name in used
            if name not in job.netting_sets
        ]
        found += [
            f"netting set {name} has no trades, and is left out"
            for name in job.netting_sets
            if name not in used
        ]
    pairs = {
        pair
        for group in planned.groups
        for pair, _ in world.chain(group.setting.needs.currency, world.currency) or []
    }
    modelled = {*job.scenarios.models, *(() if external is None else external.spots)}
    found += [
        f"{pair} has no scenario model, so values are converted at its forward rates"
        for pair in sorted(pairs - modelled)
    ]
    real = [name for name, model in job.scenarios.models.items() if _real_world(model)]
    if real and (index.counterparties or job.own_credit is not None or job.funding is not None):
        found.append(
            "XVA is a price and needs risk-neutral scenarios, but these are real-world in "
            f"{', '.join(sorted(real))}; leave out drift and risk_premium"
        )
    if external is not None and not is_traced(job):
        for name, spots in external.spots.items():
            if not math.isclose(spots[0, 0], world.assets[name].spot, rel_tol=1e-6):
                found.append(
                    f"the external scenarios of {name} start at {spots[0, 0]:g}, and are scaled to the "
                    f"market's spot, {world.assets[name].spot:g}"
                )
    if job.scenarios.models or external is not None:
        found += count_warnings(planned.generator.count)
    return found + _triangles(world) + _overfitting(job) + warnings_of(job)


def _triangles(world: World) -> list[str]:
    found = []
    for name, chain in redundant(world.pairs, world.currency).items():
        spot = world.assets[name].spot
        implied = math.prod(world.assets[leg].spot ** power for leg, power in chain)
        # Quotes that are rounded to five figures agree to a basis point.
        differs = not is_traced((spot, implied)) and not math.isclose(spot, implied, rel_tol=1e-4)
        found.append(
            f"market.fx.{name} also follows from {' and '.join(leg for leg, _ in chain)}, but the scenarios "
            "move it separately"
            + (f", and its spot is {spot:g} against the implied {implied:g}" if differs else "")
            + "; leave it out, and it is derived"
        )
    return found


def _overfitting(job: Job) -> list[str]:
    """A network that learns the noise leaves small residuals, so the lack-of-fit test stays quiet."""
    basis, points = getattr(job.valuation, "basis", None), design_points(job.valuation)
    if (
        not isinstance(basis, Neural)
        or (weights := basis.width * (1 + (basis.depth - 1) * basis.width)) < points
    ):
        return []
    return [
        f"valuation.basis has over {weights:,} weights for {points:,} points, so it can fit their noise, "
        "which the error bars do not show; raise valuation.fit_scenarios, or use the differential basis"
    ]


def _real_world(model: object) -> bool:
    if isinstance(model, SpotModel):
        return model.drift is not None
    premium = getattr(model, "risk_premium", 0.0)
    return not is_traced(premium) and bool(premium != 0)
