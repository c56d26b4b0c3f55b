import csv
import datetime
import io
import re
import zipfile

import equinox as eqx
import openpyxl
import pandas as pd
import pytest

import jlsmc
from jlsmc import _limits

CLEAN = """\
id,type,underlying,option,strike,expiry,fixings,quantity
007,european,ACME,call,102.5,2026-12-18,,1000000
é,asian,ACME,put,1.125,,"{end: 1, count: 4}",-0.05
f,forward,ACME,,90,2027-03-04,,
"""
TRADES = (
    jlsmc.European("ACME", "call", 102.5, "2026-12-18", id="007", quantity=1e6),
    jlsmc.Asian("ACME", "put", 1.125, {"end": 1, "count": 4}, id="é", quantity=-0.05),
    jlsmc.Forward("ACME", 90, "2027-03-04", id="f"),
)
CONTINENTAL = """\
Book, as of Friday;;;;;;;;;
;;;;;;;;;
ID;Type;Underlying;Option;Strike;Expiry;Fixings End;Fixings Count;Quantity;Notes
007;European;ACME;Call;102,5;18.12.2026;;;1.000.000;first

é;ASIAN;ACME;PUT;1,125;-;1;4;-5%;
f;forward; ACME ;n/a;90;04.03.2027;;;;
"""
FORWARDS = "id,type,underlying,strike,expiry,quantity,netting_set\n"
BERMUDAN = "id,type,underlying,option,strike,exercises\nb,bermudan,ACME,put,100,"


def workbook(edit=lambda sheet: None):
    book = openpyxl.Workbook()
    for row in (
        ["The book"],
        [],
        CLEAN.splitlines()[0].split(","),
        [7, "european", "ACME", "call", 102.5, datetime.datetime(2026, 12, 18), None, "1,000,000"],
        ["é", "asian", "ACME", "put", 1.125, None, "{end: 1, count: 4}", -0.05],
        ["f", "forward", "ACME", None, 90, datetime.date(2027, 3, 4)],
    ):
        book.active.append(row)
    book.active["A4"].number_format, book.active["H5"].number_format = "000", "0.0%"
    edit(book.active)
    book.save(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace("1000000", '"1,000,000"').replace("-0.05", "(5e-2)").replace("007", '="007"'),
        CLEAN.replace("2026-12-18", "12/18/2026").replace("2027-03-04", "3/4/2027"),
        CLEAN.replace("\n", ",\n") + CLEAN.splitlines()[0] + "\n# the end\n",
        CONTINENTAL.encode("cp1252"),
        "sep=;\n" + CONTINENTAL,
        CONTINENTAL.replace(";", "\t").encode("utf-16"),
    ],
    ids=range(8),
)
def test_a_file_as_people_save_it_gives_the_clean_trades(write, content):
    assert eqx.tree_equal(jlsmc.read_trades(write(content, "t.csv")), TRADES)


def test_workbooks_and_dataframes_give_the_same_trades(write):
    frame = pd.read_csv(io.StringIO(CLEAN), dtype={"id": str}, parse_dates=["expiry"])
    ruled = frame.assign(fixings=[None, {"end": 1, "count": 4}, None])
    for source in (
        write(workbook(), "t.xlsx"),
        write(frame.to_csv(), "indexed.csv"),
        frame.convert_dtypes(),
        ruled.set_index("id"),
    ):
        assert eqx.tree_equal(jlsmc.read_trades(source), TRADES)


@pytest.mark.parametrize("cell", ['"[0.5, 9M]"', "0.5; 9M", '"0.5, 9M"', "0.5|9m"])
def test_a_cell_may_list_times(write, cell):
    assert jlsmc.read_trades(write(BERMUDAN + cell, "t.csv"))[0].exercises.times == (0.5, "9M")


