"""Curves, quotes, fixings and surfaces in the layouts that desks and publishers give them."""

import datetime

import equinox as eqx
import openpyxl
import pandas as pd
import pytest

import jlsmc
from jlsmc._input.encoding import digest, encode
from jlsmc._input.jobs import decode, read_job

TREASURY = """Date,"1 Mo","1.5 Month","6 Mo","1 Yr","10 Yr"
01/06/2026,3.70,3.69,3.56,3.48,4.18
01/05/2026,3.71,,3.57,N/A,4.17
"""
SERIES = "YC.B.U2.EUR.4F.G_N_A.SV_C_YM."
ECB = "KEY,FREQ,CURRENCY,DATA_TYPE_FM,TIME_PERIOD,OBS_VALUE,TITLE\n" + "".join(
    f'{SERIES}{name},B,EUR,{name},2026-01-0{day},{value + day / 100:.2f},"AAA yield curve, {name}"\n'
    for name, value in (("BETA0", 1.2), ("SR_10Y", 2.9), ("SR_1Y6M", -0.3), ("SR_3M", 1.9), ("PY_10Y", 2.8))
    for day in (5, 6)
)
PORTAL = f""""DATE","TIME PERIOD","AAA - 10-year spot rate ({SERIES}SR_10Y)","AAA - 3-month ({SERIES}SR_3M)"
"2026-01-06","06 Jan 2026","2.95","1.95"
"""
ORE = """#Tenor,Date,CHF,EUR,EUR-EURIBOR-6M
1M,2026-02-06,1.0003,0.998,0.997
1Y,2027-01-06,1.004,0.98,0.97
"""
HULL_WHITE = {
    "type": "hull_white",
    "mean_reversion": 0.03,
    "volatility": {"index": "ESTR", "swaptions": "t.csv"},
}
FORWARD = {"id": "f", "type": "forward", "underlying": "ACME", "strike": 100, "expiry": 1}


@pytest.fixture
def read(write):
    """The reading of a job in which `t.csv` holds the text. It is not checked as a whole."""

    def read(text, curves=(), models=(), today="2026-01-06", sets=(), **market):
        folder = write(text, "t.csv").parent
        market |= {"currency": "EUR", "curves": {"EUR": 0.02, "USD": 0.036} | dict(curves)}
        market |= {"equities": {"ACME": {"spot": 100}}, "fx": {"EURUSD": {"spot": 1.1}}}
        scenarios = {"count": 256, "dates": ["1Y"], "models": dict(models)}
        job = {"valuation_date": today, "market": market, "scenarios": scenarios, "trades": [FORWARD]}
        return read_job(job | {"netting_sets": dict(sets)}, to_run=True, folder=folder)

    return read


@pytest.fixture
def curve(read):
    def curve(text, name="EUR", today="2026-01-06", **options):
        return read(text, {name: {"file": "t.csv", **options}}, today=today).job.market.curves[name]

    return curve


