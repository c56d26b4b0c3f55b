"""What is read of a folder, and what is refused."""

import re

import numpy as np
import ore_books as books
import pytest
import QuantLib as ql
from ore_books import xml

import jlsmc
from jlsmc._input import encode

pytestmark = pytest.mark.filterwarnings("ignore:.* line [0-9]+, ")
SWAP = {"swap": books.TRADES["swap"]}
# Funding would need a curve to be solved at every reading.
NO_FVA = ('name="fva">Y', 'name="fva">N')


def read(root, trades=SWAP, sets=None, **edits):
    return jlsmc.read_ore(books.folder(root, trades, sets, **{"ore": NO_FVA} | edits))


def test_only_what_the_chosen_trades_need_is_built(tmp_path):
    trades = SWAP | {"bond": ("Bond", xml(SecurityId="B")), "fx forward": books.TRADES["fx forward"]}
    master = books.folder(tmp_path, trades, ore=NO_FVA, curves=("FX Forward", "Something Else"))
    job = jlsmc.read_ore(master, trades=["swap"])
    assert set(job.market.curves) == {"EUR", "EUR-EURIBOR-6M", "EUR-CMS-10Y"}
    assert list(job.scenarios.models) == ["EUR"] and not job.market.fx
    with pytest.raises(jlsmc.JobError, match="did you mean 'swap'"):
        jlsmc.read_ore(master, trades=["swop"])


def test_all_that_is_not_supported_comes_in_one_message_by_line_and_id(tmp_path):
    surprise = books.floating("true", books.WEEKS_OLD, "EUR-ESTER", xml(Novelty="7"))
    trades = {
        "bond": ("Bond", xml(SecurityId="B")),
        "novel": ("Swap", xml(LegData=surprise)),
        "forward": books.TRADES["fx forward"],
        "other forward": books.TRADES["fx forward"],
    }
    edits = {"curves": ("FX Forward", "Something Else"), "ore": ('name="dva">Y', 'name="dim">Y')}
    with pytest.raises(jlsmc.JobError) as caught:
        read(tmp_path, trades, simulation=("<ReversionType>HullWhite", "<ReversionType>Mine"), **edits)
    expected = (
        "Trade bond, TradeType: 'Bond'",
        "Trade novel, Novelty: is not supported",
        "YieldCurve USD-IN-EUR, Type: 'Something Else' .* needed by forward .like other forward",
        "ReversionType: 'Mine'",
        "Analytic xva, dim: 'Y'",
    )
    for problem, pattern in zip(caught.value.problems, expected, strict=True):
        assert re.search(pattern, problem)
        file, line, tag = re.match(r"(\S+) line (\d+), (?:.*?, )?(\w+):", problem).groups()
        assert tag in (tmp_path / "Input" / file).read_text().splitlines()[int(line) - 1]


