import datetime
import itertools

import dateutil.easter
import jax
import numpy as np
import pytest
import QuantLib as ql

from jlsmc import Clock, _calendars
from jlsmc._time import MINUTE, as_schedule, as_time, locate, merge, refine

TODAY = ql.Date(15, 1, 2026)
CLOCK = Clock("2026-01-15")
DAY_COUNTS = {
    "ACT/365F": ql.Actual365Fixed(),
    "ACT/360": ql.Actual360(),
    "ACT/ACT": ql.ActualActual(ql.ActualActual.ISDA),
    "30/360": ql.Thirty360(ql.Thirty360.BondBasis),
    "30E/360": ql.Thirty360(ql.Thirty360.European),
}
CONVENTIONS = {
    "following": ql.Following,
    "modified_following": ql.ModifiedFollowing,
    "preceding": ql.Preceding,
    "modified_preceding": ql.ModifiedPreceding,
    "unadjusted": ql.Unadjusted,
}


def test_tenors_without_a_valuation_date_are_fractions_of_a_year():
    times = [Clock().time(tenor) for tenor in ("15D", "2w", "3M", "10Y", "-6M")]
    assert times == pytest.approx([15 / 365, 14 / 365, 0.25, 10, -0.5])
    assert Clock(day_count="ACT/360").time("90D") == pytest.approx(0.25)


@pytest.mark.parametrize("name", DAY_COUNTS)
def test_dates_and_tenors_follow_the_day_count(name):
    clock = Clock("2026-01-15", name)
    for tenor in ("1D", "44D", "3W", "25M", "30Y", "-3M", "-400D", "150Y"):
        date = TODAY + ql.Period(tenor)
        assert clock.time(tenor) == clock.time(date.ISO()) == DAY_COUNTS[name].yearFraction(TODAY, date)
        assert clock.time(clock._label(clock.time(tenor))) == clock.time(tenor)


@pytest.mark.parametrize("convention", CONVENTIONS)
@pytest.mark.parametrize(
    ("name", "calendar"), [("TARGET", ql.TARGET()), ("NYSE", ql.UnitedStates(ql.UnitedStates.NYSE))]
)
def test_schedules_are_quantlibs(name, calendar, convention):
    spans = [("2026-01-31", "2031-01-31"), ("2025-12-25", "2028-05-01"), ("2028-02-29", "2033-02-28")]
    for (start, end), every, count in itertools.product(spans, ("2W", "1M", "6M", "1Y"), DAY_COUNTS):
        rule = CONVENTIONS[convention]
        ends = list(map(ql.DateParser.parseISO, (start, end)))
        month_ends = every != "2W" and all(map(ql.Date.isEndOfMonth, ends))
        plain = (ql.NullCalendar(), ql.Unadjusted, ql.Unadjusted, ql.DateGeneration.Forward, month_ends)
        rolled = ql.Schedule(*ends, ql.Period(every), *plain)
        dates = list(dict.fromkeys(calendar.adjust(day, rule) for day in rolled))
        options = {"calendar": name, "convention": convention, "day_count": count}
        periods = CLOCK.periods({"start": start, "end": end, "every": every, **options})
        assert [periods.starts[0], *periods.ends] == pytest.approx([(day - TODAY) / 365 for day in dates])
        accruals = [DAY_COUNTS[count].yearFraction(a, b) for a, b in itertools.pairwise(dates)]
        assert periods.accruals == pytest.approx(accruals)


@pytest.mark.parametrize(
    ("name", "theirs"),
    [
        ("Czech Republic", ql.CzechRepublic()),
        ("SaudiArabia", ql.SaudiArabia()),
        ("UnitedStates.GovernmentBond", ql.UnitedStates(ql.UnitedStates.GovernmentBond)),
        ("china (ib)", ql.China(ql.China.IB)),
    ],
)
def test_a_calendar_has_quantlibs_business_days(name, theirs):
    days = theirs.businessDayList(TODAY + 1, ql.Date(15, 12, 2026))
    times = CLOCK.times({"end": "2026-12-15", "every": "1BD", "calendar": name})
    assert times == pytest.approx([(day - TODAY) / 365 for day in days])


