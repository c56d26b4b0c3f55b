import copy
import json

import equinox as eqx
import jax
import numpy as np
import pytest

import jlsmc
from jlsmc._examples import examples
from jlsmc._input import decode, encode
from jlsmc._input.jobs import read_job
from jlsmc._plausibility import warnings_of

YEARLY = {"end": "5Y", "every": "1Y"}
SWAP = {"type": "swap", "currency": "USD", "side": "payer", "notional": 1e6, "fixed_rate": 0.04}
SOUND = {
    "valuation_date": "2026-01-15",
    "market": {
        "currency": "USD",
        "curves": {"USD": 0.04, "TRY": 0.45, "CHF": {"times": [1, 5, 100], "zero_rates": [-0.0075, 0, 0.01]}},
        "equities": {"A": {"spot": 100, "dividend_yield": 0.08, "currency": "CHF"}},
        "fx": {"USDTRY": {"spot": 43}, "USDCHF": {"spot": 0.8}},
        "fixings": {"USD": {"2025-12-15": 0.043}},
    },
    "scenarios": {
        "count": 1000,
        "dates": {"end": "5Y", "every": "1M"},
        "models": {
            "A": {"type": "gbm", "volatility": 1.2},
            "USD": {"type": "hull_white", "mean_reversion": 0.03, "volatility": 0.01},
            "USDCHF": {"type": "heston", "v0": 0.01, "kappa": 5, "theta": 0.01, "xi": 0.3, "rho": 0},
        },
    },
    "pricing_models": {"lmm": {"type": "lmm", "volatility": 0.3, "displacement": 0.02}},
    "trades": [
        {"id": "swap", **SWAP, "fixed": YEARLY, "floating": {**YEARLY, "calendar": "SOFR"}},
        {"id": "cap", "type": "cap", "currency": "USD", "notional": 1e6, "strike": 0.05, "periods": YEARLY},
        {"id": "forward", "type": "forward", "underlying": "A", "strike": 100, "expiry": 5},
    ],
    "netting_sets": {
        "default": {"counterparty": {"hazard_rate": 0.3}, "collateral": {"margin_period": "10BD"}}
    },
    "funding": {"borrow_spread": 0.02},
}


def written(path, value):
    job = holder = copy.deepcopy(SOUND)
    *steps, last = (int(step) if step.isdigit() else step for step in path.split("."))
    for step in steps:
        holder = holder[step]
    holder[last] = value
    return job


def changed(path, value):
    """As if it were built in Python, where nothing has a unit."""
    return decode(written(path, value))


def test_sound_jobs_have_no_warning():
    for job in (decode(SOUND), *map(jlsmc.load, examples().values())):
        assert warnings_of(job) == []


SLIPS = [
    ("market.curves.USD", 4, "4 is read as 400%; if you mean 4%"),
    ("market.curves.USD", -0.45, "-0.45%"),
    ("market.curves.USD", {"times": [1, 2], "zero_rates": [0.35, 0.55]}, "0.35%"),
    ("market.curves.USD", {"times": [1, 2], "zero_rates": [0.97, 0.94]}, "discount_factors"),
    ("market.curves.USD", {"times": [1, 2], "discount_factors": [0.04, 0.04]}, "zero_rates"),
    ("market.curves.USD", {"times": [7, 30, 90], "zero_rates": [0.04] * 3}, "90D for days"),
    ("market.curves.USD", {"times": [6, 12, 24], "zero_rates": [0.04] * 3}, "24M for months"),
    ("market.fixings.USD", {"2025-12-15": 4.3}, "4.3%"),
    ("market.equities.A.dividend_yield", 1.5, "1.5%"),
    ("scenarios.dates", {"end": 180, "count": 6}, "180D"),
    ("scenarios.models.A.volatility", 9, "9%"),
    ("scenarios.models.A.drift", 5, "5%"),
    ("scenarios.models.USD.volatility", 0.8, "0.8%"),
    ("scenarios.models.USD.mean_reversion", 3, "3%"),
    ("scenarios.models.USDCHF.v0", 4, "4%"),
    ("pricing_models.lmm.displacement", 2, "2%"),
    ("trades.0.fixed_rate", 4.25, "4.25%"),
    ("trades.0.spread", 15, "15bp"),
    ("trades.1.strike", 5, "5%"),
    ("trades.2.expiry", 90, "90D"),
    ("netting_sets.default.counterparty.hazard_rate", 120, "120bp"),
    ("netting_sets.default.counterparty.hazard_rate", {"times": [5], "hazard_rates": [1.2]}, "1.2%"),
    ("netting_sets.default.collateral.margin_period", 10, "10BD for business days"),
    ("funding.borrow_spread", 0.5, "0.5%"),
    ("market.fixings.TRY", {"2025-12-15": 45}, "45%"),
    ("scenarios.models.A.volatility", {"times": [1], "values": [9]}, "9%"),
    ("trades.2.expiry", 61.3, "61.3D"),
]
# These have no unit that could confirm them.
DOUBTS = [
    ("trades.2.strike", 1.05, "far from A's spot"),
    ("trades.0.floating.calendar", "China", "only up to 20"),
    ("trades.0.fixed", {"times": ["2026-05-14"], "calendar": "Germany"}, "Frankfurt stock exchange"),
]


