"""`explain`, against Black and Scholes's formula. The jobs have the shapes of the guide's."""

import csv
import dataclasses
import functools
import json
import sys

import equinox as eqx
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.special import ndtr

import jlsmc
from jlsmc._cli import main, runtime
from jlsmc._explain.explain import _labelled
from jlsmc._explain.stages import Book, Cause, stages
from jlsmc._planning.numbers import as_arrays

FRIDAY, MONDAY, EXPIRY = "2026-01-16", "2026-01-19", "2027-01-15"
RATE = 0.04
MEASURES = ("npv", "cva")
CALL = jlsmc.European("ACME", "call", 100, EXPIRY, id="call", quantity=10_000)
ODD = "=$hedge$"
HEDGE = jlsmc.Forward("ACME", 104, EXPIRY, id=ODD, quantity=-1_000)
SPOT, VOLATILITY = "market.equities.ACME.spot", "scenarios.models.ACME.volatility"
HAZARD = "netting_sets.default.counterparty.hazard_rate"


def job(day=FRIDAY, trades=(CALL,), spot=100.0, volatility=0.25, hazard_rate=0.02, seed=1, **rest):
    market = {"curves": {"USD": RATE}, "equities": {"ACME": jlsmc.Equity(spot)}} | rest.pop("market", {})
    dates = rest.pop("dates", {"end": "1Y", "every": "1W"})
    rest.setdefault("netting_sets", {"default": jlsmc.NettingSet(jlsmc.Credit(hazard_rate))})
    scenarios = jlsmc.Scenarios(1024, dates, {"ACME": jlsmc.GBM(volatility)}, seed=seed)
    return jlsmc.Job(jlsmc.Market("USD", **market), scenarios, trades, valuation_date=day, **rest)


def explained(before, after, **options):
    found = jlsmc.explain(before, after, **{"measures": MEASURES} | options)
    for changes in (found.total, *found.netting_sets.values()):
        for own in filter(None, vars(changes).values()):
            parts = own.time + sum(map(np.sum, own.market.values())) + own.trades + own.unexplained
            assert parts == pytest.approx(own.after - own.before, abs=1e-6)
    return found


def call_value(days, spot=100.0, volatility=0.25):
    deviation, strike = volatility * np.sqrt(days / 365), 100 * np.exp(-RATE * days / 365)
    d = np.log(spot / strike) / deviation + deviation / 2
    return 10_000 * (spot * ndtr(d) - strike * ndtr(d - deviation))


