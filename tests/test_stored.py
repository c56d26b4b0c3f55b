"""Files written by each format version. They must always open, so never regenerate one."""

from pathlib import Path

import equinox as eqx
import numpy as np
import pytest

import jlsmc

STORED = Path(__file__).with_name("stored")
every_version = pytest.mark.parametrize("folder", sorted(STORED.iterdir()), ids=lambda path: path.name)


@every_version
def test_the_job_the_result_and_its_cube_open_whole(folder):
    job, result = jlsmc.load(folder / "job.yaml"), jlsmc.Result.load(folder / "result")
    assert eqx.tree_equal(result.job, job)
    assert list(result.trades) == [trade.id for trade in job.trades]
    netted = sum(result.cube.values.values())
    np.testing.assert_allclose(result.netting_sets["default"].ee, np.maximum(netted, 0).mean(1))
    assert result.netting_sets["default"].cva > 0


@every_version
def test_the_fitted_valuation_gives_the_stored_cube(folder):
    stored = jlsmc.Result.load(folder / "result").cube
    cube = jlsmc.FittedValuation.load(folder / "fitted.npz")(cube=True).cube
    for name, values in stored.values.items():
        # Normals are float32, and their last bit depends on the processor.
        np.testing.assert_allclose(cube.values[name], values, atol=1e-5 * np.abs(values).max())


@every_version
def test_a_fit_on_a_basis_values_external_scenarios(folder):
    fitted = jlsmc.FittedValuation.load(folder / "fitted-external.npz")
    with np.load(folder / "result-external" / "scenarios.npz") as scenarios:
        np.testing.assert_array_equal(fitted.job.scenarios.external.spots["ACME"], scenarios["spots/ACME"])
    np.testing.assert_allclose(
        fitted().trades["put"].ee, jlsmc.Result.load(folder / "result-external").trades["put"].ee
    )


def test_an_exercise_rule_on_two_shares_keeps_the_regressors_it_was_fitted_on(tmp_path):
    fitted = jlsmc.FittedValuation.load(STORED / "version-2" / "fitted-best-of.npz")
    fitted.save(tmp_path / "again.npz")
    as_released = [14.885033, 10.316708, 10.334476]
    for own in (fitted, jlsmc.FittedValuation.load(tmp_path / "again.npz")):
        np.testing.assert_allclose(own().trades["call"].ee, as_released, rtol=1e-5)


def test_capital_and_limits_open_whole():
    result = jlsmc.Result.load(STORED / "version-3" / "capital")
    exposure, counterparty = result.netting_sets["default"].sa_ccr, result.counterparties["Alder"]
    assert result.capital.ead == pytest.approx(
        1.4 * (exposure.replacement_cost + exposure.multiplier * exposure.add_on)
    )
    assert result.capital.sa_cva == pytest.approx(sum(result.capital.risk_classes.values()))
    assert counterparty.limits.use[0] == pytest.approx(counterparty.pfe["0.95"].max() / 50)
    assert "credit_delta" in set(result.to_frame("sa_cva").risk_class)


def test_an_explanation_opens_whole():
    explanation = jlsmc.Explanation.load(STORED / "version-3" / "explanation")
    lines = explanation.to_frame().query("netting_set == 'default' and measure == 'cva'")
    assert lines.value.sum() == pytest.approx(explanation.netting_sets["default"].cva.change)
    assert explanation.moves["market.curves.USD.zero_rates"].labels == ("1Y", "2Y")
    assert explanation.trades == {"hedge": "new"}
