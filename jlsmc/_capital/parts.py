"""What the netting sets of one share add to the job's capital, and the capital of all the shares together."""

import collections
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from .._arrays import Scalar, is_traced, with_slope_unless
from .._capital_result import ByRiskFactor, Capital, ExposureAtDefault
from .._execution.batches import on_host
from .._execution.executor import Executor
from .._job import Job
from .._measures.agreements import Credit
from .._measures.exposure import Estimate
from .._measures.summary import summarise
from .._pipeline.evaluate import Outcome
from .._pipeline.measure import Estimates
from .._pipeline.options import RunOptions
from .._planning.binding import ResolvedTrade
from .._planning.counterparties import counterparties_of
from .._spec import replace
from . import ba_cva
from .checks import needs_exposure
from .positions import positions_of
from .sa_ccr import SetExposure, exposure_at_default
from .sa_cva import by_risk_class
from .sensitivities import capital_slope, set_sensitivities, summed
from .today import Today


class CapitalPart(NamedTuple):
    """Estimates by counterparty or by netting set, and the sensitivities of the sets' total CVA.

    Under a transformation, `slope` is what `capital_slope` gives.
    """

    ead: dict[str, Estimate]
    stand_alone: dict[str, Estimate]
    sensitivities: ByRiskFactor
    slope: Scalar | None = None


class SetCapital(NamedTuple):
    exposure: SetExposure
    # Its part of its counterparty's stand-alone capital, if BA-CVA is asked for.
    stand_alone: Estimate | None


def set_capital(
    job: Job,
    name: str,
    credit: Credit | None,
    trades: Sequence[ResolvedTrade],
    estimates: Estimates,
    today: Today,
) -> SetCapital:
    terms = job.netting_sets.get(name)
    by_trade = [positions_of(trade, today) for trade in trades]
    value = _widened(estimates["npv"])
    margin = _widened(estimates.get("held_margin", 0 * value))
    positions = [position for own in by_trade for position in own]
    live = sum(map(bool, by_trade))
    exposure = exposure_at_default(positions, live, getattr(terms, "collateral", None), value, margin)
    if "ba_cva" not in job.report.capital:
        return SetCapital(exposure, None)
    assert terms is not None and credit is not None
    given = terms.effective_maturity
    maturity = ba_cva.effective_maturity(by_trade) if given is None else given
    return SetCapital(exposure, ba_cva.stand_alone(credit, exposure.ead, maturity))


def _widened(estimate: Estimate) -> Estimate:
    """In float32, a value plus a deviation would lose most of the deviation."""
    return estimate if is_traced(estimate) else np.asarray(estimate, np.float64)  # type: ignore[return-value]


def exposure_fields(exposures: Sequence[SetExposure], signs: Sequence[int] = ()) -> ExposureAtDefault:
    """Of one netting set; or the sum of several, each with its sign."""
    signs = signs or [1] * len(exposures)
    estimates = {
        key: sum(sign * getattr(own, key) for sign, own in zip(signs, exposures, strict=True))
        for key in ("ead", "replacement_cost")
    }
    hedging_sets: dict[str, Scalar] = collections.defaultdict(float)
    for sign, own in zip(signs, exposures, strict=True):
        for name, add_on in own.hedging_sets.items():
            hedging_sets[name] += sign * add_on
    return ExposureAtDefault(
        **summarise(estimates, split=False),
        add_on=sum(hedging_sets.values(), np.float64(0)),  # type: ignore[arg-type]
        hedging_sets=dict(hedging_sets),  # type: ignore[arg-type]
        multiplier=exposures[0].multiplier if len(exposures) == 1 else None,  # type: ignore[arg-type]
    )


def capital_part(
    job: Job, outcome: Outcome, options: RunOptions, executor: Executor
) -> tuple[CapitalPart, dict[str, SetExposure]]:
    """With each netting set's exposure at default."""
    layout = outcome.layout
    part = CapitalPart({}, {}, {})
    exposures = {}
    if needs_exposure(job):
        assert outcome.computed is not None
        estimates = on_host(outcome.computed.sets)
        today = Today(layout.market, job._clock)
        members = collections.defaultdict(list)
        for resolved in layout.trades.values():
            members[resolved.trade.netting_set].append(resolved)
        owners = layout.owners
        for name in layout.slots:
            owner = owners.get(name, name)
            credit = layout.counterparties[owner].credit if name in owners else None
            exposures[name], stand_alone = set_capital(
                job, name, credit, members[name], estimates[name], today
            )
            part.ead[name] = exposures[name].ead
            if stand_alone is not None:
                part.stand_alone[owner] = part.stand_alone.get(owner, 0) + stand_alone
    if "sa_cva" in job.report.capital:
        sensitivities = summed(list(set_sensitivities(job, outcome, options, executor).values()))
        slope = capital_slope(job, outcome, options, executor, sensitivities) if executor.traced else None
        part = part._replace(sensitivities=sensitivities, slope=slope)
    return part, exposures


def credits_of(job: Job) -> dict[str, Credit]:
    """By counterparty."""
    return {name: own.credit for name, own in counterparties_of(job, job.netting_sets).items()}


def capital_of(job: Job, parts: Sequence[CapitalPart]) -> Capital:
    estimates: dict[str, PyTree] = {}
    if needs_exposure(job):
        estimates["ead"] = sum(own for part in parts for own in part.ead.values())
    if "ba_cva" in job.report.capital:
        stand_alone = {name: own for part in parts for name, own in part.stand_alone.items()}
        estimates |= {"stand_alone": stand_alone, "ba_cva": ba_cva.basic_capital(list(stand_alone.values()))}
    if "sa_cva" not in job.report.capital:
        return capital_fields(estimates)
    sensitivities = summed([part.sensitivities for part in parts])
    capital = capital_fields(estimates | standardised(sensitivities, credits_of(job)))
    return capital if parts[0].slope is None else _with_slope(capital, parts[0].slope)


def standardised(
    sensitivities: ByRiskFactor, credits: Mapping[str, Credit], hedges: ByRiskFactor | None = None
) -> dict[str, PyTree]:
    """The estimates of SA-CVA's fields of `Capital`."""
    classes = by_risk_class(sensitivities, credits, hedges)
    return {"sa_cva": sum(classes.values()), "risk_classes": classes, "sensitivities": sensitivities}


def capital_fields(estimates: dict[str, PyTree]) -> Capital:
    deviations = jax.tree.map(lambda x: x[..., 1:], estimates.get("sensitivities"))
    return Capital(**summarise(estimates, split=False), _deviations=deviations)


def stored_sensitivities(capital: Capital) -> ByRiskFactor:
    """As estimates again."""
    return jax.tree.map(
        lambda x, rest: np.hstack([x[:, None], rest]), capital.sensitivities, capital._deviations
    )


def _with_slope(capital: Capital, slope: Scalar) -> Capital:
    """Only the total has a derivative. That of any of its parts is NaN, and so cannot pass for 0."""
    undefined = with_slope_unless(True, slope)
    names = ("sa_cva_error", "risk_classes", "risk_classes_error", "sensitivities", "sensitivities_error")
    parts = {name: jax.tree.map(lambda x: x + undefined, getattr(capital, name)) for name in names}
    return replace(capital, sa_cva=capital.sa_cva + slope, **parts)  # type: ignore[operator]