@pytest.mark.parametrize(
    ("content", "start", "message"),
    [
        (FORWARDS + "f,forward,ACME,90,03/04/2027,,", "row 2, expiry", "date_order"),
        (FORWARDS + 'f,forward,ACME,90,1,"1,500",', "row 2, quantity", "decimal_mark"),
        (FORWARDS.replace(",", ";") + "f;forward;ACME;1.125;1;;", "row 2, strike", "decimal_mark"),
        (BERMUDAN + '"1,2"', "row 2, exercises", "semicolons"),
        (BERMUDAN.replace(",", ";") + "[0,5]", "row 2, exercises", "decimal points"),
        (FORWARDS + "f,forward,ACME,90,1,1,000,", "row 2", "needs quotes"),
        (FORWARDS + "f,forward,ACME,90,1,1,A,B", "row 2", "no header"),
        (FORWARDS + 'f,forward,ACME,90,1,1,"A\ng,forward,ACME,90,1,1,B\n', "line 3", "quotes"),
        (FORWARDS + "\n\nf,forward,ACME,90,1,n/a,", "row 4, quantity", "expected a number"),
        (FORWARDS + "f,forward,ACME,90,1,1,#REF!", "row 2, netting_set", "#REF!"),
        (FORWARDS.replace("quantity", "qantity") + "f,forward,ACME,90,1,5,", "row 1, qantity", "'quantity'"),
        (FORWARDS.replace("quantity", "Strike") + "f,forward,ACME,90,1,5,", "row 1, Strike", "second"),
        (FORWARDS.replace("quantity", "notional") + "f,forward,ACME,90,1,5,", "row 2, notional", "not a key"),
    ],
    ids=range(13),
)
def test_what_could_be_misread_is_refused_by_row(write, problems, content, start, message):
    (line,) = problems(write(content, "t.csv"), jlsmc.read_trades)
    assert line.startswith(f"t.csv, {start}: ") and message in line


def test_dates_in_two_orders_settle_nothing(write, problems):
    dates = "25/03/2027", "03/25/2027", "03/04/2027"
    rows = "".join(f"{k},forward,ACME,90,{date},,\n" for k, date in enumerate(dates))
    (line,) = problems(write(FORWARDS + rows, "t.csv"), jlsmc.read_trades)
    assert line.startswith("t.csv, row 4, expiry: ")


def test_options_settle_a_table(write):
    source = write(
        FORWARDS.replace("netting_set", "Desk") + 'f,forward,ACME,90,03/04/2027,"1,500",x', "t.csv"
    )
    (trade,) = jlsmc.read_trades(source, date_order="mdy", decimal_mark="point", ignore_columns=["desk"])
    assert (trade.expiry, trade.quantity) == ("2027-03-04", 1500)


def test_a_formula_without_a_value_is_not_an_empty_cell(write, problems):
    (line,) = problems(write(workbook(lambda sheet: sheet.cell(6, 8, "=2*3")), "t.xlsx"), jlsmc.read_trades)
    assert line.startswith("t.xlsx, row 6, quantity: its formula has no value")


def test_a_merged_cell_holds_for_all_its_rows(write):
    trades = jlsmc.read_trades(write(workbook(lambda sheet: sheet.merge_cells("H5:H6")), "t.xlsx"))
    assert trades[2].quantity == -0.05


def test_two_sheets_of_trades_need_a_choice(write, problems):
    source = write(workbook(lambda sheet: sheet.parent.copy_worksheet(sheet).delete_rows(4)), "t.xlsx")
    assert "`sheet`" in problems(source, jlsmc.read_trades)[0]
    assert eqx.tree_equal(jlsmc.read_trades(source, sheet="sheet copy"), TRADES[1:])