@pytest.mark.parametrize(
    ("name", "theirs"),
    [
        ("ACT/ACT ICMA", lambda _: ql.ActualActual(ql.ActualActual.ISMA)),
        ("30E/360 ISDA", lambda schedule: ql.Thirty360(ql.Thirty360.ISDA, schedule.endDate())),
        ("BUS/252", lambda _: ql.Business252(ql.TARGET())),
        ("Actual/364", lambda _: ql.Actual364()),
        ("ACT/365 (No Leap)", lambda _: ql.Actual365Fixed(ql.Actual365Fixed.NoLeap)),
    ],
)
def test_odd_first_and_last_periods_accrue_as_in_quantlib(name, theirs):
    ends = {"start": "2026-02-10", "first_date": "2026-11-16", "last_date": "2028-11-16", "end": "2029-02-28"}
    start, first, last, end = map(ql.DateParser.parseISO, ends.values())
    rule = ql.TARGET(), ql.Unadjusted, ql.Unadjusted, ql.DateGeneration.Forward, False, first, last
    schedule = ql.Schedule(start, end, ql.Period("6M"), *rule)
    terms = {"every": "6M", "calendar": "TARGET", "convention": "unadjusted", "day_count": name}
    exact = [ql.as_coupon(x).accrualPeriod() for x in ql.FixedRateLeg(schedule, theirs(schedule), [1], [1])]
    assert CLOCK.periods(ends | terms).accruals == pytest.approx(exact)


def test_a_daily_schedule_with_a_calendar_has_each_business_day_once():
    days = ql.TARGET().businessDayList(TODAY + 1, ql.Date(15, 6, 2026))
    times = CLOCK.times({"end": "5M", "every": "1D", "calendar": "target"})
    assert times == pytest.approx([(day - TODAY) / 365 for day in days])


def test_a_rule_leaves_out_its_start_and_ends_on_a_short_period():
    assert Clock().times({"end": 1, "count": 4}) == pytest.approx([0.25, 0.5, 0.75, 1])
    periods = Clock().periods({"start": 1, "end": 2.2, "every": "6M"})
    np.testing.assert_allclose(periods, [[1, 1.5, 2], [1.5, 2, 2.2], [0.5, 0.5, 0.2]])
    assert len(Clock().times({"end": 30, "every": "1M"})) == 360


@pytest.mark.parametrize("today", ["2026-01-15", "2027-08-31", "2028-02-01"])
@pytest.mark.parametrize(("start", "end"), [(0, 0.5), (0, 1), (1, 10), (2.5, 30)])
def test_ends_in_years_stay_exact_beside_a_valuation_date(today, start, end):
    periods = Clock(today).periods({"start": start, "end": end, "every": "3M"})
    assert (periods.starts[0], periods.ends[-1], len(periods.ends)) == (start, end, 4 * (end - start))


def test_dates_of_any_kind_are_stored_alike():
    dates = datetime.date(2026, 3, 4), datetime.datetime(2026, 3, 4), np.datetime64("2026-03-04T00:00")
    assert {as_time(date) for date in dates} == {"2026-03-04"}
    assert as_schedule(np.array(["2026-03-04"], "datetime64[D]")).times == ("2026-03-04",)


@pytest.mark.parametrize(
    "time",
    [True, np.True_, None, "soon", "2026-02-30", np.nan, 1e9, np.datetime64("NaT"), np.timedelta64(1, "D")],
)
def test_what_is_not_a_time_is_refused(time):
    with pytest.raises(ValueError):
        as_time(time)


def test_a_traced_time_is_refused():
    with pytest.raises(ValueError, match="static"):
        jax.eval_shape(as_time, 1.0)