@pytest.mark.parametrize(
    ("edits", "message"),
    [
        (
            {"portfolio": ("<Portfolio>", '<!DOCTYPE a [<!ENTITY b "c">]><Portfolio>')},
            "line 1: has a DOCTYPE",
        ),
        ({"portfolio": ("<Portfolio>", "<Portfolio>" + "<a>" * 40)}, "nested more than 32"),
        ({"portfolio": ("</Portfolio>", "")}, r"portfolio\.xml line \d+: is not XML"),
        ({"portfolio": ("<Rate>0.025", "<Rate>2,5")}, "Trade swap, Rate: expected a number, not '2,5'"),
        ({"portfolio": ("2030-10-15", "2030-02-30")}, "EndDate: 2030-02-30 is not a date"),
        ({"portfolio": ("2030-10-15", "2020-10-15")}, "Trade swap, Rules: .*later than"),
        ({"portfolio": ("<Payer>true</Payer>", "<Payer>true</Payer>" * 2)}, "Payer: is repeated"),
        ({"portfolio": ("OPEN", "NONE")}, "Trade swap: its netting set, 'NONE', is not in the csaFile"),
        ({"fixings": ("2025-10-13", "2025-10-10")}, r"portfolio\.xml line 2, Trade swap, .*2025-10-13"),
        (
            {"market": ("EUR/2D/6M/5Y", "EUR/2D/6M/6Y")},
            "YieldCurve E6M, Quote: .* no IR_SWAP/RATE/EUR/2D/6M/5Y",
        ),
        ({"market": (" 0.0229", "")}, r"market\.txt line \d+: expected a date, a name and a number"),
        (
            {"curves": ("</Segments>", "</Segments><InterpolationMethod>Cubic</InterpolationMethod>")},
            "'Cubic'",
        ),
        ({"ore": ("curves.xml", "lost.xml")}, r"lost\.xml: no such file"),
        (
            {"ore": ("<Setup>", '<Setup><Parameter name="iborFallbackConfig">x</Parameter>')},
            "iborFallbackConfig",
        ),
        ({"simulation": ("20,3M", "0,3M")}, "Grid: needs a date after today"),
        ({"simulation": ("<Measure>", "<Novelty>1</Novelty><Measure>")}, "Novelty: is not supported"),
        ({"curves": (">1Y,5Y<", ">,<")}, "SwapTenors: expected a list"),
        ({"netting": (">SECURED<", ">OPEN<")}, "NettingSet OPEN: is defined twice"),
        ({"portfolio": ("</Portfolio>", "<trade id='a'>1</trade></Portfolio>")}, "trade a: is not a Trade"),
        ({"portfolio": ("<Rates>", "<Rates><Rate/>")}, "Rate: is empty"),
        ({"portfolio": ("2030-10-15", "2230-10-15")}, "Trade swap, .*1902 to 2198"),
        ({"simulation": ("20,3M", "2000000,1D")}, "Grid: .* at most 10,000"),
    ],
)
def test_a_fault_is_named(tmp_path, edits, message):
    with pytest.raises(jlsmc.JobError, match=message):
        read(tmp_path, **edits)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_as_windows_saves_them_give_the_same_job(tmp_path, encoding):
    trades = {"Zürich €": SWAP["swap"]}
    clean = read(tmp_path, trades)
    for path in (tmp_path / "Input").iterdir():
        text = "\n" + path.read_text("utf-8")
        path.write_text(
            text.replace(" ", ",") if path.name == "fixings.txt" else text, encoding, newline="\r\n"
        )
    assert encode(jlsmc.read_ore(tmp_path / "Input/ore.xml")) == encode(clean)
    assert clean.trades[0].id == "Zürich €"


def test_an_added_holiday_is_refused_only_where_it_would_move_a_date(tmp_path):
    setting = ("<Setup>", '<Setup><Parameter name="calendarAdjustment">days.xml</Parameter>')
    master = books.folder(tmp_path, SWAP, simulated=False, ore=setting)
    days = '<CalendarAdjustments><Calendar name="EUR">{}</Calendar></CalendarAdjustments>'
    master.with_name("days.xml").write_text(days.format(xml(AdditionalHolidays=xml(Date="2027-10-14"))))
    assert jlsmc.read_ore(master).trades
    master.with_name("days.xml").write_text(days.format(xml(AdditionalHolidays=xml(Date="2027-10-15"))))
    with pytest.raises(jlsmc.JobError, match="may move its dates"):
        jlsmc.read_ore(master)


def test_a_floating_leg_whose_stub_would_accrue_otherwise_is_refused(tmp_path):
    leg = books.floating("false", books.ODD_END, "EUR-EURIBOR-6M", day_count="ActActISMA")
    with pytest.raises(jlsmc.JobError, match="DayCounter: is not supported on a floating leg with these odd"):
        read(tmp_path, {"stub": ("Swap", xml(LegData=leg))})


def test_a_spread_on_the_interest_of_collateral_gets_a_warning(tmp_path):
    spread = ("<CollateralCompoundingSpreadPay>0", "<CollateralCompoundingSpreadPay>0.001")
    with pytest.warns(UserWarning, match="CollateralCompoundingSpreadPay: is left out"):
        read(tmp_path, sets={"swap": "SECURED"}, netting=spread)


def test_a_swaption_that_lapsed_while_its_swap_would_run_gets_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="OptionData: its last exercise is past .* lapsed, as in ORE"):
        read(tmp_path, {"call": books.TRADES["never called"]})