def call_cva(days, spot=100.0, volatility=0.25, hazard_rate=0.02):
    """The discounted EE is today's value on each week's end before the expiry."""
    return 0.6 * call_value(days, spot, volatility) * -np.expm1(-hazard_rate * ((days - 1) // 7 * 7) / 365)


@functools.cache
def weekend():
    return explained(job(), job(MONDAY, (CALL, HEDGE), 101.5, 0.24, 0.021))


@pytest.mark.parametrize(
    ("measure", "exact", "tolerance"), [("npv", call_value, 1e-4), ("cva", call_cva, 0.02)]
)
def test_time_and_each_quote_have_their_exact_parts(measure, exact, tolerance):
    change = getattr(weekend().netting_sets["default"], measure)
    moves = {SPOT: ("spot", 100, 101.5), VOLATILITY: ("volatility", 0.25, 0.24)}
    moves |= {HAZARD: ("hazard_rate", 0.02, 0.021)} if measure == "cva" else {}
    middle = {key: (old + new) / 2 for key, old, new in moves.values()}
    assert change.time == pytest.approx(exact(361) - exact(364), rel=2 * tolerance)
    for path, (key, old, new) in moves.items():
        bumped = exact(361, **middle | {key: new}) - exact(361, **middle | {key: old})
        assert change.market[path] == pytest.approx(bumped, rel=2 * tolerance)
        assert change.market_error[path] < tolerance * abs(bumped)
    assert abs(change.unexplained) < 1e-3 * abs(change.market[SPOT])


def test_a_new_trade_adds_its_value_and_its_cva():
    npv, cva = weekend().total.npv, weekend().total.cva
    assert npv.by_trade == pytest.approx({ODD: -1000 * (101.5 - 104 * np.exp(-RATE * 361 / 365))})
    with_it, without = (job(MONDAY, trades, 101.5, 0.24, 0.021) for trades in ((CALL, HEDGE), (CALL,)))
    after, alone = (float(jlsmc.run(own).netting_sets["default"].cva) for own in (with_it, without))
    assert (cva.after, cva.trades, cva.by_trade[ODD]) == pytest.approx((after, after - alone, after - alone))
    assert weekend().trades == {ODD: "new"}


def test_float32_gives_the_same_parts():
    before, after = job(precision="float32"), job(MONDAY, (CALL, HEDGE), precision="float32")
    found = explained(before, after, by_trade=False).total
    assert found.npv.time == pytest.approx(call_value(361) - call_value(364), rel=1e-3)
    assert found.cva.time == pytest.approx(weekend().total.cva.time, rel=1e-3)
    assert not found.cva.by_trade


def test_sets_come_and_go_with_their_trades():
    sets = {name: jlsmc.NettingSet(jlsmc.Credit(0.02)) for name in ("old", "new")}
    old, new = (dataclasses.replace(CALL, netting_set=name) for name in sets)
    found = explained(job(trades=(old,), netting_sets=sets), job(trades=(new,), netting_sets=sets))
    gone, come = found.netting_sets["old"].cva, found.netting_sets["new"].cva
    assert found.trades == {"call": "amended"}
    assert (gone.after, come.before, found.total.cva.change) == pytest.approx((0, 0, 0), abs=1e-9)
    assert (-gone.by_trade["call"], come.by_trade["call"]) == pytest.approx([call_cva(364)] * 2, rel=0.02)
    assert "CVA by netting set" in repr(found)


def test_a_payment_in_between_is_a_flow_and_no_trade():
    due = jlsmc.Forward("ACME", 90, MONDAY, id="due", quantity=100)
    npv = explained(job(trades=(CALL, due)), job(MONDAY)).total.npv
    assert npv.flows == pytest.approx(-100 * (100 * np.exp(RATE * 3 / 365) - 90), rel=1e-3)
    assert npv.trades == pytest.approx(0, abs=1e-6)


def test_credit_that_goes_is_a_term_and_another_seed_a_setting():
    found = explained(job(own_credit=jlsmc.Credit(0.01)), job(seed=2, netting_sets={}), measures=["cva"])
    cva = found.total.cva
    assert 0 < abs(cva.settings) < 0.02 * cva.before
    assert (cva.unexplained, cva.terms) == pytest.approx((cva.settings, -cva.before - cva.settings))
    assert found.total.npv is None
    assert "scenarios.seed" in found.warnings[0]


def test_a_warning_of_only_one_job_says_which():
    shared = "the exposure dates likely leave cva about {}% too low"
    before, after = [shared.format(7), "old"], [shared.format(8), "new"]
    assert _labelled(before, after) == [shared.format(8), "after: new", "before: old"]


def test_jobs_without_dates_have_no_time():
    call = dataclasses.replace(CALL, expiry=364 / 365)
    found = explained(job(None, (call,)), job(None, (call,), 101.0))
    assert (found.dates, found.total.npv.time) == (None, 0)
    assert found.total.npv.market[SPOT] == pytest.approx(call_value(364, 101) - call_value(364), rel=1e-3)


def test_a_pillar_that_appears_is_revalued_under_its_curves_path():
    curve = jlsmc.Curve(["6M", "2Y"], [0.05, 0.05])
    npv = explained(job(), job(market={"curves": {"USD": curve}})).total.npv
    assert npv.market == pytest.approx({"market.curves.USD": npv.change})


def changed(before, after):
    """The stages that change the job."""
    before, after = as_arrays(before), as_arrays(after)
    found = []
    for stage in stages(before, after, Book.of(before, after)):
        if not eqx.tree_equal(stage.job, found[-1].job if found else before):
            found.append(stage)
    return found


def test_quotes_are_matched_by_their_tenors():
    def with_cds(quotes):
        return job(netting_sets={"default": jlsmc.NettingSet(jlsmc.Credit(cds=quotes))})

    requoted, moved = changed(with_cds({"1Y": 0.01, "5Y": 0.02}), with_cds({"6M": 0.005, "1Y": 0.011}))
    assert (requoted.cause, moved.cause) == (Cause.OTHER_QUOTES, Cause.MOVES)
    np.testing.assert_array_equal(requoted.job.netting_sets["default"].counterparty.cds, [0.005, 0.01])


def test_a_past_dividend_and_dates_that_roll_belong_to_time():
    def on(day, later, dividends):
        market = {"curves": {"USD": jlsmc.Curve([later], [RATE])}}
        market["equities"] = {"ACME": jlsmc.Equity(100.0, dividends=dividends)}
        return job(day, volatility=jlsmc.OptionVolatilities({later: 0.2}), market=market, dates=[later])

    found = changed(on(FRIDAY, "2026-07-16", {MONDAY: 1.0}), on(MONDAY, "2026-07-19", None))
    assert [stage.cause for stage in found] == [Cause.TIME]


def test_fixings_are_added_on_their_own_days():
    fixings = {"2026-01-15": 99.0, FRIDAY: 100.0, MONDAY: 101.0}
    found = changed(job(), job(MONDAY, market={"fixings": {"ACME": fixings}}))
    assert [stage.cause for stage in found] == [Cause.FIXINGS, Cause.TIME, Cause.FIXINGS]
    assert [len(stage.job.market.fixings["ACME"]) for stage in found] == [2, 2, 3]


def test_a_trade_whose_last_fixing_is_missing_leaves_first():
    asian = jlsmc.Asian("ACME", "put", 100, ["2026-01-17", "2026-01-20"], id="asian")
    first = changed(job(trades=(CALL, asian, HEDGE)), job(MONDAY))[0]
    assert (first.cause, [trade.id for trade in first.job.trades]) == (Cause.EARLY_TRADES, ["call", ODD])


@pytest.mark.parametrize(
    ("after", "options", "message"),
    [
        (job("2026-01-15"), {}, "give the earlier job first"),
        (job(None), {}, "only one job has it"),
        (
            dataclasses.replace(job(), market=jlsmc.Market("EUR", {"EUR": 0.0})),
            {},
            "USD before and EUR after",
        ),
        (job(trades=(dataclasses.replace(CALL, underlying="X"),)), {}, "after: trades"),
        ("after.yaml", {}, "after: expected Job or Result"),
        (job(), {"measures": ["cvaa"]}, "did you mean 'cva'"),
    ],
)
def test_jobs_that_cannot_be_compared_are_refused(after, options, message):
    with pytest.raises(jlsmc.JobError, match=message):
        jlsmc.explain(job(), after, **options)


def test_the_frame_and_the_chart_sum_to_the_change():
    sums = weekend().to_frame().groupby("measure").value.sum()
    assert dict(sums) == pytest.approx({name: getattr(weekend().total, name).change for name in MEASURES})
    figure = weekend().plot()
    *causes, total = (bar.get_width() for bar in figure.axes[0].patches)
    plt.close(figure)
    assert (sum(causes), total) == pytest.approx([weekend().total.cva.change] * 2)
    with pytest.raises(jlsmc.JobError, match="'dva' was not explained"):
        weekend().plot("dva")


def test_a_save_loses_no_file_and_keeps_names_as_text(tmp_path):
    weekend().save(tmp_path)
    table = tmp_path / "explanation.csv"
    assert f"'{ODD}" in [row["name"] for row in csv.DictReader(table.read_text().splitlines())]
    stored = json.loads((tmp_path / "explanation.json").read_text())
    assert (stored["version"], stored["total"]["cva"]["time"]) == (1, weekend().total.cva.time)
    table.write_text(edited := table.read_text() + "my note\n")
    weekend().save(tmp_path)
    assert (tmp_path / "explanation.previous-1.csv").read_text() == edited
    table.write_text("mine")
    with pytest.raises(jlsmc.JobError, match=r"explanation\.csv"):
        weekend().save(tmp_path)
    assert table.read_text() == "mine"


def test_a_saved_explanation_loads_whole_and_a_damaged_one_is_refused(tmp_path):
    weekend().save(tmp_path)
    assert jlsmc.Explanation.load(tmp_path).to_frame().equals(weekend().to_frame())
    stored = tmp_path / "explanation.json"
    text = stored.read_text()
    for old, new, message in (('"total"', '"sum"', "not a whole"), ('"version":1', '"version":2', "upgrade")):
        stored.write_text(text.replace(old, new))
        with pytest.raises(jlsmc.JobError, match=message):
            jlsmc.Explanation.load(tmp_path)


def test_the_command_explains_two_result_folders(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runtime, "use_compilation_cache", lambda: None)
    monkeypatch.setattr("gc.freeze", lambda: None)
    for day in (FRIDAY, MONDAY):
        jlsmc.run(job(day, report=jlsmc.Report(by_trade=False))).save(day)
    monkeypatch.setattr(sys, "argv", ["jlsmc", "explain", FRIDAY, MONDAY, "--measure", "npv", "--out", "why"])
    with pytest.raises(SystemExit) as ended:
        main()
    assert ended.value.code == 0
    assert f"{call_value(361) - call_value(364):,.2f}" in capsys.readouterr().out
    assert (tmp_path / "why" / "explanation.png").is_file()


def test_a_trade_is_not_added_to_scenarios_that_its_job_no_longer_gives():
    result = jlsmc.run(job(report=jlsmc.Report(by_trade=False)), cube=True)
    with pytest.raises(jlsmc.JobError, match="does not give the scenarios in its cube"):
        jlsmc.incremental(dataclasses.replace(result, job=job(seed=2)), HEDGE)
