"""Netting sets' derivatives to SA-CVA's risk factors, from one reverse pass."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .. import _basel
from .._arrays import Scalar, Tree, flatten, is_traced
from .._capital_result import ByRiskFactor
from .._execution.executor import Executor
from .._job import Job, Report
from .._pipeline.estimates import set_estimates
from .._pipeline.evaluate import Outcome, evaluate
from .._pipeline.options import RunOptions
from .._planning.plan import plan
from .._sensitivities.report import scalar_gradients
from .._spec import replace
from .risk_factors import RiskFactors, market_factors
from .sa_cva import by_risk_class

# The bump of the gradient of SA-CVA, as a share of the risk weights: about 2bp of rates, or 2% of a
# volatility.
_BUMP = 0.02


def _frozen(tree: Tree) -> Tree:
    """With no derivative. Numbers that are not traced stay NumPy's."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def _of_one_measure(job: Job, measure: str) -> Job:
    return replace(
        job, own_credit=None, funding=None, report=Report(sensitivities_of=(measure,), by_trade=False)
    )


def set_sensitivities(
    job: Job, outcome: Outcome, options: RunOptions, executor: Executor, measure: str = "cva"
) -> dict[str, ByRiskFactor]:
    """By netting set, as estimates. They carry no derivative of their own."""
    layout = outcome.layout
    if executor.traced:
        job = _frozen(job)
        layout = plan(job, estimators=layout.estimators)[1]
    factors = RiskFactors(_of_one_measure(job, measure), layout)
    # Each netting set has a gradient of its own, so the same five spreads serve for every counterparty.
    unmoved = market_factors(job.market), np.zeros(len(_basel.CREDIT_TENORS))
    point, unravel = ravel_pytree(unmoved)

    def build(point: Array) -> Job:
        market, spreads = unravel(point)
        return factors.moved(market | {"credit_delta": dict.fromkeys(layout.counterparties, spreads)})

    leaves, structure = flatten(unmoved)
    ends = np.cumsum([leaf.size for leaf in leaves])
    owners = layout.owners
    found = {}
    for name, own in scalar_gradients(build, point, outcome, options, executor).items():
        rows = [own[measure][end - leaf.size : end] for leaf, end in zip(leaves, ends, strict=True)]
        market, spreads = structure.unflatten(rows)
        found[name] = market | {"credit_delta": {owners[name]: spreads} if name in owners else {}}
    return found


def summed(parts: list[ByRiskFactor]) -> ByRiskFactor:
    found: ByRiskFactor = {}
    for part in parts:
        for risk_class, by_name in part.items():
            for name, estimate in by_name.items():
                totals = found.setdefault(risk_class, {})
                totals[name] = totals[name] + estimate if name in totals else estimate
    return found


def capital_slope(
    job: Job, outcome: Outcome, options: RunOptions, executor: Executor, sensitivities: ByRiskFactor
) -> Scalar:
    """Zero, with the derivative that SA-CVA has through its `sensitivities`.

    That is a second derivative of CVA, along the one direction in which the capital weighs the risk factors.
    As a gamma is, it is the central difference of two first derivatives.
    """
    layout = outcome.layout
    credits = _frozen({name: own.credit for name, own in layout.counterparties.items()})

    def capital(values: ByRiskFactor) -> Scalar:
        return sum(own[0] for own in by_risk_class(values, credits).values())

    direction = jax.grad(capital)(jax.tree.map(lambda x: x[:, :1], sensitivities))
    factors = RiskFactors(_of_one_measure(job, "cva"), layout)
    options = RunOptions(options.blocking, by_holder=False)

    def total_cva(step: Scalar) -> Scalar:
        moved = factors.moved(jax.tree.map(lambda x: step * x[:, 0], direction))
        planned, own = plan(moved, estimators=layout.estimators)
        computed = evaluate(moved, planned, own, options, executor).computed
        assert computed is not None
        return sum(estimates["cva"][0] for estimates in set_estimates(moved, own, computed.sets).values())

    up, down = jax.lax.map(total_cva, jnp.array([_BUMP, -_BUMP]))
    return _slope_only((up - down) / (2 * _BUMP))


@jax.custom_jvp
def _slope_only(x: Scalar) -> Array:
    """Where no derivative is taken, `jit` drops all that gave `x`."""
    return jnp.zeros_like(x)


_slope_only.defjvps(lambda move, *_: move)