@pytest.mark.parametrize(("path", "value", "message"), SLIPS + DOUBTS)
def test_a_slip_gets_one_warning_with_its_key_and_the_remedy(path, value, message):
    (warning,) = warnings_of(changed(path, value))
    for k, trade in enumerate(SOUND["trades"]):
        path = path.replace(f"trades.{k}", f"trades.{trade['id']}")
    assert warning.startswith(path.removesuffix(".calendar")) and message in warning


@pytest.mark.parametrize("calendar", ["China", "Germany", "France", "NewZealand"])
def test_a_calendar_is_quiet_where_it_is_sound(calendar):
    assert warnings_of(changed("trades.0.fixed", {"times": ["2024-03-15"], "calendar": calendar})) == []


def test_external_rates_are_checked_too():
    def with_rates(rate):
        job = decode(SOUND)
        external = jlsmc.ExternalScenarios([0, 1], None, {"USD": [1]}, {"USD": np.full((2, 2, 1), rate)})
        scenarios = jlsmc.Scenarios(external=external)
        return warnings_of(jlsmc.Job(job.market, scenarios, job.trades, valuation_date=job.valuation_date))

    assert with_rates(0.04) == [] and "not percentages" in with_rates(4.0)[0]


def test_traced_numbers_are_passed_over():
    found = []
    jax.eval_shape(lambda job: found.append(warnings_of(job)), changed("market.curves.USD", 4))
    assert found == [[]]


def test_check_gives_these_warnings():
    assert any("4.25%" in warning for warning in jlsmc.check(changed("trades.0.fixed_rate", 4.25)))


@pytest.mark.parametrize(("path", "value", "message"), SLIPS)
def test_a_file_with_a_slip_is_refused_and_a_stored_job_writes_its_unit(path, value, message):
    with pytest.raises(jlsmc.JobError, match="if it is meant as it is, write") as caught:
        read_job(written(path, value), to_run=True)
    assert message in caught.value.problems[0]
    job = changed(path, value)
    assert eqx.tree_equal(read_job(json.loads(json.dumps(encode(job))), to_run=True).job, job)


@pytest.mark.parametrize(
    ("path", "value", "meant"),
    [
        ("trades.0.fixed_rate", "312.5%", 3.125),
        ("trades.0.spread", "1500bp", 0.15),
        ("trades.2.expiry", "90.5Y", 90.5),
    ],
)
def test_a_unit_confirms_a_number(path, value, meant):
    assert eqx.tree_equal(read_job(written(path, value), to_run=True).job, changed(path, meant))


def test_an_earlier_result_with_a_bare_slip_is_run_again():
    result = {"times": [0], "trades": {}, "job": written("trades.0.fixed_rate", 3.125) | {"version": 1}}
    assert read_job(result, to_run=True).job.trades[0].fixed_rate == 3.125


def test_a_declared_index_has_the_limits_of_its_currency():
    index = {"currency": "TRY", "tenor": "ON", "calendar": "WeekendsOnly", "day_count": "ACT/360"}
    job = written("market.indices", {"TLREF": index})
    job["trades"] = [
        {
            "id": "s",
            "type": "swap",
            "index": "TLREF",
            "side": "payer",
            "notional": 1,
            "fixed_rate": 0.45,
            "end": "1Y",
        }
    ]
    assert read_job(job, to_run=True).job.trades[0].fixed_rate == 0.45


def test_a_small_percent_among_a_jobs_own_fixings_is_refused():
    job = written("market.fixings.CHF", {"2026-01-14": -0.04})
    job["market"]["curves"]["CHF"] = -0.0005
    with pytest.raises(jlsmc.JobError, match=r"market.fixings.CHF: -0.04 is read as -4%"):
        read_job(job, to_run=True)


@pytest.mark.parametrize(
    ("times", "factor"), [("+10%", None), ("-10%", None), ("10%", None), ("80%", 0.8), (0.1, 0.1)]
)
def test_a_stress_factor_that_may_be_a_change_is_refused(times, factor):
    job = written("report", {"stresses": {"s": {"market.equities.A.spot": {"times": times}}}})
    if factor is None:
        with pytest.raises(jlsmc.JobError, match="is ambiguous"):
            read_job(job, to_run=True)
    else:
        assert read_job(job, to_run=True).job.report.stresses["s"]["market.equities.A.spot"].times == factor
