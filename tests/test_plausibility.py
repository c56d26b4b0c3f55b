import copy

import jax
import numpy as np
import pytest

import jlsmc
from jlsmc._examples import examples
from jlsmc._input import decode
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


def changed(path, value):
    job = holder = copy.deepcopy(SOUND)
    *steps, last = (int(step) if step.isdigit() else step for step in path.split("."))
    for step in steps:
        holder = holder[step]
    holder[last] = value
    return decode(job)


def test_sound_jobs_have_no_warning():
    for job in (decode(SOUND), *map(jlsmc.load, examples().values())):
        assert warnings_of(job) == []


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("market.curves.USD", 4, "4 is read as 400%; if you mean 4%"),
        ("market.curves.USD", -0.45, "-0.45%"),
        ("market.curves.USD", {"times": [1, 2], "zero_rates": [0.35, 0.55]}, "0.55%"),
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
        ("trades.2.strike", 1.05, "far from A's spot"),
        ("trades.2.expiry", 90, "90D"),
        ("trades.0.floating.calendar", "China", "only up to 20"),
        ("trades.0.fixed", {"times": ["2026-05-14"], "calendar": "Germany"}, "Frankfurt stock exchange"),
        ("netting_sets.default.counterparty.hazard_rate", 120, "120bp"),
        ("netting_sets.default.counterparty.hazard_rate", {"times": [5], "hazard_rates": [1.2]}, "1.2%"),
        ("netting_sets.default.collateral.margin_period", 10, "10BD for business days"),
        ("funding.borrow_spread", 0.5, "0.5%"),
    ],
)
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