@pytest.mark.parametrize(
    "text",
    [
        "Curve,Tenor,Rate\nEUR,1Y,2%\nEUR,10Y,2.6%\nUSD,2Y,4%\n",
        "Curve Name,Ccy,Term,Zero Rate\nEUR-ESTR,EUR,1Y,2%\nEUR-ESTR,EUR,10Y,2.6%\nEURIBOR 6M,EUR,5Y,3%\n",
        "As Of Date,Tenor,Rate\n2026-01-05,1Y,9%\n2026-01-06,1Y,2%\n2026-01-06,10Y,2.6%\n2026-01-05,5Y,9%\n",
        "Tenor,Maturity Date,Rate\n1Y,2027-01-08,2%\n10Y,2036-01-08,2.6%\n",
        "Tenor,Date,Rate\n1Y,2027-01-08,2%\n10Y,2036-01-08,2.6%\n",
        "Maturity (years),USD zero rate,EUR zero rate\n1,4%,2%\n10,4%,2.6%\n",
        "1Y,10Y\n2%,2.6%\n",
        "Tenor,Years,Devise,Rate\n1Y,1.005,EUR,2%\n2Y,2,USD,4%\n10Y,10.01,EUR,2.6%\n",
        "Tenor,USD Curve,EUR Curve\n1Y,4%,2%\n10Y,4%,2.6%\n",
        "Curve Type,Tenor,Rate\nEUR OIS,1Y,2%\nEUR GOV,2Y,4%\nEUR OIS,10Y,2.6%\n",
        "Tenor,1Y,10Y\nDiscount factor,0.98,0.77\nZero rate (%),2,2.6\n",
        ",1Y,10Y\nUSD,4%,4%\nEUR,2%,2.6%\n",
        "Currency,1Y,10Y\nUSD,4%,4%\nEUR,2%,2.6%\n",
        "Date,1 Yr,10 Yr\n05/01/2026,0.09,0.09\n06/01/2026,0.02,0.026\n13/01/2026,0.09,0.09\n",
        "Tenor,Rate\n1Y,2%\n1Y,2%\n10Y,2.6%\n\nSource: the desk, 6 January\nIndicative levels only\n",
        "Tenor,Rate\n1Y,2%\n10Y,2.6%\n(c) 2026 The Bank\nLast updated,06/01/2026\n",
        "EUR zero rates as of 06/01/2026 (%)\nTenor,Rate\n1Y,2\n10Y,2.6\n",
        "Shift: 0%\nTenor,Rate\n1Y,0.02\n10Y,0.026\n",
        "Tenor,Rate,Unit\n1Y,2,%\n10Y,260,bp\n",
        "Term,Unit,zero_rate_pct\n1,YR,2\n10,YR,2.6\n",
        "Tenor,Zero Rate (USD),Zero Rate (EUR)\n1Y,4%,2%\n10Y,4%,2.6%\n",
        "COB,Tenor,Rate\n20260106,1Y,2%\n20260106,10Y,2.6%\n20260105,5Y,9%\n",
        "Tenor,2026-01-05,2026-01-06\n1Y,9%,2%\n10Y,9%,2.6%\n",
        "Date,1Y,10Y\n2026-01-06 17:30,2%,2.6%\n",
        "Devise,Date,1Y,10Y\nUSD,2026-01-06,4%,4%\nEUR,2026-01-06,2%,2.6%\n",
        "Type,Tenor,Rate\nZero,1Y,2%\nPar,5Y,9%\nZero,10Y,2.6%\n",
    ],
    ids=range(26),
)
def test_a_curve_takes_its_own_rows_in_any_layout(curve, text):
    assert eqx.tree_equal(curve(text), jlsmc.Curve(["1Y", "10Y"], [0.02, 0.026]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Currency,Tenor,Rate\nUSD,1Y,4%\n", "Currency: has rows for USD, and none for EUR"),
        ("Ticker,Tenor,Rate\nA,1Y,4%\nB,2Y,4%\n", "Ticker: has rows for A, B"),
        ("Counterparty ID,Tenor,Rate\nA,1Y,4%\n", "Counterparty ID: has rows for A"),
        ("Curve,Tenor,Rate\nEUR,1Y,4%\n,2Y,4%\n", "row 3, Curve: is empty"),
        ("Tenor,Strike,Rate\n1Y,100,4%\n", "Strike: has rows for 100"),
        ("Tenor,Expiry,Rate\n1Y,5Y,4%\n2Y,5Y,4%\n", "Expiry: does not go with the column Tenor"),
        ("Tenor,Maturity,Rate\n1Y,2026-10-06,4%\n2Y,2027-10-06,4%\n", "Maturity: does not go with"),
        ("Date,Tenor,Rate\n2025-12-29,1Y,4%\n", "2025-12-29 is over a week earlier"),
        ("Date,Tenor,Rate\n2026-01-07,1Y,4%\n", "its days run from 2026-01-07"),
        ("Tenor,Date,Rate\n1M,2026-01-06,4%\n1Y,2026-12-07,4%\n", "Date: does not go with"),
        ("Tenor,Par Rate\n1Y,4%\n", "under the curve's quotes"),
        ("Date,1 Yr,10 Yr\n2026-01-06,3.48,4.18\n", "3.48 is read as 348%"),
        ("Date,1 Yr,10 Yr\n01/06/2026,2%,2%\n", "date_order"),
        ("Date,5 YR,7 YR,10 YR\n01/06/2026,1.4,1.6,1.9\n", "real yields"),
        (TREASURY, "USD rates, not EUR"),
        ("tenor,rate\n1Y,0.35\n", "0.35 is read as 35%"),
        ("tenor,EUR\n1Y,0.97\n", "if these are discount factors"),
        ("tenor,df\n1Y,0.04\n", "give rates as zero_rates"),
        ("term,rate\n7,4%\n30,4%\n90,4%\n", "90D for days"),
        ("USD SOFR curve\nTenor,Rate\n1Y,4%\n", "title: has rows for USD, and none for EUR"),
        ("As of 15 June 2025\nTenor,Rate\n1Y,4%\n", "2025-06-15 is over a week earlier"),
        ("Stichtag,Tenor,Rate\n2025-06-15,1Y,4%\n", "2025-06-15 is over a week earlier"),
        ("Stichtag,Tenor,Rate\n2026-01-06,1Y,4%\n2026-01-05,2Y,4%\n", "Stichtag: does not go with"),
        ("Tenor,Rate,Compounding\n1Y,4%,Annual\n", "none for continuously compounded"),
        ("Type,Tenor,Rate\nDeposit,1Y,4%\nSwap,2Y,4%\n", "none for continuously compounded"),
        ("Scenario,Tenor,Rate\nBase,1Y,4%\nUp,2Y,5%\n", "Scenario: has rows for Base, Up"),
    ],
    ids=range(26),
)
def test_a_table_that_may_hold_another_curve_is_refused(curve, text, message):
    with pytest.raises(jlsmc.JobError, match=message):
        curve(text)


