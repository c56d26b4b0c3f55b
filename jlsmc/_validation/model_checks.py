"""Refuses a user's model whose methods have the wrong form, or whose step breaks its protocol."""

import functools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Array, Float

from .._arrays import Scalar, Sealed, namespace
from .._errors import JobError
from .._job import Job
from .._market.volatility import on_clock
from .._models.conformance import Miss, rate_misses, spot_misses
from .._models.model import Model
from .._models.shifted import ShiftedRates
from .._models.substitutes import RateSubstitute, SpotSubstitute
from .._models.world import Factors, World
from .._planning.layout import Layout
from .._planning.tracing import Abstract, abstract_of, called, checked_scalar, program_text
from .._spec import Spec, is_built_in
from .verdicts import Verdict, on_numbers

_MESSAGES = {
    "mean": (
        "step: must keep the spot's mean, since the engine adds the growth, but {where} the spot drifts by "
        "{found:.3g} of itself a year; take that drift out, as -volatility**2 / 2 does in a log return, and "
        "give any growth as `drift`"
    ),
    "volatility": (
        "volatility_at: gives {expected:.4g} {where}, but `step` diffuses with a volatility of {found:.4g}; "
        "it must be the step's own, without jumps: log-normal for a spot, and normal for a short rate"
    ),
    "maturity": "log_bond: must be 0 at its maturity, but is {found:.3g} {where}",
    "bonds": (
        "log_bond: does not agree with `step`: {where} a bond earns {found:.3g} a year more than the short "
        "rate; the step must be risk-neutral, with the drivers correlated as this job has them, and any "
        "real-world drift goes in `risk_premium`"
    ),
}


def form_problems(job: Job) -> list[str]:
    """Of each scenario and pricing model: mistakes in its times, and in what a user's methods return."""
    problems: list[str] = []
    for part, models in (("scenarios.models", job.scenarios.models), ("pricing_models", job.pricing_models)):
        for name, model in models.items():
            try:
                _check_form(on_clock(model, job._clock))
            except JobError as error:
                problems += error._under(f"{part}.{name}").problems
    return problems


def model_verdicts(world: World, layout: Layout) -> Iterator[Verdict]:
    """The protocol's tests of each of the user's models, up to the job's last date or payment."""
    horizon = np.float64(max(layout.times[-1], *(own.last_payment for own in layout.trades.values())))
    for path, (model, spot, correlations) in _models_in_use(world, layout).items():
        if isinstance(model, ShiftedRates):
            misses = on_numbers(rate_misses, model, correlations, horizon)
        elif isinstance(model, Model) and not model._as_built_in:
            misses = on_numbers(spot_misses, Sealed.of(model), spot, correlations, horizon)
        else:
            continue
        for test, miss in misses.items():
            yield Verdict(miss.excess > 0, functools.partial(_message, path, test, miss))


def _message(path: str, test: str, miss: Miss) -> str:
    where = f"at time {miss.time:.3g} and the state ({', '.join(f'{x:.4g}' for x in miss.state)})"
    return f"{path}." + _MESSAGES[test].format(where=where, found=miss.found, expected=miss.expected)


def _models_in_use(
    world: World, layout: Layout
) -> dict[str, tuple[object, Scalar | None, Float[Array, "drivers drivers"]]]:
    """By its path, each model as it is stepped, with today's spot and its drivers' correlations."""
    models = {name: asset.model for name, asset in world.assets.items()} | world.shifted
    today: Factors = {name: (asset.spot,) for name, asset in world.assets.items()}
    found: dict[str, tuple[object, Scalar | None, Array]] = {}
    for name, model in models.items():
        if not is_built_in(type(model)) or isinstance(model, ShiftedRates):
            own = np.array(world.drivers_of(name))
            spot = today.get(name, (None,))[0]
            found[f"scenarios.models.{name}"] = model, spot, world.correlations[own[:, None], own]
    for trade, observables, pricing, *_ in layout.trades.values():
        if (path := f"pricing_models.{trade.model}") in found:
            continue
        if isinstance(pricing, SpotSubstitute):
            spot = world.spot(observables.underlyings[0], today)
            found[path] = pricing._model, spot, _own_correlations(pricing._model)
        elif isinstance(pricing, RateSubstitute) and isinstance(pricing.rates, ShiftedRates):
            found[path] = pricing.rates, None, _own_correlations(pricing.rates.sealed.value)
    return found


def _own_correlations(model: Model) -> Float[Array, "drivers drivers"]:
    """A pricing model's drivers are independent, unless one of its keys ties the first two."""
    count = 1 + len(model.drivers)
    rho = model._inner_correlation()
    first_two = np.add.outer(np.arange(count), np.arange(count)) == 1
    return namespace(rho).eye(count) + first_two * (0 if rho is None else rho)


def _check_form(model: Spec) -> None:
    if not isinstance(model, Model) or model._as_built_in:
        return
    if not model._extensible:
        raise JobError("step: this model's methods cannot be replaced; write a subclass of Model instead")
    _trace_model(abstract_of((Sealed.of(model), 0.0)))


@functools.lru_cache(maxsize=256)
def _trace_model(abstract: Abstract) -> None:
    def run(sealed: Sealed[Model], x: Scalar) -> None:
        model = sealed.value
        factors = called("initial_factors", model.initial_factors)
        if not isinstance(factors, tuple | list) or (model._of_rates and not factors):
            raise JobError("initial_factors: must return a tuple, which for rates holds at least one factor")
        state = (x,) * (not model._of_rates) + tuple(
            x + checked_scalar("initial_factors", y) for y in factors
        )
        checked_scalar("volatility_at", called("volatility_at", model.volatility_at, x, state))
        moved = called("step", model.step, x, x, state, (x,) * (1 + len(model.drivers)))
        if not isinstance(moved, tuple | list) or len(moved) != len(state):
            parts = "the factors" if model._of_rates else "the spot and then the other factors"
            raise JobError(f"step: must return the state, a tuple of {len(state)}: {parts}")
        for value in moved:
            checked_scalar("step", value)
        if model._of_rates:
            checked_scalar("log_bond", called("log_bond", model.log_bond, x, x, state))

    program_text(run, abstract)