@pytest.mark.parametrize(
    ("trade", "edit", "message"),
    [
        (
            "bermudan",
            ('"Reversion">0.02', '"Reversion">0.05'),
            "its Reversion .* differs from that in engines",
        ),
        ("swaption", (">BlackBachelier<", ">LGM<"), "'LGM' is not supported"),
    ],
)
def test_the_simulations_own_engines_must_give_the_same_model(tmp_path, trade, edit, message):
    named = 'simulation.xml</Parameter>\n    <Parameter name="pricingEnginesFile">'
    master = books.folder(tmp_path, {trade: books.TRADES[trade]}, ore=(named, named + "other_"))
    engines = master.with_name("engines.xml").read_text()
    master.with_name("other_engines.xml").write_text(engines.replace(*edit))
    with pytest.raises(jlsmc.JobError, match=rf"other_engines\.xml line .*{message}"):
        jlsmc.read_ore(master)


@pytest.mark.parametrize(
    ("tenor", "roll", "end_of_month", "start"),
    [
        ("6M", "ModifiedFollowing", True, "2026-02-27"),
        ("6M", "ModifiedFollowing", False, "2026-02-27"),
        ("6M", "Following", False, "2026-04-30"),
        ("1W", "Preceding", False, "2026-04-24"),
    ],
)
def test_a_defined_index_ends_its_deposits_as_quantlib_does(tmp_path, tenor, roll, end_of_month, start):
    name = f"EUR-OWN-{tenor}"
    terms = xml(Id=name, FixingCalendar="TARGET", DayCounter="A360", SettlementDays=2)
    terms += xml(BusinessDayConvention=roll, EndOfMonth=end_of_month)
    entry = '<Index name="EUR-EURIBOR-6M">'
    job = read(
        tmp_path,
        {"leg": ("Swap", xml(LegData=books.floating("true", books.rules(*books.FORWARD, tenor), name)))},
        conventions=("</Conventions>", xml(IborIndex=terms) + "</Conventions>"),
        today=(entry, f'<Index name="{name}">Yield/EUR/E6M</Index>{entry}'),
    )
    end = ql.TARGET().advance(
        ql.DateParser.parseISO(start), ql.Period(tenor), getattr(ql, roll), end_of_month
    )
    assert job.market.indices[name]._conventions(name).later(start, tenor) == end.ISO()


def test_hagans_volatility_gives_the_factor_the_variance_that_it_has_in_ore(tmp_path):
    job = read(tmp_path, {"forward": books.TRADES["fx forward"]})
    model = job.scenarios.models["USD"]
    ends = jlsmc.Clock().times(model.volatility.times)
    growth = np.diff(np.exp(2 * 0.04 * np.append(0, ends))) / (2 * 0.04)
    variances = np.cumsum(np.asarray(model.volatility.values) ** 2 * growth)
    expected = 0.008**2 * np.minimum(ends, 1) + 0.01**2 * np.maximum(ends - 1, 0)
    np.testing.assert_allclose(variances[:-1], expected[:-1], rtol=1e-9)
    # ORE's factor is the price of USD, and the job's pair that of EUR.
    assert {(own.first, own.second): own.value for own in job.scenarios.correlations}["EUR", "EURUSD"] == -0.4


def test_a_correlation_with_the_inverse_pair_has_the_other_sign(tmp_path):
    job = read(tmp_path, {"forward": books.TRADES["fx forward"]}, simulation=("FX:USDEUR", "FX:EURUSD"))
    assert [own.value for own in job.scenarios.correlations] == [0.5, 0.4, -0.2]


def test_one_way_collateral_its_balance_and_a_break_are_kept(tmp_path):
    extra = (
        '<Parameter name="collateralBalancesFile">held.xml</Parameter><Parameter name="exerciseNextBreak">Y'
    )
    edits = {"ore": ('<Parameter name="fva">Y', extra), "netting": (">Bilateral<", ">CallOnly<")}
    action = xml(Type="Break", Owner="Mutual", Schedule=books.rules("2025-10-15", "2030-10-15", "2Y"))
    edits["portfolio"] = "<SwapData>", xml(TradeActions=xml(TradeAction=action)) + "<SwapData>"
    master = books.folder(tmp_path, SWAP, {"swap": "SECURED"}, **edits)
    balance = xml(NettingSetId="SECURED", Currency="EUR", InitialMargin=0, VariationMargin=750)
    master.with_name("held.xml").write_text(xml(CollateralBalances=xml(CollateralBalance=balance)))
    job = jlsmc.read_ore(master)
    terms = job.netting_sets["SECURED"].collateral
    assert (terms.threshold.theirs, terms.threshold.ours, terms.balance) == (20000, "none", 750)
    assert job.trades[0].break_date == "2027-10-15"