def test_a_title_may_be_overruled(curve):
    text = "Under USD collateral, as of 2025-06-02\nTenor,Rate\n1Y,2%\n"
    assert curve(text, ignore_columns=["title"]).zero_rates.tolist() == [0.02]


def test_a_column_of_units_completes_the_tenors(curve):
    assert eqx.tree_equal(curve("Term,Unit,Rate\n6,MO,2%\n"), jlsmc.Curve(["6M"], [0.02]))


def test_a_plain_date_beside_the_day_of_the_quotes_is_the_maturity(curve):
    found = curve("Rates in %\nAs of,Date,DF\n2026-01-06,2027-01-06,0.98\n")
    assert eqx.tree_equal(found, jlsmc.Curve(["2027-01-06"], discount_factors=[0.98]))


def test_options_say_which_rows_and_unit_are_meant(curve):
    text = "Curve,Date,Tenor,Rate\nA,2025-06-02,1Y,2\nB,2025-06-02,1Y,3\n"
    assert curve(text, series="B", date="2025-06-02", unit="percent").zero_rates.tolist() == [0.03]
    with pytest.raises(jlsmc.JobError, match="has no series C"):
        curve("tenor,rate\n1Y,2%\n", series="C")
    with pytest.raises(jlsmc.JobError, match="no column of days"):
        curve("tenor,rate\n1Y,2%\n", date="2025-06-02")


def test_the_treasurys_file_gives_the_par_yields_of_the_valuation_date(read, curve, tmp_path):
    today = curve(TREASURY, "USD")
    assert today.tenors == ("1M", "6W", "6M", "1Y", "10Y")
    assert today.par_yields.tolist() == [0.037, 0.0369, 0.0356, 0.0348, 0.0418]
    assert eqx.tree_equal(curve(TREASURY.upper(), "USD"), today)
    assert jlsmc.read_curve(tmp_path / "t.csv", date="2026-01-05").tenors == ("1M", "6M", "10Y")
    (warning,) = read(TREASURY, {"USD": "t.csv"}, today="2026-01-13").file_warnings
    assert "nothing for 2026-01-13, so 2026-01-06 is used" in warning
    assert eqx.tree_equal(curve(TREASURY, "USD", "2026-06-01", date="2026-01-06"), today)


def test_the_ecbs_downloads_give_their_spot_rates(curve):
    expected = jlsmc.Curve(["3M", "1Y6M", "10Y"], [0.0196, -0.0024, 0.0296], day_count="ACT/365F")
    assert eqx.tree_equal(curve(ECB), expected)
    assert curve(PORTAL).zero_rates.tolist() == [0.0195, 0.0295]
    both = ECB + ECB.partition("\n")[2].replace("G_N_A", "G_N_C").replace("1.96", "1.5")
    with pytest.raises(jlsmc.JobError, match="G_N_A, G_N_C; choose one with `series`"):
        curve(both)
    assert curve(both, series="G_N_C").zero_rates[0] == 0.015


