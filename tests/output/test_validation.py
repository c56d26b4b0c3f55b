import numpy as np
import pandas as pd
import pytest

import jlsmc


@pytest.fixture
def validation():
    def gaps(differences, peak):
        nested = np.full((3, 2), 10.0)
        return jlsmc.Gaps(
            np.zeros((3, 2), int), nested + differences, nested, np.full((3, 2), 0.5), np.float64(peak)
        )

    trades = {"matured": gaps(0, 0), "-put": gaps(np.array([[0, 0], [1, -7], [1, 1]]), 50)}
    return jlsmc.Validation("USD", np.array([0, 0.5, 1]), 4096, trades)


def test_gaps_are_summarised_by_trade_and_date(validation):
    frame = validation.to_frame().set_index(["id", "time"])
    assert frame.loc["-put", 0.5].to_dict() == {
        **{"mean_gap": -3, "rms_gap": 5, "worst_gap": -7, "nested_rms_error": 0.5},
        **{"mean_gap_percent": -6, "rms_gap_percent": 10, "worst_gap_percent": -14},
        "nested_rms_error_percent": 1,
    }
    assert (frame.loc["matured", "rms_gap_percent"] == 0).all()


def test_the_saved_table_is_the_frame_and_a_result_beside_it_stays(validation, tmp_path):
    (tmp_path / "cube.npz").write_text("kept")
    validation.save(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"cube.npz", "validation.csv"}
    expected = validation.to_frame().replace({"-put": "'-put"})
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "validation.csv"), expected)


def test_an_earlier_table_that_differs_is_renamed_and_a_users_own_stops_the_save(validation, tmp_path):
    table = tmp_path / "validation.csv"
    validation.save(tmp_path)
    validation.save(tmp_path)
    edited = table.read_text() + "approved\n"
    table.write_text(edited)
    validation.save(tmp_path)
    assert [path.read_text() for path in tmp_path.glob("*.previous-*")] == [edited]
    table.write_text("mine")
    with pytest.raises(jlsmc.JobError, match=r"validation\.csv: .* so it is not replaced"):
        validation.save(tmp_path)
    assert table.read_text() == "mine"


def test_printing_names_each_trades_worst_date_and_puts_the_worst_trade_first(validation):
    *_, worst, best = str(validation).splitlines()
    assert worst.split() == ["-put", "0.500", "5.0000", "10.00%", "-6.00%", "-14.00%", "1.00%"]
    assert best.split()[0] == "matured" and "4,096 inner paths" in str(validation)
