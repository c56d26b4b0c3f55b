"""Fits broken on purpose are found, and sound ones are left alone."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import MONTHS, RATE, accumulator, agrees, asian, barrier, black_scholes, call, equity_job

import jlsmc
from jlsmc._estimators import backward
from jlsmc._measures import exposure
from jlsmc._planning import choice

QUARTERS = MONTHS[2::3]


class Forgetful(jlsmc.Trade):
    """A call on the mean of four fixings, whose hint leaves out their sum."""

    underlying: str = eqx.field(static=True, default="A")

    def events(self, clock):
        return jlsmc.Events(QUARTERS, np.array(QUARTERS) == 1)

    def initial_state(self):
        return 0.0

    def step(self, state, terms, market):
        return jlsmc.Step(
            state=state + market.spot / 4, flow=terms * jnp.maximum(state + market.spot / 4 - 100, 0)
        )

    def regressors(self, state, events, market):
        return jlsmc.Regressors(market.spot)


def forgetful(**options):
    return equity_job(Forgetful(id="t", model="bs"), count=256, dates=QUARTERS, **options)


def test_sound_fits_pass_quietly_with_the_audit_in_their_error_bars():
    result = jlsmc.run(equity_job(asian(id="a"), barrier(id="b"), accumulator(id="c")))
    assert not result.warnings
    for found in result.trades.values():
        assert found.diagnostics.method == "backward" and 0 <= found.diagnostics.audit.max() < 1e-3
        assert found.npv_error >= 0.99 * found.diagnostics.audit[0] * abs(found.npv)


def test_a_false_hint_falls_back_on_nested_paths_and_gives_the_right_values():
    result = jlsmc.run(forgetful(), cube=True)
    spots, found = result.cube.factors["A"], result.trades["t"]
    left = 400 - spots[1:4].sum(0)
    exact = (
        black_scholes(spots[3], np.maximum(left, 1e-9), 0.25) - np.exp(-RATE / 4) * np.minimum(left, 0)
    ) / 4
    assert found.diagnostics.method == "nested" and not result.warnings
    np.testing.assert_allclose(result.cube.values["t"][3], exact, atol=0.02)


def test_where_nested_paths_would_cost_too_much_it_warns_by_trade_and_date(monkeypatch):
    monkeypatch.setattr(choice, "_NESTED_STEPS", 0)
    result = jlsmc.run(forgetful())
    assert result.warnings[0].startswith("trade t: the basis cannot follow the value at time 0.75")
    assert result.trades["t"].valuation_error.ee[3] > 0.1 * result.trades["t"].ee[3]
    with pytest.warns(UserWarning, match="trade t: the basis cannot follow"):
        jlsmc.fit(forgetful())


def with_quantity(quantity):
    return eqx.tree_at(lambda job: job.trades[0].quantity, forgetful(precision="float32"), quantity)


def test_under_a_transformation_a_failed_audit_gives_nan_and_shows_its_size():
    def run(quantity):
        found = jlsmc.run(with_quantity(quantity))
        return found.netting_sets["default"].epe, found.trades["t"].diagnostics.audit

    (epe, audit), slope = jax.jit(jax.value_and_grad(run, has_aux=True))(1.0)
    assert np.isnan(epe) and np.isnan(slope) and audit.shape == (5,) and audit.max() > 0.1


def test_a_plan_gives_a_transformed_call_the_estimator_and_the_numbers_of_a_plain_one():
    plan, plain = jlsmc.plan(with_quantity(1.0)), jlsmc.run(with_quantity(2.0)).trades["t"].ee
    assert plan.methods == {"t": "nested"} and plan.times.tolist() == [0, *QUARTERS]
    np.testing.assert_array_equal(jlsmc.run(with_quantity(2.0), plan=plan).trades["t"].ee, plain)
    traced = jax.jit(lambda quantity, plan: jlsmc.run(with_quantity(quantity), plan=plan).trades["t"].ee)
    np.testing.assert_allclose(traced(2.0, plan), plain, rtol=1e-5)


def test_a_plan_refuses_a_job_of_another_structure():
    plan = jlsmc.plan(equity_job(call()))
    with pytest.raises(jlsmc.JobError, match="in which trade t, its models or the valuation differ"):
        jlsmc.run(equity_job(asian()), plan=plan)
    with pytest.raises(jlsmc.JobError, match="other exposure dates"):
        jlsmc.run(equity_job(call(), dates=QUARTERS), plan=plan)
    with pytest.raises(jlsmc.JobError, match="needs concrete numbers"):
        jax.jit(jlsmc.plan)(equity_job(call(), precision="float32"))


@pytest.mark.parametrize(
    ("basis", "factor"), [(None, 1.003), (jlsmc.Spline(), 1.1)], ids=["backward", "forward"]
)
def test_a_fit_that_is_wrong_away_from_its_own_residuals_is_found(monkeypatch, basis, factor):
    """The stored function is scaled, while the fitted values that the misfit sees stay as they were."""
    kind = backward.Surface if basis is None else jlsmc.Projection
    row = kind._row
    monkeypatch.setattr(kind, "_row", lambda *arguments: factor * row(*arguments))
    monkeypatch.setattr(backward, "_ONE_DRIVER_LIMIT", 1.0)
    monkeypatch.setattr(choice, "_NESTED_STEPS", 0)
    # These sizes are this test's alone, so that no other gets the broken programs.
    job = equity_job(
        asian(fixings=[1]), count=112, dates=QUARTERS, valuation=jlsmc.LSMC(40, basis, fit_scenarios=516)
    )
    result = jlsmc.run(job, cube=True)
    found, exact = result.trades["t"], black_scholes(result.cube.factors["A"][1], 100, 0.75, -1).mean()
    assert found.diagnostics.misfit.max() < 0.01 and found.diagnostics.audit[1] > (factor - 1) / 2
    assert abs(found.ee[1] / exact - 1) > (factor - 1) / 2
    # The error is about the size of the fault, and four of them are the tolerance.
    agrees(found.ee[1], found.valuation_error.ee[1], exact, within=max(6 * (factor - 1), 0.02))


def test_unrelated_biases_add_and_a_mirrors_cancel():
    trades = [call(id="long"), call(101, id="short", quantity=-0.5), call(50, id="deep", quantity=5)]
    trades += [call(id=name, quantity=size, netting_set="mirror") for name, size in (("x", 2), ("y", -1))]
    result = jlsmc.run(equity_job(*trades, dates=[0.9], valuation=jlsmc.LSMC(basis=jlsmc.Polynomial(1))))
    errors = {name: found.valuation_error.ee[1] for name, found in result.trades.items()}
    assert result.netting_sets["mirror"].valuation_error.ee[1] == pytest.approx(errors["long"], rel=1e-3)
    assert result.netting_sets["default"].valuation_error.ee[1] > errors["long"]
    signs = np.array([exposure.bias_signs(rank) for rank in range(8)])
    np.testing.assert_allclose(signs @ signs.T / 16, np.eye(8))


class Undefined(Forgetful):
    def regressors(self, state, events, market):
        return jlsmc.Regressors(market.spot, scale=jnp.sqrt(market.spot - 90), linear=(state,))


def test_a_fit_that_is_not_finite_gives_way_to_nested_paths():
    found = jlsmc.run(equity_job(Undefined(id="t", model="bs"), count=256, dates=QUARTERS)).trades["t"]
    assert found.diagnostics.method == "nested"
    assert found.npv == pytest.approx(jlsmc.run(forgetful()).trades["t"].npv, rel=1e-9)