@pytest.mark.parametrize(
    ("clock", "schedule", "message"),
    [
        (Clock(), ["2026-06-01"], "valuation_date"),
        (Clock(), {"end": 1, "every": "3M", "calendar": "TARGET"}, "valuation_date"),
        (Clock(), {"end": 1}, "count or every"),
        (Clock(), {"end": 1, "count": 2, "every": "6M"}, "count or every"),
        (Clock(), {"start": 2, "end": 1, "count": 2}, "after its start"),
        (Clock(), {"end": 1, "every": "0D"}, "positive"),
        (Clock(), {"end": 200, "every": "1D"}, "at most 50,000"),
        (CLOCK, ["2026-06-01", "2026-03-01"], "2026-03-01 follows 2026-06-01"),
        (CLOCK, {"end": 1, "every": "3M", "calendar": "TARGT"}, "TARGET"),
        (CLOCK, ["2025-06-01", "2026-06-01"], "earlier start"),
        (CLOCK, ["199Y"], "2198"),
    ],
)
def test_a_faulty_schedule_says_why(clock, schedule, message):
    with pytest.raises(ValueError, match=message):
        clock.periods(schedule)


def test_times_less_than_a_minute_apart_are_one():
    grid = merge([1, 0.5], 0.5 + MINUTE / 2, 0.5 + 2 * MINUTE)
    assert len(grid) == 3
    assert locate([1 - MINUTE / 2, 0.7, 2], grid).tolist() == [2, -1, -1]
    assert locate([1.0], merge([])).tolist() == [-1]


def test_refining_keeps_the_times_and_splits_long_steps():
    assert refine(np.array([0, 0.25, 1]), 0.25) == pytest.approx([0, 0.25, 0.5, 0.75, 1])


def dates_of(schedule, clock=CLOCK):
    return [clock._label(time) for time in clock.times(schedule)]


@pytest.mark.parametrize(
    ("start", "end", "every", "dates"),
    [
        ("2026-02-28", "2026-05-31", "1M", ["2026-03-31", "2026-04-30", "2026-05-31"]),
        ("2026-04-30", "2027-04-30", "6M", ["2026-10-31", "2027-04-30"]),
        ("2027-02-28", "2029-02-28", "1Y", ["2028-02-29", "2029-02-28"]),
        ("2026-02-28", "2026-05-28", "1M", ["2026-03-28", "2026-04-28", "2026-05-28"]),
        ("2026-01-30", "2026-04-30", "1M", ["2026-02-28", "2026-03-30", "2026-04-30"]),
        ("2026-02-28", "2026-03-31", "2W", ["2026-03-14", "2026-03-28", "2026-03-31"]),
    ],
)
def test_months_between_two_month_ends_fall_on_month_ends_and_no_others_do(start, end, every, dates):
    assert dates_of({"start": start, "end": end, "every": every}) == dates


def test_a_tenor_may_be_a_sum():
    assert as_time("1y6m") == "1Y6M"
    times = [Clock().time(tenor) for tenor in ("1Y6M", "-1Y6M", "1M1W2D")]
    assert times == pytest.approx([1.5, -1.5, 1 / 12 + 9 / 365])
    assert dates_of(["1M15D", "1Y6M"]) == ["2026-03-02", "2027-07-15"]
    assert dates_of({"end": "3Y", "every": "1Y6M"}) == ["2027-07-15", "2029-01-15"]


def test_business_days_skip_weekends_and_a_schedules_holidays():
    friday, easter = Clock("2026-01-16"), Clock("2026-04-02")
    assert dates_of(["-1BD", "ON", "2BD", "10BD"], friday) == [f"2026-01-{day}" for day in (15, 19, 20, 30)]
    assert dates_of({"times": ["ON", "2BD"], "calendar": "TARGET"}, easter) == ["2026-04-07", "2026-04-08"]
    rule = {"end": "6BD", "every": "2BD", "calendar": "TARGET"}
    assert dates_of(rule, easter) == ["2026-04-08", "2026-04-10", "2026-04-14"]
    assert (Clock().time("10BD"), Clock().time("ON")) == pytest.approx((14 / 365, 1 / 365))


