"""What is wrong with a job as a whole, and what is valid but deserves a warning."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from .._arrays import is_traced
from .._errors import JobError
from .._execution.settings import standard_settings
from .._job import Job
from .._models.lmm import LMM
from .._pipeline.estimates import scalar_names
from .._planning.dates import with_dates
from .._planning.numbers import as_arrays, find_leaves
from .._planning.plan import Layout, PlannedJob, plan
from .._planning.stresses import only_under, stressed_jobs
from .._plausibility import warnings_of
from .._sensitivities.report import report_problems
from .._time import MINUTE
from .formula_checks import formula_verdicts
from .job_warnings import job_warnings
from .jump_checks import jump_verdicts, refusing_derivatives_of_jumps
from .memory import memory_problems
from .model_checks import form_problems, model_verdicts
from .omissions import omissions
from .verdicts import enforced


@standard_settings()
def check(job: Job) -> tuple[str, ...]:
    """Raise a `JobError` with all of a job's mistakes, or return its warnings, without running it."""
    job = with_dates(as_arrays(job))
    found = prepare(job)[2]
    return (*found, *only_under({name: warnings_of(own) for name, own in stressed_jobs(job).items()}, found))


def prepare(
    job: Job,
    cube: bool = False,
    adjust: Callable[[Job, PlannedJob, Layout], tuple[PlannedJob, Layout]] | None = None,
    **options: PyTree,
) -> tuple[PlannedJob, Layout, tuple[str, ...]]:
    """A job's plan and warnings. Traced numbers may be out of range. `options` go to `plan`.

    `adjust` replaces that plan by another, before it is checked.
    """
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
    if adjust is not None:
        planned, layout = adjust(job, planned, layout)
    problems += memory_problems(job, planned, layout, cube) + _missing_measures(job, layout)
    # Estimators that are given come from a fit, whose job was checked by the rules of its day.
    if "estimators" not in options:
        problems += omissions(job, planned.generator.world, layout.trades.values())
    if not is_traced(job):
        problems += _external_start(job) + _low_forwards(planned, layout)
    if problems:
        raise JobError(*problems)
    verdicts = [*model_verdicts(planned.generator.world, layout)]
    if "estimators" not in options:
        verdicts += formula_verdicts(job, layout)
    if job.report.sensitivities or job.report.gamma or job.report.theta:
        verdicts += jump_verdicts(planned, layout)
    planned = refusing_derivatives_of_jumps(enforced(planned, verdicts), layout)
    return planned, layout, (*job_warnings(job, planned, layout), *warnings_of(job))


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


def _low_forwards(planned: PlannedJob, layout: Layout) -> list[str]:
    problems = []
    for name, (trade, observables, model, events, *_) in layout.trades.items():
        if isinstance(model, LMM):
            curve = planned.generator.world.curves[observables.currency]
            lengths = events.payments - events.times
            with jax.ensure_compile_time_eval():
                starts, ends = np.asarray(curve.log_discount(np.maximum([events.times, events.payments], 0)))  # type: ignore[arg-type]
            forwards = (np.expm1(starts - ends) / np.maximum(lengths, MINUTE))[
                (events.times > MINUTE) & (lengths > 0)
            ]
            if (lowest := forwards.min(initial=np.inf)) <= -model.displacement:
                problems.append(
                    f"pricing_models.{trade.model}.displacement: trade {name} has a forward rate of "
                    f"{lowest:.4g}, at or below minus the displacement, {model.displacement:g}; raise it"
                )
    return problems