@pytest.mark.parametrize(("name", "factors"), [("EUR", [0.998, 0.98]), ("EURIBOR6M", [0.997, 0.97])])
def test_ores_report_gives_discount_factors_on_its_dates(curve, name, factors):
    assert eqx.tree_equal(
        curve(ORE, name), jlsmc.Curve(["2026-02-06", "2027-01-06"], discount_factors=factors)
    )


@pytest.mark.parametrize(
    "text",
    [
        "tenor,quote\n18 months,1.925%\n3x6,2%\n",
        "Tenor;Mid\n1,5Y;1,925%\n3x6;2,000%\n",
        "Term;ESTR (%);SOFR (%)\n18M;1,925;3,500\n2Y;;3,400\n3X6;2;\n",
        "curve,tenor,rate (bp)\nUSD,1Y,350\nEUR,18M,192.5\nEUR,3x6,200\n",
        "Type,Tenor,Start Date,End Date,Bid,Ask,Par Rate\n"
        "OIS,18M,2026-01-08,2027-07-08,1%,3%,1.925%\nFRA,3x6,2026-04-08,2026-07-08,1%,3%,2%\n",
        "Index,18M,3x6\n€STR,1.925%,2%\nSOFR,4%,4%\n",
    ],
    ids=range(6),
)
def test_quotes_come_from_narrow_wide_and_long_tables(read, text):
    curve = read(text, {"EUR": {"index": "ESTR", "quotes": "t.csv"}}).job.market.curves["EUR"]
    assert (curve.tenors, curve.quotes.tolist()) == (("18M", "3x6"), [0.01925, 0.02])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tenor,quote\n1Y,1.9\n", "row 2, quote: 1.9 is read as 190%"),
        ("tenor,quote\n1Y,1%\n1y,2%\n", "row 3, quote: 1Y is repeated"),
        ("tenor,quote\n5,1%\n", "expected a tenor such as 5Y"),
        ("curve,tenor,quote\nUSD,1Y,1%\n", "none for EUR or ESTR"),
        ("curve,tenor,quote\nEUR,1Y,1%\nEUR,2Y,\n", "row 3, quote: is empty"),
        ("tenor,start,quote\n1Y,2027-01-08,1%\n", "its days run from 2027-01-08"),
        ("start,tenor,quote\n1Y,1Y,1%\n5Y,5Y,2%\n", "start: does not go with"),
        ("instrument,tenor,quote\nESTR OIS,1Y,1%\nEuribor swap,5Y,2%\n", "instrument: has rows for"),
    ],
)
def test_a_tables_mistakes_name_their_rows(read, text, message):
    with pytest.raises(jlsmc.JobError, match=message):
        read(text, {"EUR": {"index": "ESTR", "quotes": "t.csv"}})


@pytest.mark.parametrize(
    "text",
    [
        "Reference Entity,Ccy,Tenor,Maturity,Spread (bp)\n"
        "Bank A,EUR,5Y,2030-12-20,145\nBank B,USD,5Y,2030-12-20,60\n",
        "Ticker,Tier,Spread1y,Spread5y\nBank A,SNRFOR,,1.45%\nBank B,SUBLT2,1%,2%\n",
    ],
    ids=range(2),
)
def test_a_counterparty_takes_its_own_spreads(read, text):
    job = read(text, sets={"Bank A": {"counterparty": {"cds": "t.csv"}}}).job
    assert job.netting_sets["Bank A"].counterparty.cds.tolist() == [0.0145]


def test_a_tables_recovery_must_be_the_jobs(read):
    text = "Name,Tenor,Spread (bp),Recovery\nBank A,5Y,145,25\nBank B,5Y,60,40\n"
    job = read(text, sets={"Bank A": {"counterparty": {"cds": "t.csv", "recovery": "25%"}}}).job
    assert job.netting_sets["Bank A"].counterparty.cds.tolist() == [0.0145]
    with pytest.raises(jlsmc.JobError, match=r"row 2, Recovery: is 25, but the job's recovery is 0\.4"):
        read(text, sets={"Bank A": {"counterparty": {"cds": "t.csv"}}})