def test_damaged_and_oversized_workbooks_are_refused(write, problems, monkeypatch):
    assert "not a readable" in problems(write(workbook()[:900], "t.xlsx"), jlsmc.read_trades)[0]
    monkeypatch.setattr(_limits, "WORKBOOK_BYTES", 2**20)
    with zipfile.ZipFile(source := write(workbook(), "t.xlsx"), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", bytes(2**21))
    assert "unpacks to 2 MiB" in problems(source, jlsmc.read_trades)[0]


@pytest.mark.parametrize(
    "content",
    [
        "times,zero_rates\n6M,0.02\n10Y,0.025\n",
        "EUR zero curve\nTenor;Zero rate (%);Source\n10Y;2,5;x\n6 months;2;x\n",
        "tenor,USD,EUR\n6M,4%,2%\n10Y,4%,2.5%\n",
        "currency,tenor,rate\nUSD,6M,0.04\neur,6M,0.02\nEUR,10Y,0.025\n",
    ],
    ids=range(4),
)
def test_a_curve_is_read_from_any_layout(write, content):
    curve = jlsmc.read_curve(write(content, "c.csv"), currency="EUR")
    assert eqx.tree_equal(curve, jlsmc.Curve(["6M", "10Y"], [0.02, 0.025]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("tenor,rate\n1Y,2.5\n", "is read as 250%"),
        ("tenor,rate\n1Y,2%\n1y,3%\n", "repeated"),
        ("tenor,rate\n1Y,\n", "is empty"),
        ("tenor,price\n1Y,0.98\n", "zero_rate or rate or discount_factor"),
        ("tenor,rate\n1Y,1.003\n", "discount_factor"),
        ("tenor,discount_factor\n1Y,97.5\n", "at most 10"),
        ("term,rate\n365,2%\n", "write 365D"),
        ("tenor,rate\n1Y,#DIV/0!\n", "spreadsheet error"),
        ("tenor,rate\n1Y,2%\nTotal,2%\n", "row of totals"),
        ("tenor,rate,source\n1Y,2%,x\n2Y,0.0", "cut short"),
        ("currency,tenor,rate\nUSD,1Y,4%\nEUR,2Y,2%\n", "`currency`"),
    ],
)
def test_a_doubtful_curve_is_refused(write, problems, content, message):
    (line,) = problems(write(content, "c.csv"), jlsmc.read_curve)
    assert message in line


def test_a_job_finds_its_tables_beside_it(write, text):
    write(CLEAN.replace("ACME", "acme").replace("2027-03-04", "04/03/2027"), "t.csv")
    write("tenor,USD\n1Y,5%\n", "c.csv")
    head = "valuation_date: 2026-01-15\n" + text.replace("0.05", "c.csv").split("trades:")[0]
    for tail in ("trades: t.csv\ndate_order: dmy", "trades: {file: t.csv, date_order: dmy}"):
        job = jlsmc.load(write(head + tail))
        assert eqx.tree_equal((job.trades, job.market.curves["USD"]), (TRADES, jlsmc.Curve(["1Y"], [0.05])))


def test_a_name_matches_the_jobs_however_its_accents_and_spaces_are_encoded(write, text):
    write(FORWARDS + "f,forward,ACME,90,1,1,socie\u0301te\u0301\u00a0A\n", "t.csv")
    job = jlsmc.load(write(text.split("trades:")[0] + "trades: t.csv\nnetting_sets: {Société A: {}}"))
    assert job.trades[0].netting_set == "Société A"


def test_mistakes_across_the_job_name_the_row_too(write, text, problems):
    source = write(text.split("trades:")[0] + "trades: t.csv")
    assert problems(source)[0].startswith("trades: no such file")
    write(FORWARDS + "a.b,forward,ACM,90,1,,\nc,forward,ACME,-1,1,,\n", "t.csv")
    starts = {line.split(": ")[0] for line in problems(source)}
    assert starts == {"t.csv, row 2, underlying", "t.csv, row 3, strike"}


@pytest.mark.parametrize(
    "content", ["tenor,discount_factor\n2Y,0.94\nON,1.0001\n", "Tenor;DF (%)\nO/N;100,01\n2Y;94\n"]
)
def test_a_curve_may_be_discount_factors(write, content):
    curve = jlsmc.read_curve(write(content, "c.csv"), currency="EUR")
    assert eqx.tree_equal(curve, jlsmc.Curve(["ON", "2Y"], discount_factors=[1.0001, 0.94]))


def test_rates_go_before_the_discount_factors_beside_them(write):
    curve = jlsmc.read_curve(write("tenor,df,discount,rate (bp)\n1Y,0.98,x,200\n", "c.csv"))
    assert eqx.tree_equal(curve, jlsmc.Curve(["1Y"], [0.02]))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("f,forward,ACME,90,1,5,A\ng,forward,ACME,90,1", "cut short"),
        ('f,forward,ACME,90,1,5,A\ng,forward,ACME,90,1,"100\n200",A\n', "line break"),
        ('f,forward,ACME,90,1,5,A\ng,forward,ACME,90,"1Y\n6M",5,A\n', "expected years"),
        ("f,forward,ACME,90,1,5,A\nTotal,,,,,5,\n", "row of totals"),
        ("f,forward,ACME,90,1,5,A\n,Grand total:,,,,5\n", "row of totals"),
    ],
)
def test_a_row_that_is_cut_broken_or_a_total_is_refused(write, problems, rows, message):
    (line,) = problems(write(FORWARDS + rows, "t.csv"), jlsmc.read_trades)
    assert line.startswith("t.csv, row 3") and message in line


