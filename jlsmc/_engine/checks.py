"""What is wrong with a job as a whole, and what is valid but deserves a warning."""

import math

import jax
import numpy as np
from jaxtyping import PyTree

from .._arrays import is_traced
from .._errors import JobError
from .._job import Job
from .._market.fx import redundant
from .._models.lmm import LMM
from .._models.world import World
from .._plausibility import warnings_of
from .._regression.neural import Neural
from .._time import MINUTE
from .assemble import scalar_names
from .binding import last_payment
from .choice import design_points
from .dates import with_dates
from .fixings import Fixings
from .formula_checks import formula_verdicts
from .jump_checks import jump_verdicts, refusing_derivatives_of_jumps
from .memory import memory_problems
from .model_checks import form_problems, model_verdicts
from .numbers import as_arrays, find_leaves
from .plan import Layout, Plan, plan
from .sample_warnings import count_warnings
from .sensitivities import report_problems
from .stresses import only_under, stressed_jobs
from .verdicts import enforced


def check(job: Job) -> tuple[str, ...]:
    """Raise a `JobError` with all of a job's mistakes, or return its warnings, without running it."""
    job = with_dates(as_arrays(job))
    found = prepare(job)[2]
    return (*found, *only_under({name: warnings_of(own) for name, own in stressed_jobs(job).items()}, found))


def prepare(job: Job, cube: bool = False, **options: PyTree) -> tuple[Plan, Layout, tuple[str, ...]]:
    """A job's plan and warnings. Traced numbers may be out of range. `options` go to `plan`."""
    if problems := form_problems(job):
        raise JobError(*problems)
    try:
        find_leaves(job, job.report.sensitivities)
    except JobError as error:
        problems = [*error.problems]
    try:
        stressed_jobs(job)
    except JobError as error:
        problems += error.problems
    problems += report_problems(job)
    try:
        planned, layout = plan(job, **options)
    except JobError as error:
        raise JobError(*error.problems, *problems) from None
    problems += memory_problems(job, planned, layout, cube) + _missing_measures(job, layout)
    if not is_traced(job):
        problems += _external_start(job) + _low_forwards(planned, layout)
    if problems:
        raise JobError(*problems)
    verdicts = [*model_verdicts(planned.generator.world, layout)]
    # Estimators that are given come from a fit, which has tested its formulas.
    if "estimators" not in options:
        verdicts += formula_verdicts(job, layout)
    if job.report.sensitivities or job.report.gamma or job.report.theta:
        verdicts += jump_verdicts(planned, layout)
    planned = refusing_derivatives_of_jumps(enforced(planned, verdicts), layout)
    return planned, layout, tuple(_warnings(job, planned, layout))


def _missing_measures(job: Job, layout: Layout) -> list[str]:
    offered = {key for name in layout.slots for key in scalar_names(job, name)}
    terms = {"cva": "a counterparty", "dva": "own_credit", "fva": "funding"}
    terms["mva"] = "funding.margin_spread and an initial_margin"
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


def _low_forwards(planned: Plan, layout: Layout) -> list[str]:
    problems = []
    for name, (trade, observables, model, events, *_) in layout.trades.items():
        if isinstance(model, LMM):
            curve, lengths = (
                planned.generator.world.curves[observables.currency],
                events.payments - events.times,
            )
            with jax.ensure_compile_time_eval():
                starts, ends = np.asarray(curve.log_discount(np.maximum([events.times, events.payments], 0)))
            forwards = (np.expm1(starts - ends) / np.maximum(lengths, MINUTE))[
                (events.times > MINUTE) & (lengths > 0)
            ]
            if (lowest := forwards.min(initial=np.inf)) <= -model.displacement:
                problems.append(
                    f"pricing_models.{trade.model}.displacement: trade {name} has a forward rate of "
                    f"{lowest:.4g}, at or below minus the displacement, {model.displacement:g}; raise it"
                )
    return problems


def _warnings(job: Job, planned: Plan, layout: Layout) -> list[str]:
    world, external, found = planned.generator.world, job.scenarios.external, []
    fixings, today = Fixings(job), {name: (asset.spot,) for name, asset in world.assets.items()}
    for trade in job.trades:
        observables = layout.trades[trade.id].observables
        names = observables.underlyings
        if last_payment(layout.trades[trade.id].events) <= MINUTE:
            found.append(f"trade {trade.id} has matured, and is worth 0")
        elif names:
            spot, (times, fixed) = world.spot(names[0], today), fixings.tables.get(names[0], ([], []))
            if observables.basket is not None:
                spot, times = world.baskets[observables.basket].of([world.spot(n, today) for n in names]), []
            own = [] if is_traced((trade, spot)) else trade._warnings(spot)
            if len(times) and not is_traced((trade, fixed)):
                own += trade._fixing_warnings(job._clock, np.array(times), np.array(fixed))
            found += [f"trade {trade.id}: {warning}" for warning in own]
    used = layout.slots
    if job.netting_sets:
        found += [undefined_set(name) for name in used if name not in job.netting_sets]
        found += [
            f"netting set {name} has no trades, and is left out"
            for name in job.netting_sets
            if name not in used
        ]
    hazards = {getattr(own.counterparty, "model", None) for own in job.netting_sets.values()}
    found += [
        f"scenarios.models.{name} is no counterparty's `model`, so it has no effect"
        for name in job.scenarios._hazards
        if name not in hazards
    ]
    pairs = {
        pair
        for currency in {bound.observables.currency for bound in layout.trades.values()}
        for pair, _ in world.chain(currency, world.currency) or []
    }
    modelled = {*job.scenarios.models, *(() if external is None else external.spots)}
    found += [
        f"{pair} has no scenario model, so values are converted at its forward rates"
        for pair in sorted(pairs - modelled)
    ]
    real = [name for name, model in job.scenarios.models.items() if _real_world(model)]
    if real and (layout.counterparties or job.own_credit is not None or job.funding is not None):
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


def undefined_set(name: str) -> str:
    return f"netting set {name} is not under netting_sets, so it is uncollateralised and has no XVA"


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
    if getattr(model, "drift", None) is not None:
        return True
    premium = getattr(model, "risk_premium", None)
    return premium is not None and not is_traced(premium) and bool(premium != 0)
