import pytest

from jlsmc._input.spelling import Cell, Style


@pytest.mark.parametrize(
    ("value", "spellings"),
    [
        (0.07, ["7%", "7 %", "7,0%", "7e-2", "7E-02", ".07", "0,07", "700bp", "+0.07"]),
        (1e6, ["1,000,000", "1.000.000", "1 000 000", "1\u202f000\u202f000,00", "1'000'000", "10,00,000"]),
        (-1234.5, ["-1,234.50", "(1,234.5)", "\u22121.234,5", "1234.5-"]),
        (1.125, ["1.125"]),
        (2.5e6, ["2500k", "2.5mm", "2,5 Mio", "2.5 MN", "0.0025bn"]),
    ],
)
def test_numbers_are_read_to_the_last_bit(value, spellings):
    assert [Style().number(text) for text in spellings] == [value] * len(spellings)


@pytest.mark.parametrize(
    "text", ["", "1,250", "1,2,3", "1.2.3", "1 2", "5M", "€5", "10²", "--1", "(-1)", "5%%"]
)
def test_doubtful_numbers_are_refused(text):
    with pytest.raises(ValueError):
        Style().number(text)


def test_three_capitals_beside_a_cells_number_are_dropped_only_if_they_are_a_currency():
    read = {"25 EUR": 25, "ZAR 25": 25, "25 MIO": 25e6, "EUR 25 MLN": 25e6, "25mm CHF": 25e6, "5 PCT": 0.05}
    assert {text: Style().number(Cell(text)) for text in read} == read
    for text in ("25 MIL", "MIO 25", "500 TSD", "3 LOT", "EUR 25 USD"):
        with pytest.raises(ValueError, match="expected a number"):
            Style().number(Cell(text))


def test_a_single_m_is_not_guessed():
    with pytest.raises(ValueError, match="for millions write mm"):
        Style().number("25m")
    with pytest.raises(ValueError, match="expected years"):
        Style().time("3mn")


def test_a_stated_decimal_mark_is_enforced():
    with pytest.raises(ValueError, match="decimal_mark is a comma"):
        Style(decimal_mark="comma").number("0.05")


@pytest.mark.parametrize(
    "text",
    [
        "2026-03-25",
        "2026/3/25",
        "20260325",
        "25/03/2026",
        "3/25/2026",
        "25.03.2026",
        "3/25/26",
        "25-Mar-26",
        "25MAR2026",
        "March 25, 2026",
        "Wed, 25th March 2026",
        "2026-03-25T00:00:00Z",
        "3/25/2026 12:00:00 AM",
    ],
)
def test_a_date_with_one_reading_needs_no_option(text):
    assert Style().time(text) == "2026-03-25"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("03/04/2026", "date_order"),
        ("25/03/26", "date_order"),
        ("2026-03-25T23:00:00Z", "time of day"),
        ("46106", "day number"),
        ("31/02/2026", "expected years"),
        ("Mar 2026", "expected years"),
        ("5%", "expected years"),
    ],
)
def test_doubtful_times_are_refused(text, message):
    with pytest.raises(ValueError, match=message):
        Style().time(text)


def test_tenors_may_be_spelt_out():
    assert [Style().time(text) for text in ("3m", "3 months", "10 Yrs", "-2w")] == ["3M", "3M", "10Y", "-2W"]
    spelt = ("on", "O/N", "Overnight", "1y6m", "10 bd", "10 business days")
    assert [Style().time(text) for text in spelt] == ["ON", "ON", "ON", "1Y6M", "10BD", "10BD"]
