import json

import jsonschema
import numpy as np
import pytest

import jlsmc
from jlsmc._examples import example
from jlsmc._input import decode, encode
from jlsmc._input.encoding import digest
from jlsmc._input.schema import schema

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
