"""Large results, with the sizes at which they start made small."""

from pathlib import Path

import equinox as eqx
import numpy as np
import pandas as pd
import pytest
from support import asian, call, equity_job

import jlsmc
from jlsmc._output import folder


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    monkeypatch.setattr(folder, "_JSON_TRADES", 1)
    monkeypatch.setattr(folder, "_CSV_ROWS", 1)


@pytest.fixture(params=[True, False], ids=["by trade", "netted"])
def result(request):
    report = jlsmc.Report(sensitivities=["market.equities.A.spot"], by_trade=request.param)
    return jlsmc.run(equity_job(call(id="=1+1"), asian(id="007"), report=report))


def test_a_result_comes_back_whole_and_its_job_runs_again(result, tmp_path):
    result.save(tmp_path, report=True)
    assert not (tmp_path / "exposure.csv").exists()
    loaded = jlsmc.Result.load(tmp_path)
    assert list(loaded.trades) == ["=1+1", "007"]
    assert eqx.tree_equal(loaded.trades, result.trades, rtol=1e-12, atol=0)
    pd.testing.assert_frame_equal(
        pd.read_parquet(tmp_path / "exposure.parquet"), result.to_frame(), check_dtype=False
    )
    again = jlsmc.run(jlsmc.load(tmp_path / "result.json"))
    np.testing.assert_array_equal(again.netting_sets["default"].ee, result.netting_sets["default"].ee)
    loaded.save(tmp_path)


@pytest.mark.parametrize("damage", [lambda path: path.unlink(), lambda path: path.write_bytes(b"PAR1")])
def test_a_missing_or_changed_table_is_named(result, tmp_path, damage):
    result.save(tmp_path)
    damage(tmp_path / "trade_measures.parquet")
    with pytest.raises(jlsmc.JobError, match=r"trade_measures\.parquet"):
        jlsmc.Result.load(tmp_path)


def test_the_stored_sample_opens_whole():
    """It must always open, so never regenerate it."""
    result = jlsmc.Result.load(Path(__file__).parents[1] / "stored" / "version-2" / "parquet")
    np.testing.assert_allclose(result.trades["long"].npv, 100 - 90 * np.exp(-0.05))
    np.testing.assert_allclose(result.trades["short"].npv, 110 * np.exp(-0.05) - 100)
    assert len(result.trades["long"].ee) == len(result.job.trades) == 2