def test_a_trade_may_be_called_total(write):
    (trade,) = jlsmc.read_trades(write(FORWARDS + "Total,forward,TOTAL,90,1,5,Total\n", "t.csv"))
    assert trade.id == "Total"


def test_a_row_with_too_few_cells_is_refused(write, problems):
    source = write(FORWARDS + "f,forward,ACME,90,1\ng,forward,ACME,90,1,5,A\n", "t.csv")
    (line,) = problems(source, jlsmc.read_trades)
    assert line.startswith("t.csv, row 2: ends before the column quantity")


def test_a_note_may_have_lines_but_not_swallow_rows(write, problems):
    header = FORWARDS.replace("netting_set", "notes")
    prose = header + 'f,forward,ACME,90,1,5,"one, two, three,\nfour, five, six, seven"\n'
    assert len(jlsmc.read_trades(write(prose, "t.csv"))) == 1
    stray = header + 'f,forward,ACME,90,1,5,"new\ng,forward,ACME,90,1,5,old"\n'
    assert "take in the rows below" in problems(write(stray, "t.csv"), jlsmc.read_trades)[0]


def test_a_cell_of_a_text_file_may_have_any_length(write):
    times, limit = [k / 1000 + 1e-7 for k in range(1, 15_000)], csv.field_size_limit()
    cell = "; ".join(map(repr, times))
    assert len(cell) > limit
    (trade,) = jlsmc.read_trades(write(f"{BERMUDAN}{cell}\n", "t.csv"))
    assert trade.exercises.times == tuple(times) and csv.field_size_limit() == limit


def test_a_list_that_a_workbook_cut_off_is_refused(write, problems):
    cell = "; ".join(str(k / 1000) for k in range(1, 9000))
    source = write(workbook(lambda sheet: sheet.cell(5, 7, cell)), "t.xlsx")
    assert "its end is lost" in problems(source, jlsmc.read_trades)[0]


@pytest.mark.parametrize(
    ("separator", "date"), [("\t", "25/03/2027"), ("|", "25.03.2027"), (",", "25.03.2027")]
)
def test_a_point_beside_day_first_dates_may_part_thousands(write, problems, separator, date):
    content = f"{FORWARDS}f,forward,ACME,90,{date},250.000,\n".replace(",", separator)
    assert "ambiguous: 250 or 250000" in problems(write(content, "t.txt"), jlsmc.read_trades)[0]
    assert jlsmc.read_trades(write(content, "t.txt"), decimal_mark="comma")[0].quantity == 250_000
    assert jlsmc.read_trades(write(content.replace("90", "90.5"), "t.txt"))[0].quantity == 250
    assert jlsmc.read_trades(write(content.replace(date, "2027-03-25"), "t.txt"))[0].quantity == 250