@pytest.mark.parametrize(
    "text",
    [
        "Expiry,Tenor,Black Vol,Normal Vol (bp)\n1Y,5Y,30%,60\n1Y,10Y,30%,62\n2Y,5Y,30%,65\n",
        "tenor,vol\n1Yx5Y,60bp\n1Y x 10Y,62bp\n2Yx5Y,65bp\n",
        ",5Y,10Y\n1Y,60bp,62bp\n2Y,65bp,\n",
        "Normal vol (bp),5Y,10Y\n1Y,60,62\n2Y,65,-\n",
        "Expiry \\ Tenor,5Y,10Y\n1Y,60bp,62bp\n2Y,65bp,\n",
        "Swap Tenor,1Y,2Y\n5Y,60bp,65bp\n10Y,62bp,\n",
        "Expiry,Tenor,Strike,Vol\n1Y,5Y,ATM,60bp\n1Y,5Y,1%,70bp\n1Y,10Y,ATM,62bp\n2Y,5Y,ATM,65bp\n",
        ",Expiry,\n,1Y,2Y\n5Y,60bp,65bp\n10Y,62bp,\n",
        ",Tenor,\n,5Y,10Y\n1Y,60bp,62bp\n2Y,65bp,\n",
    ],
    ids=range(9),
)
def test_swaptions_come_from_lists_and_matrices(read, text):
    quoted = read(text, models={"EUR": HULL_WHITE}).job.scenarios.models["EUR"].volatility
    expected = {"1Yx5Y": 0.006, "1Yx10Y": 0.0062, "2Yx5Y": 0.0065}
    assert dict(zip(quoted.tenors, quoted.swaptions, strict=True)) == expected


@pytest.mark.parametrize(
    ("corner", "message"),
    [("Tenor", "either side could be the expiries"), ("Black vol", "has no normal_vol")],
)
def test_a_doubtful_matrix_of_swaptions_is_refused(read, corner, message):
    with pytest.raises(jlsmc.JobError, match=message):
        read(f"{corner},5Y,10Y\n1Y,1%,1%\n", models={"EUR": HULL_WHITE})


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("SOFR", "observation_date,SOFR\n2026-01-01,\n2026-01-02,{0}\n2026-01-05,{1}\n"),
        ("SOFR", "DATE,DFF,SOFR\n2026-01-01,9,.\n2026-01-02,9,{0}\n2026-01-05,9,{1}\n"),
        (
            "SOFR",
            "Effective Date,Rate Type,Rate (%),1st Percentile (%),SOFR Index\n01/05/2026,EFFR,9,9,\n"
            "01/05/2026,SOFR,{1},9,\n01/05/2026,SOFRAI,,,1.2\n01/02/2026,SOFR,{0},9,\n",
        ),
        (
            "ESTR",
            "DATE,TIME PERIOD,Euro short-term rate - Trimmed mean (EST.B.EU000A2X2A25.WT)\n"
            "2026-01-02,02 Jan 2026,{0}\n2026-01-05,05 Jan 2026,{1}\n",
        ),
        (
            "ESTR",
            "KEY,TIME_PERIOD,OBS_VALUE\nEST.B.EU000A2X2A25.WT,2026-01-02,{0}\n"
            "EST.B.EU000A2X2A25.WT,2026-01-05,{1}\nEST.B.EU000A2X2A25.TT,2026-01-05,60000\n",
        ),
        (
            "SONIA",
            "Date,Daily overnight index average (SONIA) rate  [a]  IUDSOIA\n05 Jan 26,{1}\n02 Jan 26,{0}\n",
        ),
        (
            "SARON",
            "CubeId;snbgwdzid\nPublishingDate;2026-01-06 09:00\n\nDate;D0;Value\n2026-01-01;SARON;\n"
            "2026-01-02;LZ;9\n2026-01-02;SARON;{0}\n2026-01-05;SARON;{1}\n",
        ),
        ("EURIBOR6M", "Date,Euribor 3M,Euribor 6M\n2026-01-02,9,{0}\n2026-01-05,9,{1}\n2026-01-05,9,{1}\n"),
        ("EURIBOR6M", "Date,3M,6M\n2026-01-02,9,{0}\n2026-01-05,9,{1}\n"),
        (
            "EURIBOR6M",
            "Index,Tenor,Date,Fixing\nEuribor,6M,2026-01-02,{0}\nEuribor,3M,2026-01-02,9\nEuribor,6M,2026-01-05,{1}\n",
        ),
        ("ESTR", "Date,Euro Short-Term Rate (€STR)\n2026-01-02,{0}\n2026-01-05,{1}\n"),
        ("ESTR", "Date,2026-01-02,2026-01-05\nESTR,{0},{1}\n"),
        ("EURIBOR6M", ",2026-01-02,2026-01-05\n3M,9,9\n6M,{0},{1}\n"),
        ("EURIBOR6M", "Date,Euribor 3 months,Euribor 6 months\n2026-01-02,9,{0}\n2026-01-05,9,{1}\n"),
        ("SOFR", "Fixing Date,Publication Date,Rate\n2026-01-02,2026-01-05,{0}\n2026-01-05,2026-01-06,{1}\n"),
    ],
    ids=range(15),
)
@pytest.mark.parametrize(
    ("percents", "rates"), [((1.925, 1.931), (0.01925, 0.01931)), ((0.05, 0.04), (0.0005, 0.0004))]
)
def test_published_fixings_are_in_percent_at_any_level(read, name, text, percents, rates):
    curves = dict.fromkeys(("EUR", "USD", "GBP", "CHF"), rates[0])
    fixings = read(text.format(*percents), curves, fixings={name: "t.csv"}).job.market.fixings[name]
    assert fixings == {"2026-01-02": rates[0], "2026-01-05": rates[1]}


