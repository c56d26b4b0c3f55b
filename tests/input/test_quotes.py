import json

import jsonschema
import numpy as np
import pytest

import jlsmc
from jlsmc._examples import example
from jlsmc._input import decode, encode
from jlsmc._input.encoding import digest
from jlsmc._input.schema import schema

TREASURY = """Date,"1 Mo","1.5 Month","6 Mo","1 Yr","10 Yr"
01/06/2026,3.70,3.69,3.56,3.48,4.18
01/05/2026,3.71,,3.57,N/A,4.17
"""
SERIES = "YC.B.U2.EUR.4F.G_N_A.SV_C_YM."
ECB = "KEY,FREQ,DATA_TYPE_FM,TIME_PERIOD,OBS_VALUE,TITLE\n" + "".join(
    f'{SERIES}{name},B,{name},2026-01-0{day},{value + day / 100:.2f},"AAA yield curve, {name}"\n'
    for name, value in (("BETA0", 1.2), ("SR_10Y", 2.9), ("SR_1Y6M", -0.3), ("SR_3M", 1.9), ("PY_10Y", 2.8))
    for day in (5, 6)
)
PORTAL = f""""DATE","TIME PERIOD","AAA - 10-year spot rate ({SERIES}SR_10Y)","AAA - 3-month ({SERIES}SR_3M)"
"2026-01-05","05 Jan 2026","2.95","1.95"
"""
SWAP = {
    "id": "s",
    "type": "swap",
    "index": "ESTR",
    "side": "payer",
    "notional": 1,
    "fixed_rate": 0.02,
    "end": "1Y",
}


@pytest.fixture
def load(tmp_path):
    def load(text, curve="table.csv", today="2026-01-06", market=(), **rest):
        (tmp_path / "table.csv").write_text(text)
        job = {
            "valuation_date": today,
            "market": {"currency": "EUR", "curves": {"EUR": curve}, **dict(market)},
            "scenarios": {"count": 256, "dates": ["1Y"]},
            "trades": [SWAP],
        }
        (tmp_path / "job.json").write_text(json.dumps(job | rest))
        return jlsmc.load(tmp_path / "job.json")

    return load


def test_the_treasurys_file_gives_the_par_yields_of_the_valuation_date(load, tmp_path):
    curve = load(TREASURY).market.curves["EUR"]
    assert curve.tenors == ("1M", "6W", "6M", "1Y", "10Y")
    assert curve.par_yields.tolist() == [0.037, 0.0369, 0.0356, 0.0348, 0.0418]
    assert jlsmc.read_curve(tmp_path / "table.csv", date="2026-01-05").tenors == ("1M", "6M", "10Y")
    with pytest.warns(UserWarning, match="no curve for 2026-01-08, so that of 2026-01-06"):
        load(TREASURY, today="2026-01-08")
    with pytest.raises(jlsmc.JobError, match="no curve for 2026-01-02; its days run from 2026-01-05"):
        load(TREASURY, today="2026-01-02")


def test_the_ecbs_downloads_give_their_spot_rates(load):
    curve = load(ECB).market.curves["EUR"]
    assert (curve.times.times, curve.zero_rates.tolist()) == (
        ("3M", "1Y6M", "10Y"),
        [0.0196, -0.0024, 0.0296],
    )
    assert load(PORTAL, today="2026-01-05").market.curves["EUR"].zero_rates.tolist() == [0.0195, 0.0295]
    both = ECB + ECB.partition("\n")[2].replace("G_N_A", "G_N_C")
    with pytest.raises(jlsmc.JobError, match="G_N_A and G_N_C; choose one with `series`"):
        load(both)
    assert len(load(both, {"file": "table.csv", "series": "G_N_C"}).market.curves["EUR"].zero_rates) == 3


@pytest.mark.parametrize(
    "text",
    [
        "tenor,quote\n1 year,1.9%\n3x6,2%\n",
        "Term;ESTR (%);SOFR (%)\n1Y;1,9;3,5\n2Y;;3,4\n3X6;2;\n",
        "curve,tenor,rate (bp)\nUSD,1Y,350\nEUR,1Y,190\nEUR,3x6,200\n",
    ],
)
def test_quotes_come_from_narrow_wide_and_long_tables(load, text):
    curve = load(text, {"index": "ESTR", "quotes": "table.csv"}).market.curves["EUR"]
    assert (curve.tenors, curve.quotes.tolist()) == (("1Y", "3x6"), [0.019, 0.02])


def test_swaptions_and_fixings_come_from_tables(load):
    model = {
        "type": "hull_white",
        "mean_reversion": 0.03,
        "volatility": {"index": "ESTR", "swaptions": "table.csv"},
    }
    scenarios = {"count": 256, "dates": ["1Y"], "models": {"EUR": model}}
    job = load("expiry,tenor,volatility (bp)\n1Y,5Y,60\n", 0.02, scenarios=scenarios)
    assert job.scenarios.models["EUR"].volatility.tenors == ("1Yx5Y",)
    job = load(
        "Date,SOFR,ESTR\n2026-01-02,3.6%,1.9%\n2026-01-05,3.7%,\n",
        0.02,
        market={"fixings": {"ESTR": "table.csv"}},
    )
    assert job.market.fixings == {"ESTR": {"2026-01-02": 0.019}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tenor,quote\n1Y,1.9\n", "row 2, value: 1.9 would be 190%"),
        ("tenor,quote\n1Y,1%\n1y,2%\n", "row 3, tenor: 1Y is repeated"),
        ("tenor,quote\n5,1%\n", "expected a tenor such as 5Y"),
        ("curve,tenor,quote\nUSD,1Y,1%\n", "none for EUR or ESTR"),
    ],
)
def test_a_tables_mistakes_name_their_rows(load, text, message):
    with pytest.raises(jlsmc.JobError, match=message):
        load(text, {"index": "ESTR", "quotes": "table.csv"})


LEGS = """id,type,netting_set,currency,side,notional,rate,index,end,fixed_rate,\
periods.end,periods.every,periods.roll,exchange_notional
x,legs,A,EUR,pay,2e6; 1e6,2%,,,,2Y,1Y,backward,yes
x,legs,,EUR,receive,2e6,,ESTR,,,2Y,6M,,
s,swap,A,,payer,1e6,,EURIBOR6M,10Y,2.5%,,,,
"""


def test_rows_with_one_id_are_the_legs_of_one_trade(tmp_path):
    (path := tmp_path / "book.csv").write_text(LEGS)
    legs, swap = jlsmc.read_trades(path)
    fixed, floating = legs.legs
    assert (legs.netting_set, swap.end, floating.index, fixed.periods.roll) == (
        "A",
        "10Y",
        "ESTR",
        "backward",
    )
    assert fixed.exchange_notional and np.array_equal(fixed.notional, [2e6, 1e6])
    path.write_text(LEGS.replace("x,legs,,", "x,legs,B,"))
    with pytest.raises(jlsmc.JobError, match="row 3, netting_set: differs from"):
        jlsmc.read_trades(path)


def test_the_desk_example_has_no_warnings_fits_the_schema_and_is_stored_exactly():
    job = jlsmc.load(example("desk"))
    assert jlsmc.check(job) == ()
    stored = json.loads(json.dumps(encode(job), sort_keys=True))
    jsonschema.validate(stored, schema())
    assert digest(decode(stored)) == digest(job)