def curve_workbook(value, number_format, header="rate", cell="B2"):
    book = openpyxl.Workbook()
    book.active.append(["tenor", header])
    book.active.append(["2Y", 0.0075])
    book.active[cell], book.active[cell].number_format = value, number_format
    book.save(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize(
    ("value", "number_format", "header"),
    [
        (0.75, '0.00"%"', "rate"),
        (0.75, r"0.00\ \%;[Red]\-0.00\ \%", "rate"),
        (0.75, 'General"% p.a."', "rate (%)"),
        (75, '0" bp"', "rate"),
        (75, r"#,##0\ \b\p\s", "rate (%)"),
        (0.0075, "0.00%", "rate (%)"),
        (0.75, "0.00_%", "rate (%)"),
        (0.0075, '0.0000" est."', "rate"),
    ],
)
def test_a_cell_means_what_its_format_shows(write, value, number_format, header):
    curve = jlsmc.read_curve(write(curve_workbook(value, number_format, header), "c.xlsx"))
    assert curve.zero_rates.tolist() == [0.0075]


def test_a_format_may_make_a_tenor_but_millions_stay_whole(write):
    assert jlsmc.read_curve(write(curve_workbook(6, '0"M"', cell="A2"), "c.xlsx")).times.times == ("6M",)

    def millions(sheet):
        sheet["H4"], sheet["H4"].number_format = 1_000_000, '#,##0.0,,"M"'

    assert eqx.tree_equal(jlsmc.read_trades(write(workbook(millions), "t.xlsx")), TRADES)


@pytest.mark.parametrize(("saved", "pending", "rate"), [(0, True, None), (0, False, 0), (0.02, True, 0.02)])
def test_a_formulas_0_is_no_value_until_the_workbook_is_calculated(write, problems, saved, pending, rate):
    with (
        zipfile.ZipFile(io.BytesIO(curve_workbook("=1/50", "General"))) as source,
        zipfile.ZipFile(path := write(b"", "c.xlsx"), "w") as target,
    ):
        for name in source.namelist():
            content = re.sub(rb"</f><v ?/>|</f><v></v>", b"</f><v>%g</v>" % saved, source.read(name))
            target.writestr(name, content if pending else content.replace(b'fullCalcOnLoad="1"', b""))
    if rate is None:
        assert "formula has no value" in problems(path, jlsmc.read_curve)[0]
    else:
        assert jlsmc.read_curve(path).zero_rates.tolist() == [rate]


def test_percent_cells_that_pandas_made_fractions_are_not_divided_again(write, problems):
    frame = pd.read_excel(write(curve_workbook(0.025, "0.0%", "Rate (%)"), "c.xlsx"))
    assert "0.025%, or the 2.5%" in problems(frame, jlsmc.read_curve)[0]
    for materialised in (frame.rename(columns={"Rate (%)": "rate"}), frame.assign(**{"Rate (%)": 2.5})):
        assert jlsmc.read_curve(materialised).zero_rates.tolist() == [0.025]


def test_formatted_empty_cells_do_not_count_towards_the_limit(write, monkeypatch):
    def paint(sheet):
        for row in range(1, 40):
            sheet.cell(row, 16_000).number_format = "0.00"

    monkeypatch.setattr(_limits, "VALUES", 1000)
    assert eqx.tree_equal(jlsmc.read_trades(write(workbook(paint), "t.xlsx")), TRADES)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("name", ["é", "€STR", "£5", "ÅÄÖ", "Müller \u2013 “A”"])
def test_a_short_file_keeps_its_letters(write, encoding, name):
    content = f"id,type,underlying,strike,expiry\n{name},forward,A,1,1\n".encode(encoding)
    assert jlsmc.read_trades(write(content, "t.csv"))[0].id == name


SWAP = "Trade ID,Product,Index,Direction,Nominal,Rate,Start Date,Maturity Date,Counterparty\n"


@pytest.mark.parametrize(
    ("cells", "index"),
    [
        ('EURIBOR 6M,Receive,"€15,000,000"', "EURIBOR6M"),
        ("6M Euribor,Rec,EUR 15 000 000", "EURIBOR6M"),
        ("€STR,Receive fixed,15000000 €", "ESTR"),
        ('USD-SOFR,receiver,"$15,000,000.00"', "SOFR"),
    ],
)
def test_a_swap_is_read_as_a_desk_writes_it(write, cells, index):
    content = f"{SWAP}s,Swap,{cells},2.5%,2026-03-02,2031-03-03,Bank\n\nSource: the desk, 15 January\n"
    terms = {"index": index, "side": "receiver", "notional": 15e6, "fixed_rate": 0.025, "netting_set": "Bank"}
    expected = jlsmc.Swap(id="s", start="2026-03-02", end="2031-03-03", **terms)
    assert eqx.tree_equal(jlsmc.read_trades(write(content, "t.csv")), (expected,))


def test_a_swaps_index_may_be_headed_floating_index(write):
    content = "id,type,Floating Index,side,notional,fixed_rate,end\ns,swap,EURIBOR 6M,pay,100,2%,5Y\n"
    assert jlsmc.read_trades(write(content, "t.csv"))[0].index == "EURIBOR6M"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SWAP + "s,swap,ESTR,pay,$100,2%,1Y,2Y,A\n", "row 2, notional: is in $, but the trade is in EUR"),
        (SWAP + "s,swap,ESTR,pay,100,3.125,1Y,2Y,A\n", "row 2, fixed_rate: 3.125 is read as 312.5%"),
        (SWAP.replace("Start", "Trade") + "s,swap,ESTR,pay,100,2%,1Y,2Y,A\n", "Trade Date: unknown column"),
    ],
)
def test_a_desks_doubtful_swap_is_refused(write, problems, content, message):
    (line,) = problems(write(content, "t.csv"), jlsmc.read_trades)
    assert message in line