@pytest.mark.parametrize("tenor", ["6M1Y", "1Y 6M", "1Y2BD", "1Y-6M", "BD", "-", "", "-ON", "1.5Y"])
def test_a_doubtful_tenor_is_refused(tenor):
    with pytest.raises(ValueError, match="expected years"):
        as_time(tenor)


@pytest.mark.parametrize("name", _calendars.names("calendar"))
def test_a_calendar_has_a_last_year_exactly_if_quantlibs_holidays_thin_out(name):
    def holidays(first, last):
        days = _calendars._holidays(name).holidayList(ql.Date(1, 1, first), ql.Date(31, 12, last))
        return len(days) / (last - first + 1)

    if (year := _calendars.last_year(name)) is None:
        assert holidays(2060, 2087) == pytest.approx(holidays(2023, 2050), abs=0.5)
    else:
        assert holidays(year, year) > holidays(year + 1, year + 1)
        assert holidays(year - 4, year) > holidays(year + 1, year + 28) + 0.5


def test_germany_is_the_frankfurt_exchange():
    assert _calendars._holidays("Germany") == ql.Germany(ql.Germany.FrankfurtStockExchange)


def test_france_has_ascension_day_and_whit_monday_where_easter_puts_them():
    for year in range(2027, 2100):
        sunday = dateutil.easter.easter(year)
        holidays = {sunday + datetime.timedelta(days) for days in (1, 39, 50)}
        holidays |= {datetime.date(year, 5, 1), datetime.date(year, 5, 8)}
        spring = [datetime.date(year, 3, 20) + datetime.timedelta(days) for days in range(96)]
        expected = [str(day) for day in spring if day.weekday() < 5 and day not in holidays]
        assert [
            str(day) for day in spring if _calendars.business_day(str(day), "France") == str(day)
        ] == expected


@pytest.mark.parametrize("every", ["1D", "1BD"])
def test_a_daily_schedule_is_refused_past_the_last_year_whose_holidays_are_listed(every):
    year, rule = _calendars.last_year("China"), {"every": every, "calendar": "China+TARGET"}
    assert len(CLOCK.times(rule | {"start": f"{year}-11-02", "end": f"{year}-12-01"})) >= 20
    with pytest.raises(ValueError, match=f"China only up to {year}"):
        CLOCK.times(rule | {"end": f"{year + 1}-03-01"})


@pytest.mark.parametrize("roll", ["forward", "backward"])
@pytest.mark.parametrize("end_of_month", [False, True])
def test_rolls_month_ends_lags_and_joint_calendars_are_quantlibs(roll, end_of_month):
    calendar, usual = ql.JointCalendar(ql.TARGET(), ql.Japan()), ql.ModifiedFollowing
    rule = {"calendar": "target + Japan", "roll": roll, "end_of_month": end_of_month, "payment_lag": 3}
    for start, end, every in itertools.product(
        ["2026-02-27", "2026-04-30", "2026-11-28"],
        ["2028-02-29", "2029-05-31", "2028-11-29"],
        ["3M", "1Y", "5W"],
    ):
        span = *map(ql.DateParser.parseISO, (start, end)), ql.Period(every)
        dates = ql.Schedule(
            *span, calendar, usual, usual, getattr(ql.DateGeneration, roll.title()), end_of_month
        )
        found = CLOCK._accrual({"start": start, "end": end, "every": every, **rule})
        assert list(found.days) == [day.ISO() for day in dates]
        paid = [calendar.advance(day, 3, ql.Days) - TODAY for day in dates.dates()[1:]]
        np.testing.assert_allclose(365 * found.payments, paid)


def test_a_backward_roll_needs_no_dates_and_a_lag_needs_coupons():
    np.testing.assert_allclose(
        Clock().times({"end": 1.2, "every": "6M", "roll": "backward"}), [0.2, 0.7, 1.2]
    )
    with pytest.raises(ValueError, match="payment_lag applies only"):
        CLOCK.times({"end": "1Y", "every": "6M", "payment_lag": 2})
