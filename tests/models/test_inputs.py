"""How term structures, surfaces, baskets and seeds are written, read, stored and refused."""

import dataclasses
import json

import equinox as eqx
import jax
import jax.numpy as jnp
import jsonschema
import numpy as np
import pytest

import jlsmc
from jlsmc._input import decode, encode
from jlsmc._input.schema import schema
from jlsmc._planning.numbers import as_arrays, find_leaves

SURFACE = {
    "expiries": ["6M", "1Y"],
    "strikes": [80, 100, 120],
    "implied": [[0.26, 0.2, 0.18], [0.25, 0.21, 0.19]],
}
TERM = {"times": ["6M", "2Y"], "values": [0.012, 0.008]}
JOB = {
    "market": {
        "currency": "USD",
        "curves": {"USD": 0.03, "EUR": 0.02},
        "equities": {
            "A": {"spot": 100, "dividend_yield": {"times": [1, 2], "zero_rates": [0.01, 0.02]}},
            "B": {"spot": 50},
        },
        "fx": {"EURUSD": {"spot": 1.1}},
        "baskets": {"W": {"type": "worst_of", "weights": {"B": 2, "A": 1}}},
    },
    "scenarios": {
        "count": 4096,
        "dates": [0.5, 1],
        "models": {
            "A": {"type": "local_volatility", **SURFACE},
            "B": {
                "type": "merton",
                "volatility": 0.2,
                "intensity": 1,
                "jump_mean": -0.1,
                "jump_volatility": 0.1,
            },
            "EURUSD": {"type": "gbm", "volatility": {"times": [0.3, 1], "values": [0.1, 0.08]}},
            "EUR": {"type": "hull_white", "mean_reversion": 0.03, "volatility": TERM},
        },
    },
    "pricing_models": {"bs": {"type": "black_scholes", "volatility": {"times": [1], "values": [0.2]}}},
    "trades": [
        {
            "id": "note",
            "type": "autocallable",
            "underlying": "W",
            "notional": 100,
            "strike": 100,
            "observations": [0.5, 1],
            "call_level": [105, 100],
            "coupon": 0.03,
            "coupon_level": 80,
            "knock_in": 60,
        },
        {
            "id": "window",
            "type": "barrier",
            "underlying": "B",
            "option": "put",
            "strike": 50,
            "expiry": 1,
            "kind": "down_and_out",
            "barrier": 40,
            "observations": "continuous",
            "window_start": "3M",
            "model": "bs",
        },
    ],
}


def changed(path, value):
    job = holder = json.loads(json.dumps(JOB))
    *parents, last = path.split(".")
    for name in parents:
        holder = holder[int(name) if name.isdigit() else name]
    holder[last] = value
    return job


def test_a_job_fits_the_schema_and_is_stored_exactly():
    job = jlsmc.load(JOB)
    stored = json.loads(json.dumps(encode(job)))
    for document in (JOB, stored):
        jsonschema.validate(document, schema())
    assert eqx.tree_equal(decode(stored), job)
    assert jlsmc.check(job) == ()


def test_every_new_number_has_a_path():
    job = as_arrays(jlsmc.load(JOB))
    paths = {
        "market.equities.A.dividend_yield.zero_rates",
        "market.baskets.W.weights.B",
        "scenarios.models.A.implied",
        "scenarios.models.B.intensity",
        "scenarios.models.EUR.volatility.values",
        "trades.note.call_level",
    }
    assert paths <= find_leaves(job, "all").keys()
    assert (
        len(
            set(
                find_leaves(
                    job, ("pricing_models.bs.volatility", "pricing_models.bs.volatility.values")
                ).values()
            )
        )
        == 1
    )


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (
            "scenarios.models.EUR.volatility.values",
            [0.01],
            r"EUR\.volatility\.values: there are 1 values for 2",
        ),
        ("scenarios.models.EUR.volatility.values", [1.2, 0.8], r"EUR\.volatility\.values: must be at most 1"),
        ("scenarios.models.EUR.volatility.times", [2, 1], r"EUR\.volatility\.times: times must increase"),
        ("scenarios.models.EUR.volatility.vals", [1], "did you mean 'values'"),
        ("pricing_models.bs.volatility.times", [0], r"^pricing_models\.bs\.volatility\.times: every pillar"),
        ("market.equities.A.dividend_yield.times", [1], r"A\.dividend_yield\.zero_rates: there are 2 values"),
        ("scenarios.models.A.strikes", [100, 80, 120], "strikes: give at least two, in increasing order"),
        ("scenarios.models.A.expiries", [1], r"A\.implied: there are 2 values for 1 times"),
        ("scenarios.models.A.implied", [[0.2, 0.2], [0.2, 0.2, 0.2]], "rows of numbers, all of one length"),
        (
            "scenarios.models.A.implied",
            [[0.26, 0.5, 0.18], [0.4] * 3],
            "expiry 0.5 and the strike 100 .* butterfly",
        ),
        (
            "scenarios.models.A.implied",
            [[0.2, 0.2, 0.6], [0.6] * 3],
            "expiry 0.5 and the strike 120 .* call spread",
        ),
        (
            "scenarios.models.A.implied",
            [[0.3] * 3, [0.25, 0.2, 0.25]],
            "expiry 1 and the strike 100 .* calendar",
        ),
        ("scenarios.models.W", {"type": "gbm", "volatility": 0.2}, "a basket has no model of its own"),
        ("market.baskets.W.weights", {"AA": 1}, r"weights\.AA: not an equity .* did you mean 'A'"),
        ("market.baskets.W.weights", {"A": -1}, r"weights\.A: must be above 0"),
        ("market.baskets.W.weights", {}, "at least one member"),
        ("market.baskets.USDEUR", {"type": "sum", "weights": {"A": 1}}, "the name is also"),
        ("market.fixings", {"W": {"-1M": 90}}, "a basket's past follows from its members'"),
        ("trades.0.coupon", [0.1, 0.2, 0.3], r"trades\.note\.coupon: there are 3 values for 2 observations"),
        ("trades.1.window_end", 2, "window_end: 2.0 comes after the expiry"),
        ("trades.1.window_end", "1M", "window_start: 3M must come before"),
        ("trades.1.observations", [0.5], "window_start: needs observations to be continuous"),
    ],
)
def test_a_mistake_is_named(path, value, message):
    with pytest.raises(jlsmc.JobError, match=message):
        jlsmc.load(changed(path, value))


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("scenarios.models.EUR.volatility.values", [0.8, 0.9], "volatility.values: 0.8 is read as 80%"),
        ("market.equities.B.dividend_yield", {"times": [1], "zero_rates": [2]}, "2 is read as 200%"),
        (
            "scenarios.models.A",
            {"type": "local_volatility", "expiries": 1, "strikes": [0.8, 1.2], "implied": [[0.2, 0.2]]},
            "far from A's spot",
        ),
        ("trades.0.strike", 1, "far from W's spot, 100"),
        ("trades.0.coupon", 2.5, "2.5 is read as 250%"),
    ],
)
def test_a_slip_gets_a_warning(path, value, message):
    assert any(message in line for line in jlsmc.check(decode(changed(path, value))))