@pytest.mark.parametrize(
    ("row", "level", "options", "rate"),
    [
        ("2026-01-05,0.05", 0.048, {}, 0.05),
        ("2026-01-05,0.0005", 0.0004, {}, 0.0005),
        ("2026-01-05,0.05", 0.02, {}, None),
        ("2025-08-05,0.019", 0.002, {}, None),
        ("2026-01-05,480", 0.048, {}, None),
        ("2026-01-05,0.05", 0.02, {"unit": "percent"}, 0.0005),
        ("2026-01-05,0.05", 0.0005, {"unit": "fraction"}, 0.05),
    ],
)
def test_the_curve_settles_the_unit_of_fixings_or_they_are_refused(read, row, level, options, rate):
    def fixings():
        job = read(f"date,rate\n{row}\n", {"USD": level}, fixings={"SOFR": {"file": "t.csv", **options}}).job
        return list(job.market.fixings["SOFR"].values())

    if rate is None:
        with pytest.raises(jlsmc.JobError, match="set `unit` to percent or fraction"):
            fixings()
    else:
        assert fixings() == [rate]


@pytest.mark.parametrize(
    "text",
    [
        "Date,Open,Close,Adj Close,Volume\n2026-01-05 16:00:00-05:00,1,101.5,1,1\n",
        "Date,Time,Close/Last\n2026-01-05,16:00,$101.50\n",
        "Ticker,Date,Price\nACME,2026-01-05,101.5\nBOLT,2026-01-02,7\n",
    ],
)
def test_a_share_takes_its_own_closes(read, text):
    assert read(text, fixings={"ACME": "t.csv"}).job.market.fixings == {"ACME": {"2026-01-05": 101.5}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Symbol,Date,Close\nBOLT,2026-01-05,7\n", "none for ACME"),
        ("Date,Close\n2026-01-05 12:00,7\n2026-01-05 16:00,8\n", "repeated, with another number"),
        ("Date,Close\n2026-01-04T23:00:00Z,7\n", "next day's midnight"),
        ("Date,SP500\n2026-01-05,7\n", "`series` may name another column"),
    ],
)
def test_doubtful_closes_are_refused(read, text, message):
    with pytest.raises(jlsmc.JobError, match=message):
        read(text, fixings={"ACME": "t.csv"})


GRID = jlsmc.LocalVolatility(["2026-06-19", "2026-12-18"], [90, 110], [[0.24, 0.18], [0.23, 0.19]])
CHAIN = """ACME Inc,Last: 100,Change: 1
Expiration Date,Calls,Bid,Vol,IV,Strike,Puts,Bid,Vol,IV
Fri Jun 19 2026,A,1,5,0.3,90,B,1,5,0.24
Fri Jun 19 2026,A,1,5,0.18,110,B,1,5,0.3
Fri Dec 18 2026,A,1,5,0,90,B,1,5,0.23
Fri Dec 18 2026,A,1,5,0.19,110,B,1,5,0.3
"""


