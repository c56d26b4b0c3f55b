import numpy as np
import pytest
from support import call, equity_job, swap

import jlsmc
from jlsmc._measures.dates import Paying, by_netting_set, chosen_dates
from jlsmc._planning.dates import with_dates

PERIOD = 14 / 365


def summed(exposure, dates):
    return np.sum(exposure(dates[1:]) * np.diff(dates))


def test_each_sets_growing_exposure_is_integrated_however_their_maturities_differ():
    ends = (0.1, 1, 7.3)
    dates = chosen_dates([Paying(np.array([end]), str(end)) for end in ends])
    assert (len(dates), dates[0], dates[-1]) == (128, 0, 7.3)
    for end in ends:
        option = summed(lambda t, end=end: t < end, dates)
        forward = summed(lambda t, end=end: np.sqrt(t) * (t < end), dates)
        np.testing.assert_allclose(option, end, rtol=1.1e-3)
        np.testing.assert_allclose(forward, end**1.5 * 2 / 3, rtol=0.015)


@pytest.mark.parametrize(("payments", "count"), [(10, 128), (60, 256), (120, 512)])
def test_every_spike_has_its_own_length(payments, count):
    times = np.arange(1, payments + 1) / 4
    dates = chosen_dates([Paying(times, "A", PERIOD)])
    assert len(dates) == count

    def spikes(t):
        return ((t[:, None] >= times) & (t[:, None] < times + PERIOD - 1e-9)).sum(1)

    np.testing.assert_allclose(summed(spikes, dates), payments * PERIOD, rtol=1e-9)


def test_a_book_that_pays_every_day_has_a_bounded_number_of_dates_and_small_errors():
    random = np.random.default_rng(0)
    book = [np.arange(end % 0.5, end + 0.1, 0.5) for end in random.uniform(1, 10, 300)]
    paid = np.sort(np.concatenate(book))
    dates = chosen_dates(by_netting_set(Paying(times, "A") for times in book))
    assert len(dates) == 256 and dates[-1] >= paid[-1]
    np.testing.assert_allclose(
        summed(lambda t: len(paid) - paid.searchsorted(t), dates), paid.sum(), rtol=0.01
    )


def test_other_sets_do_not_pay_for_a_sets_spikes():
    sets = [Paying(np.arange(1, 121) / 4, "A", PERIOD), Paying(np.array([1.0]), "B")]
    assert len(chosen_dates(sets)) == 128


def test_a_matured_book_still_has_dates():
    assert chosen_dates(by_netting_set([Paying(np.zeros(0), "A")]))[-1] == 1


@pytest.mark.parametrize("today", ["2026-01-15", "2026-01-16", "2026-07-31"])
def test_dates_fall_on_days_and_keep_their_number_from_day_to_day(today):
    schedule = {"start": "2026-08-03", "end": "2031-08-03", "every": "1Y"}
    job = jlsmc.Job(
        jlsmc.Market("EUR", {"EUR": 0.03}),
        jlsmc.Scenarios(64),
        [jlsmc.Swap("EUR", "payer", 1, 0.03, schedule, schedule, id="t")],
        valuation_date=today,
    )
    days = 365 * np.array(with_dates(job).scenarios.dates.times)
    assert len(days) == 128 and np.mean(np.abs(days - days.round()) < 1e-6) > 0.85


def test_a_trades_mistakes_are_reported_as_they_are_with_dates():
    with pytest.raises(jlsmc.JobError, match="valuation_date"):
        jlsmc.check(equity_job(call(expiry="2030-01-01"), swap(id="s"), dates=None))


def test_an_options_cva_is_its_price_times_the_expected_loss_with_no_warning():
    sets = {"default": jlsmc.NettingSet(jlsmc.Credit(0.02))}
    job = equity_job(
        call(expiry=0.4), dates=None, drift=None, outer=0.25, netting_sets=sets, precision="float32"
    )
    result = jlsmc.run(job, cube=True)
    found = result.netting_sets["default"]
    np.testing.assert_allclose(found.cva, found.npv * 0.6 * -np.expm1(-0.02 * 0.4), rtol=4e-3)
    assert not result.warnings and result.job.scenarios.dates is None
    np.testing.assert_allclose(
        jlsmc.incremental(result, call(expiry=0.4, id="more")).cva, found.cva, rtol=1e-4
    )
    with pytest.raises(jlsmc.JobError, match="pays until 2 years"):
        jlsmc.incremental(result, call(expiry=2, id="longer"))