@pytest.mark.parametrize(
    "text",
    [
        "expiry,80,100,120\n6M,26%,20%,18%\n1Y,0.25,0.21,0.19\n",
        "Implied volatilities\n\nTenor;120;100;80\n1 year;0,19;0,21;0,25\n6m;0,18;0,2;0,26\n",
        "strike,expiry,vol %,by\n80,6M,26,x\n100,6M,20,x\n120,6M,18,x\n"
        + "120,1Y,19,x\n100,1Y,21,x\n80,1Y,25,x\n",
    ],
)
def test_a_surface_is_read_from_a_table(text, tmp_path):
    (file := tmp_path / "surface.csv").write_text(text)
    job = changed("scenarios.models.A", {"type": "local_volatility", "implied": str(file), "drift": 0.05})
    jsonschema.validate(job, schema())
    assert eqx.tree_equal(jlsmc.read_surface(file), jlsmc.LocalVolatility(**SURFACE))
    assert eqx.tree_equal(jlsmc.load(job).scenarios.models["A"], jlsmc.LocalVolatility(**SURFACE, drift=0.05))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("expiry,80,100\n6M,26,20\n", "26 is read as 2,600%"),
        ("expiry,80%,100%\n6M,26%,20%\n", "a strike is a level of the spot"),
        ("expiry,80,ATM\n6M,26%,20%\n", "ATM is not a strike"),
        ("expiry,80,100\n6M,26%,20%\n6M,26%,21%\n", "is repeated, with another number"),
    ],
)
def test_a_faulty_surface_table_is_refused(text, message, tmp_path):
    (file := tmp_path / "surface.csv").write_text(text)
    with pytest.raises(jlsmc.JobError, match=message):
        jlsmc.read_surface(file)


def test_tables_hold_dividends_and_the_trades_on_a_basket(tmp_path):
    (tmp_path / "yields.csv").write_text("time,A\n1,1%\n2,2%\n")
    (tmp_path / "book.csv").write_text(
        "id,type,underlying,notional,strike,observations,call_level,coupon,coupon_level,knock_in\n"
        "note,autocallable,w,100,100,0.5; 1,105; 100,3%,80,60\n"
    )
    job = changed("market.equities.A.dividend_yield", str(tmp_path / "yields.csv"))
    read, written = jlsmc.load(job | {"trades": str(tmp_path / "book.csv")}), jlsmc.load(JOB)
    assert eqx.tree_equal((read.market, read.trades[0]), (written.market, written.trades[0]))


def test_a_key_is_a_seed():
    def seed(key):
        return jlsmc.Scenarios(64, [1], seed=key).seed

    keys = jax.random.split(jax.random.key(3), 500)
    assert seed(jax.random.key(7)) == seed(jax.random.PRNGKey(7)) == 7
    assert len(set(np.asarray(jax.vmap(seed)(keys)))) == 500
    assert seed(keys[1]) == jax.jit(seed)(keys[1]) == jax.jit(seed)(jax.random.key_data(keys[1]))
    assert seed(jax.random.key(1, impl="rbg")) != seed(jax.random.key(2, impl="rbg"))
    job = jlsmc.load(JOB)
    built = dataclasses.replace(job, scenarios=dataclasses.replace(job.scenarios, seed=keys[1]))
    for keyed in (built, eqx.tree_at(lambda job: job.scenarios.seed, job, keys[1])):
        assert decode(encode(keyed)).scenarios.seed == as_arrays(keyed).scenarios.seed == seed(keys[1])
    for wrong in (keys, jnp.array([1, 2])):
        with pytest.raises(jlsmc.JobError, match="seed: expected a number"):
            seed(wrong)