@pytest.fixture
def surface(read):
    def surface(text):
        model = {"type": "local_volatility", "implied": "t.csv"}
        return read(text, models={"ACME": model}).job.scenarios.models["ACME"]

    return surface


@pytest.mark.parametrize(
    "text",
    [
        ",90,110\n2026-06-19,24%,18%\n2026-12-18,23%,19%\n",
        "Strike,2026-12-18,2026-06-19\n110,19%,18%\n90,23%,24%\n",
        ";19.06.2026;18.12.2026\n90;0,24;0,23\n110;0,18;0,19\n",
        "Ticker,Expiry,90,110\nACME,2026-06-19,24%,18%\nBOLT,2026-06-19,9%,9%\nACME,2026-12-18,23%,19%\n",
        CHAIN,
        "Expiry,Put IV,Call IV,Strike\n2026-06-19,24%,,90\n2026-06-19,9%,18%,110\n"
        "2026-12-18,23%,9%,90\n2026-12-18,,19%,110\n",
        "Quote Date,Expiration,Type,Strike,Implied Volatility\n2026-01-06,2026-06-19,Put,90,24%\n"
        "2026-01-06,2026-06-19,Call,90,9%\n2026-01-06,2026-06-19,Call,110,18%\n2026-01-05,2026-06-19,Call,100,9%\n"
        "2026-01-06,2026-12-18,Put,90,23%\n2026-01-06,2026-12-18,Call,110,19%\n",
        ",Puts,,Calls\nExpiry,IV,Strike,IV\n2026-06-19,24%,90,9%\n2026-06-19,9%,110,18%\n"
        "2026-12-18,23%,90,9%\n2026-12-18,9%,110,19%\n",
        "lastTradeDate,expiry,strike,delta,IV\n2026-01-06,2026-06-19,90,0.7,24%\n2026-01-05,2026-06-19,110,0.3,18%\n"
        "2026-01-02,2026-12-18,90,0.7,23%\n2026-01-06,2026-12-18,110,0.3,19%\n",
        "Expiry,Forward,K=90,K=110\n2026-01-06,100,80%,70%\n2026-06-19,101,24%,18%\n2026-12-18,102,23%,19%\n",
    ],
    ids=range(10),
)
def test_a_surface_comes_from_a_matrix_either_way_round_or_a_chain(surface, text):
    assert eqx.tree_equal(surface(text), GRID)


def test_a_chain_with_no_spot_gives_the_mean_of_call_and_put(write):
    assert jlsmc.read_surface(write(CHAIN, "t.csv")).implied[0].tolist() == [0.27, 0.24]
    assert eqx.tree_equal(jlsmc.read_surface(write(CHAIN, "t.csv"), spot=100), GRID)


def test_a_workbook_and_a_dataframe_may_have_dates_and_numbers_as_headers(tmp_path):
    days = [datetime.datetime(2026, 6, 19), datetime.datetime(2026, 12, 18)]
    book = openpyxl.Workbook()
    for row in ([None, *days], [90, 0.24, 0.23], [110, 0.18, 0.19]):
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    frame = pd.DataFrame(GRID.implied, pd.Index(days, name="expiry"), GRID.strikes)
    for source in (tmp_path / "t.xlsx", frame, frame.T.rename_axis("strike"), frame.rename_axis(None)):
        assert eqx.tree_equal(jlsmc.read_surface(source), GRID)


