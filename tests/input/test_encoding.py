import json
import warnings
from collections.abc import Callable

import equinox as eqx
import jax
import jsonschema
import numpy as np
import pytest

import jlsmc
from jlsmc._examples import examples
from jlsmc._input import decode, encode
from jlsmc._input.encoding import digest
from jlsmc._input.jobs import read_job
from jlsmc._input.schema import schema

RICH = {
    "valuation_date": "2026-01-15",
    "day_count": "ACT/360",
    "precision": "float32",
    "market": {
        "currency": "USD",
        "curves": {
            "USD": {"times": [1e-5, "2Y", "2030-01-15"], "zero_rates": [0.1 + 0.2, 1 / 3, -1e-9]},
            "EUR": {"times": ["ON", "10BD", "1Y6M"], "discount_factors": [1.0001, 0.999, 0.97]},
        },
        "equities": {"007": {"spot": 100}},
        "fixings": {"007": {"2025-12-15": 98.5, -0.125: 97, "-3M": 96}},
    },
    "scenarios": {"count": 10, "seed": 2**32 - 1, "dates": {"end": "1Y", "every": "3M", "calendar": "NYSE"}},
    "pricing_models": {
        "m": {
            "type": "hull_white_black_scholes",
            "volatility": "scenario",
            "mean_reversion": 0,
            "rate_volatility": 0.01,
            "foreign": {"mean_reversion": 0.1, "rate_volatility": 0.01},
        }
    },
    "trades": [
        {"id": " 1,0 ", "type": "asian", "underlying": "007", "option": "put", "strike": 1}
        | {"fixings": {"times": ["6M", 1], "calendar": "TARGET"}, "weights": [0.3, 0.7]},
        {"id": "null", "type": "barrier", "underlying": "007", "option": "put", "strike": 1, "expiry": 1}
        | {"kind": "up_and_in", "barrier": 2, "observations": "continuous"},
    ],
    "netting_sets": {
        "A": {"counterparty": {"hazard_rate": {"times": [1, 2], "hazard_rates": [0.01, 0.02]}}},
        "B": {"collateral": {}},
    },
    "valuation": {"basis": {"type": "differential", "basis": {"type": "spline"}}, "tolerance": 0.01},
    "report": {"sensitivities": "all", "pfe": [0.9, 0.99]},
}


class Basket(jlsmc.Trade):
    underlying: tuple[str, ...] = eqx.field(static=True)
    weights: jax.Array
    cap: float
    expiry: float | str = eqx.field(static=True)
    payoff: Callable | None = eqx.field(static=True, default=None)

    def events(self, clock):
        return jlsmc.Events(clock.time(self.expiry))

    def step(self, state, terms, market):
        return jlsmc.Step(flow=self.cap)


# Equinox warns of any `__init__` beside a `__post_init__`, even one that calls it.
with warnings.catch_warnings(action="ignore"):

    class Doubled(jlsmc.Forward):
        def __init__(self, half):
            super().__init__("007", 2 * half, 1, id="d")


def with_trades(*trades):
    job = decode(RICH)
    return jlsmc.Job(job.market, job.scenarios, trades)


def through_json(job):
    return json.loads(json.dumps(encode(job), allow_nan=False))


def test_a_job_survives_json_exactly():
    for job in (decode(RICH), *map(jlsmc.load, examples().values())):
        assert eqx.tree_equal(decode(through_json(job)), job)


def test_a_job_of_jax_arrays_encodes_like_one_of_numpys():
    job = jlsmc.load(examples()["book"])
    with jax.enable_x64():
        assert encode(jax.device_put(job)) == encode(job)


def test_a_users_class_decodes_only_when_it_is_passed(problems):
    job = with_trades(Basket(("007", "1"), np.array([0.5, 0.5]), float("inf"), "1Y", id="b"), Doubled(3))
    saved = through_json(job)
    assert [trade["type"] for trade in saved["trades"]] == ["Basket", "Doubled"]
    assert eqx.tree_equal(decode(saved, types=[Basket, Doubled]), job)
    assert all("types=[...]" in line for line in problems(saved, decode))


