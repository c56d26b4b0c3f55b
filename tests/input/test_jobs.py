import json
import subprocess
import sys

import equinox as eqx
import pytest

import jlsmc
from jlsmc import _limits
from jlsmc._input import encode

TOML = """\
trades = [{id = "t", type = "european", underlying = "ACME", option = "call", strike = 100, expiry = 1}]
[market]
currency = "USD"
curves = {USD = 0.05}
equities.ACME.spot = 100
[scenarios]
count = 500
dates = {end = 1, count = 4}
models.ACME = {type = "gbm", volatility = 0.2}
"""
JOB = jlsmc.Job(
    jlsmc.Market("USD", {"USD": 0.05}, {"ACME": jlsmc.Equity(100)}),
    jlsmc.Scenarios(500, {"end": 1, "count": 4}, {"ACME": jlsmc.GBM(0.2)}),
    [jlsmc.European("ACME", "call", 100, 1, id="t")],
)


def paths(lines):
    return {line.split(": ")[0] for line in lines}


def test_every_format_gives_the_job_that_python_builds(write, text):
    recorded = json.dumps({"times": [0], "trades": {}, "job": encode(JOB)})
    for source in (
        write(text),
        str(write(TOML, "job.toml")),
        write(json.dumps(encode(JOB)), "job.JSON"),
        write(recorded, "result.json"),
        encode(JOB),
    ):
        assert eqx.tree_equal(jlsmc.load(source), JOB)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-8", "utf-32", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_encodings_and_line_ends_do_not_matter(write, text, encoding, ending):
    job = jlsmc.load(write(text.replace("id: t", "id: Société").replace("\n", ending).encode(encoding)))
    assert job.trades[0].id == "Société"


@pytest.mark.parametrize(
    ("plain", "spelt"),
    [
        ("0.05", "5%"),
        ("0.05", "5e-2"),
        ("0.05", "500bp"),
        ("0.05", "'0,05'"),
        ("500", "5e2"),
        ("european", "European"),
        ("call", "CALL"),
        ("strike", "Strike"),
        ("type: gbm", "TYPE: GBM"),
        ("end: 1, count: 4", "End: 1, Count: '4'"),
        ("trades:", "valuation: {}\nown_credit:\ntrades:"),
        ("trades:", "valuation: {Method: LSMC}\ntrades:"),
        ("option: call, strike: 100", "<<: {option: put, strike: 100}, option: call"),
    ],
)
def test_other_spellings_give_the_same_job(write, text, plain, spelt):
    assert eqx.tree_equal(jlsmc.load(write(text.replace(plain, spelt))), JOB)


@pytest.mark.parametrize("name", ["ON", "NO", "true", "007", "1.10", "1e3", "0x1F", "2026-01-15"])
def test_names_keep_their_characters(write, text, name):
    job = jlsmc.load(write(text.replace("ACME", name).replace("id: t", f"id: {name}")))
    assert [job.trades[0].id, job.trades[0].underlying, *job.market.equities] == [name] * 3


def test_a_number_that_json_gives_as_an_id_keeps_its_characters(write):
    source = write(json.dumps(encode(JOB)).replace('"id": "t"', '"id": 1.10'), "job.json")
    assert jlsmc.load(source).trades[0].id == "1.10"


def test_an_ambiguous_date_is_refused_until_the_order_is_given(write, text, problems):
    text = "valuation_date: 15 Jan 2026\n" + text.replace("expiry: 1", "expiry: 03/04/2026")
    (line,) = problems(write(text))
    assert (
        line.startswith("trades.t.expiry: ") and "2026-04-03 or 2026-03-04" in line and "date_order" in line
    )
    assert jlsmc.load(write(text + "date_order: DMY")).trades[0].expiry == "2026-04-03"
    assert jlsmc.load(write(text + "date_order: mdy")).trades[0].expiry == "2026-03-04"


def test_an_ambiguous_number_is_refused_until_the_mark_is_given(write, text, problems):
    text = text.replace("strike: 100", "strike: '1,250'")
    assert "decimal_mark" in problems(write(text))[0]
    assert jlsmc.load(write(text + "decimal_mark: point")).trades[0].strike == 1250
    assert jlsmc.load(write(text + "decimal_mark: comma")).trades[0].strike == 1.25


def test_commas_in_a_bare_number_do_not_cut_it_short(write, text, problems):
    assert "needs quotes" in problems(write(text.replace("strike: 100", "strike: 1,000")))[0]
    assert jlsmc.load(write(text.replace("strike: 100", "strike: '1,000,000'"))).trades[0].strike == 1e6