def test_expiries_may_have_strikes_of_their_own(read, surface):
    text = "expiry,strike,volatility\n2026-06-19,95,22%\n2026-06-19,102.5,20%\n1Y,100,21%\n"
    quotes = {"2026-06-19@95": 0.22, "2026-06-19@102.5": 0.2, "1Y@100": 0.21}
    assert eqx.tree_equal(surface(text), jlsmc.LocalVolatility(implied=quotes))
    heston = {"type": "heston", "v0": 0.04, "kappa": 1, "theta": 0.04, "xi": 0.3, "rho": 0}
    job = read(text, models={"ACME": heston | {"calibration": {"options": "t.csv"}}}).job
    assert job.scenarios.models["ACME"].calibration.tenors == tuple(quotes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",0.5,1\n90,24%,23%\n110,18%,19%\n", "either side could be the strikes"),
        ("expiry,0.9,1.1\n1Y,24%,18%\n", "far from ACME's spot"),
        ("expiry,90,110\n30,24%,18%\n90,24%,\n", "90D for days"),
        ("expiry,strike,vol\n1Y,90%,24%\n", "a strike is a level of the spot"),
        ("expiry,strike,vol\n1Y,90,24%\n1Y,,24%\n", "needs a strike"),
        ("expiry,90,110,high\n1Y,24%,18%,20%\n", "high: is not a strike"),
        ("Delta,1Y,2Y\n25,24%,23%\n75,18%,19%\n", "Delta: a strike is a level"),
        ("expiry,moneyness,vol\n1Y,90%,24%\n", "moneyness: a strike is a level"),
        ("Expiry \\ Strike (%),90,110\n1Y,24%,18%\n", "a strike is a level"),
        ("expiry,90,110\n2026-01-06,24%,18%\n", "only options that expire today"),
    ],
)
def test_a_doubtful_surface_is_refused(surface, text, message):
    with pytest.raises(jlsmc.JobError, match=message):
        surface(text)


@pytest.mark.parametrize(
    ("place", "text", "mapping"),
    [
        ("futures", "Contract;Price\n2026-03;96,7\n17.06.2026;96,85\n", {"2026-03": 96.7, "2026-06": 96.85}),
        ("points", "Tenor,Points\nO/N,0.5\n6M,85.5\n", {"ON": 0.5, "6M": 85.5}),
        ("dividends", "Ex-Date,Amount,Note\n15/05/2026,4,final\n", {"2026-05-15": 4}),
        ("spreads", "Tenor,Spread (bp)\n2Y,-3\n5Y,-6\n", {"2Y": -0.0003, "5Y": -0.0006}),
        (
            "options",
            "label,vol %\n1Y@ATM,8\n1Y@25RR,-0.5\n1Y@25BF,0.25\n",
            {"1Y@ATM": 0.08, "1Y@25RR": -0.005, "1Y@25BF": 0.0025},
        ),
        (
            "swaptions",
            "Expiry,2Y,5Y\n1Y,35%,31%\n2Y,33%,30%\n",
            {"1Yx2Y": 0.35, "1Yx5Y": 0.31, "2Yx2Y": 0.33, "2Yx5Y": 0.3},
        ),
    ],
)
def test_every_list_of_quotes_may_be_a_table(tmp_path, place, text, mapping):
    def job(**given):
        quotes = {
            "futures": {"2026-03": 96},
            "points": {"1M": 10},
            "dividends": {"1Y": 1},
            "spreads": {"2Y": 0},
        }
        quotes |= {"options": {"1Y": 0.1}, "swaptions": {"1Yx2Y": 0.3}} | given
        pair = {"spot": 1.1, "points": quotes["points"]}
        pair["basis"] = {"indices": ["ESTR", "SOFR"], "spreads": quotes["spreads"]}
        market = {
            "currency": "USD",
            "curves": {"USD": {"index": "SOFR", "futures": quotes["futures"]}, "EUR": 0.02},
            "fx": {"EURUSD": pair},
            "equities": {"A": {"spot": 100, "dividends": quotes["dividends"]}},
        }
        swaptions = {"index": "SOFR", "swaptions": quotes["swaptions"], "quoted_as": "lognormal"}
        models = {
            "EURUSD": {"type": "gbm", "volatility": {"options": quotes["options"]}},
            "USD": {"type": "hull_white", "mean_reversion": 0.03, "volatility": swaptions},
        }
        trade = {"id": "t", "type": "forward", "underlying": "EURUSD", "strike": 1.1, "expiry": 1}
        scenarios = {"count": 64, "dates": [1], "models": models}
        document = {
            "valuation_date": "2026-01-15",
            "market": market,
            "scenarios": scenarios,
            "trades": [trade],
        }
        return read_job(document, to_run=True).job

    (tmp_path / "quotes.csv").write_text(text)
    exact = job(**{place: mapping})
    assert (
        digest(job(**{place: str(tmp_path / "quotes.csv")})) == digest(exact) == digest(decode(encode(exact)))
    )