def test_a_users_class_is_read_from_a_table(write):
    source = write('id,type,underlying,weights,cap,expiry\nb,basket,007; A,"[1, 2.5]",5%,6M\n', "t.csv")
    expected = Basket(("007", "A"), np.array([1, 2.5]), 0.05, "6M", id="b")
    assert eqx.tree_equal(jlsmc.read_trades(source, types=[Basket]), (expected,))


def test_what_is_not_data_is_saved_as_a_note_and_refused_on_reading(problems):
    saved = through_json(with_trades(Basket(("007",), np.ones(1), 1.0, 1.0, lambda spot: spot, id="b")))
    (line,) = problems(saved, decode, types=[Basket])
    assert line.startswith("trades.b.payoff: held a function")


def test_a_digest_ignores_spelling_and_sees_every_external_scenario():
    assert digest(decode(RICH)) == digest(decode(dict(reversed(RICH.items())) | {"day_count": "actual/360"}))
    job, digests = decode(RICH), set()
    for last in (90.0, 90.0, 91.0):
        external = jlsmc.ExternalScenarios([0, 1], spots={"007": [[100, 100], [110, last]]})
        digests.add(digest(jlsmc.Job(job.market, jlsmc.Scenarios(external=external), job.trades)))
    assert len(digests) == 2


def test_decoding_opens_no_file(problems):
    assert "was not given" in problems(RICH | {"trades": "trades.csv"}, decode)[0]


def test_the_schema_accepts_the_examples_and_what_is_encoded():
    from ruamel.yaml import YAML

    jsonschema.Draft202012Validator.check_schema(schema())
    validator = jsonschema.Draft202012Validator(schema())
    written = [json.loads(json.dumps(YAML(typ="safe").load(x), default=str)) for x in examples().values()]
    for job in (*written, through_json(decode(RICH)), written[0] | {"trades": {"file": "book.xlsx"}}):
        validator.validate(job)


@pytest.mark.parametrize(
    "change",
    [
        {"precison": "float32"},
        {"version": 3},
        {"market": {"currency": "USD", "curves": {"USD": {"times": [1]}}}},
        {"market": {"currency": "USD", "curves": {"USD": {"times": [1], "discount_factors": [0]}}}},
        {"market": {"currency": "A", "curves": {"A": {"times": 1, "zero_rates": 0, "discount_factors": 1}}}},
        {"valuation": {"method": "nested", "degree": 3}},
        {"own_credit": {"hazard_rate": 0.01, "recovery": 1.4}},
        {"scenarios": {"count": 10, "dates": {"end": 1}}},
        {"trades": [{"id": "f", "type": "forward", "underlying": "007", "expiry": 1}]},
    ],
)
def test_the_schema_refuses_what_the_reader_does(problems, change):
    job = through_json(decode(RICH)) | change
    assert problems(job, decode)
    assert not jsonschema.Draft202012Validator(schema()).is_valid(job)


@pytest.mark.parametrize(("version", "stored", "balance"), [(1, True, None), (1, False, 0), (2, True, 0)])
def test_a_balance_of_0_is_given_unless_version_1_stored_it(version, stored, balance):
    job = through_json(decode(RICH)) | {
        "version": version,
        "netting_sets": {"B": {"collateral": {"balance": 0}}},
    }
    read = decode(job) if stored else read_job(job, to_run=True).job
    assert decode(through_json(read)).netting_sets["B"].collateral.balance == balance


@pytest.mark.parametrize("word", [False, "false", "No"])
def test_a_shared_curve_and_an_option_that_was_not_exercised_are_read_and_stored(word):
    option = {
        "id": "o",
        "type": "swaption",
        "index": "EURIBOR3M",
        "side": "payer",
        "notional": 1,
        "fixed_rate": 0.02,
    }
    option |= {"end": "2Y", "exercises": ["-1M"], "exercised": word}
    market = {"currency": "EUR", "curves": {"EUR": "2%", "EURIBOR3M": "EUR"}}
    job = decode(RICH | {"market": market, "trades": [option]})
    assert (job.market.curves["EURIBOR3M"], job.trades[0].exercised) == ("EUR", "false")
    jsonschema.validate(through_json(job), schema())
    assert eqx.tree_equal(decode(through_json(job)), job)