def test_all_mistakes_are_reported_at_once(write, text, problems):
    lines = problems(
        write(
            text.replace("strike: 100", "strik: 100, quantity: lots")
            + "  - {id: u, type: forward, underlying: ACM, strike: 1, expiry: 1}\n"
            + "  - {id: v, type: asain}\n"
            + "  - {type: bermudan, underlying: ACME, option: put, strike: -1,"
            + " exercises: {end: x, cuont: 2}}\n"
            + "own_credit: {hazard_rate: 1%, recovery: 140%}\n"
        )
    )
    assert paths(lines) == {
        *(f"trades.t.{key}" for key in ("strik", "strike", "quantity")),
        *(f"trades.3.{key}" for key in ("id", "strike", "exercises.end", "exercises.cuont")),
        *("trades.u.underlying", "trades.v.type", "own_credit.recovery"),
    }
    for suggestion in ("'strike'", "'ACME'", "'asian'", "'count'"):
        assert any(f"did you mean {suggestion}" in line for line in lines)


def test_a_faulty_model_does_not_make_its_trades_faulty(write, text, problems):
    text = text.replace("expiry: 1", "expiry: 1, model: bs")
    lines = problems(write(text + "pricing_models: {bs: {type: black_scholes, volatility: -1}}"))
    assert paths(lines) == {"pricing_models.bs.volatility"}


def test_a_repeated_key_is_an_error_in_every_format(write, text, problems):
    doubled = json.dumps(encode(JOB)).replace('"strike"', '"strike": 90, "strike"')
    for source in (
        write(text.replace("strike: 100", "strike: 100, strike: 90")),
        write(text.replace("strike: 100", "strike: 100, STRIKE: 90"), "case.yaml"),
        write(doubled, "job.json"),
    ):
        assert problems(source) == ["trades.t.strike: the key is repeated"]
    assert "count = 9" in problems(write(TOML + "count = 9\n", "job.toml"))[0]
    assert paths(problems(write(text.replace("USD: 0.05", "USD: 0.05, USD: 0.04")))) == {"market.curves.USD"}


def test_a_fixing_may_not_be_given_in_two_spellings(write, text, problems):
    fixings = "  fixings: {ACME: {2025-12-15: 98, 15 Dec 2025: 99}}\nscenarios:"
    assert "repeats the key 2025-12-15" in problems(write(text.replace("scenarios:", fixings)))[0]


def test_a_newer_version_is_the_only_complaint(write, problems):
    assert paths(problems(write("version: 3\nportfolio: []"))) == {"version"}


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("", "job.yaml", "empty"),
        ("# nothing\n", "job.yaml", "empty"),
        ("[1, 2]", "job.yaml", "expected a mapping"),
        ("a: 1\n---\nb: 2", "job.yaml", "2 YAML documents"),
        ("a: [1\nb: 2", "job.yaml", "line 2"),
        ('{"a": 1,\n}', "job.json", "line 2"),
        (b"\x89PNG\0\0", "job.yaml", "not text"),
        ("a: !!python/object/apply:print [1]", "job.yaml", "only data"),
        ("a: &a [*a]", "job.yaml", "anchor"),
        ("a: " + "[" * 10**5, "job.yaml", "nested"),
        ("[" * 10**5, "job.json", "nested"),
        ('{"a":' * 40 + "1" + "}" * 40, "job.json", "nested"),
        ("a" + ".a" * 10**5 + " = 1", "job.toml", "nested"),
        (
            "a0: &0 [1]\n" + "".join(f"a{k + 1}: &{k + 1} [{f'*{k}, ' * 10}]\n" for k in range(20)),
            "j",
            "alias",
        ),
    ],
    ids=lambda value: str(value)[:20],
)
def test_an_unreadable_file_is_named_with_the_cause(write, problems, content, name, message):
    (line,) = problems(source := write(content, name))
    assert line.startswith(f"{source}: ") and message in line.removeprefix(str(source))


def test_files_that_are_missing_or_too_large_are_refused(tmp_path, problems):
    assert "no such file" in problems(tmp_path / "job.yaml")[0]
    assert "not a file" in problems(tmp_path)[0]
    with open(tmp_path / "job.yaml", "wb") as file:
        file.truncate(_limits.FILE_BYTES + 1)
    assert "64 MiB" in problems(tmp_path / "job.yaml")[0]


def test_a_mapping_that_holds_itself_is_refused(problems):
    basis = {"type": "differential"}
    basis["basis"] = basis
    assert "nested" in problems(encode(JOB) | {"valuation": {"basis": basis}})[0]


def test_reading_stops_after_a_thousand_mistakes(problems):
    lines = problems(encode(JOB) | {"trades": [{}] * 5000})
    assert len(lines) == _limits.PROBLEMS + 1 and "stopped" in lines[-1]


def test_checking_a_plain_job_imports_no_heavy_library(write, text):
    heavy = {"pandas", "QuantLib", "matplotlib", "rich", "openpyxl"}
    code = f"import sys, jlsmc._cli; jlsmc.load(sys.argv[1]); print(sys.modules.keys() & {heavy})"
    done = subprocess.run([sys.executable, "-c", code, write(text)], capture_output=True, text=True)
    assert done.stdout == "set()\n", done.stderr