BLOTTER = "id,type,Trader,Buy/Sell,Direction,underlying,strike,end,notional,rate,exercises,quantity,index\n"


def test_buy_and_sell_give_the_sign_of_the_quantity(write):
    content = BLOTTER + (
        "a,FX Forward,A,Buy,,EURUSD,1.1,1Y,,,,€5mm,\n"
        "b,fwd,A,SELL,,EURUSD,1.1,1Y,,,,500k,\n"
        "c,forward,A,,Short,EURUSD,1.1,1Y,,,,-3,\n"
        "d,forward,A,S,sold,EURUSD,1.1,1Y,,,,,\n"
        "e,IRS,A,-,Pay,,,5Y,25mm,2%,,,ESTR\n"
        "f,swaption,A,Sell,Receive,,,5Y,25mm,2%,1Y,,ESTR\n"
    )
    trades = jlsmc.read_trades(write(content, "t.csv"))
    assert [trade.quantity for trade in trades] == [5e6, -5e5, -3, -1, 1, -1]
    assert [(trade.side, trade.notional) for trade in trades[4:]] == [("payer", 25e6), ("receiver", 25e6)]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("forward,A,Buy,,ACME,100,1Y,,,,-5,", "quantity: is below 0"),
        ("forward,A,Buy,Sell,ACME,100,1Y,,,,5,", "buy/sell: contradicts the side 'Sell'"),
        ("forward,A,Hold,,ACME,100,1Y,,,,5,", "buy/sell: expected buy or sell, not 'Hold'"),
        ("forward,A,,Pay,ACME,100,1Y,,,,5,", "side: is not a key of the type forward; write buy or sell"),
        ("forward,A,Sell,,ACME,100,1Y,,,,many,", "quantity: expected a number"),
        ("IRS,A,Sell,Receive,,,5Y,100,2%,,,ESTR", "buy/sell: does not apply to the type IRS"),
        ("forward,A,,,EURUSD,1.1,1Y,,,,USD 5mm,", "quantity: is in USD, but it counts units"),
        ("forward,A,,,ACME,100,1Y,,,,$5000,", "quantity: is in $, but it counts units"),
    ],
)
def test_a_doubtful_direction_or_size_is_refused(write, problems, row, message):
    (line,) = problems(write(f"{BLOTTER}x,{row}\n", "t.csv"), jlsmc.read_trades)
    assert f"row 2, {message}" in line


def test_a_users_own_field_buy_sell_is_left_to_its_class(write):
    class Own(jlsmc.Forward):
        buy_sell: str = eqx.field(static=True, default="buy", kw_only=True)

    content = "id,type,underlying,strike,expiry,buy_sell,quantity\nx,Own,ACME,100,1Y,sell,5\n"
    (trade,) = jlsmc.read_trades(write(content, "t.csv"), types=[Own])
    assert (trade.buy_sell, trade.quantity) == ("sell", 5)
