import equinox as eqx
import jax
import numpy as np
import pytest
from support import call, equity_job

import jlsmc
from jlsmc._market.smoothing import Smoothing
from jlsmc._measures.collateral import Agreement
from jlsmc._measures.netting import Values, collateralise, shares


def agreement(threshold=0.0, minimum=0.0, amount=0.0, balance=0.0):
    terms = Agreement.of(jlsmc.Collateral(threshold, minimum, amount, balance=balance))
    return jax.tree.map(lambda x: jax.numpy.asarray(x, float)[None], terms)


def walks(dates, count, step=1.0, seed=0):
    return step * np.random.default_rng(seed).normal(size=(dates, count)).cumsum(0)


def rows(values):
    """With no margin period, the margin dates are the exposure dates."""
    return jax.numpy.asarray(jax.numpy.concatenate([values, values])[:, None], float)


def ledger(path, threshold, minimum, amount, balance=0.0):
    """One scenario's balances, from the two parties' Credit Support Amounts."""

    def side(terms, name):
        given = terms[name] if isinstance(terms, dict) else terms
        return np.inf if given == "none" else given

    for value in path:
        owed = max(value + amount - side(threshold, "theirs"), 0) - max(
            -value - amount - side(threshold, "ours"), 0
        )
        if owed - balance >= side(minimum, "theirs") or balance - owed >= side(minimum, "ours"):
            balance = owed
        yield balance


@pytest.mark.parametrize("double", [True, False], ids=["float64", "float32"])
@pytest.mark.parametrize(
    "terms",
    [
        (0, 2, 0),
        (3, 0, 1),
        (3, 1.5, -4),
        ({"theirs": 4, "ours": "none"}, 1.5, 0, 1),
        ({"theirs": 0, "ours": 2}, {"theirs": 0.5, "ours": 3}, 0, -2),
        ("none", 1, 0, 0.5),
    ],
)
def test_the_balance_is_a_ledgers(terms, double):
    # Sixteenths are exact in both precisions, and some changes equal the minimum.
    values = np.round(16 * (5 + walks(30, 64))) / 16
    with jax.enable_x64(double):
        net = collateralise(Values(rows(values), None), agreement(*terms), 30, Smoothing.SHARP).net.values
    held = np.array([list(ledger(path, *terms)) for path in values.T]).T
    np.testing.assert_array_equal(net[:, 0], values - held)


def test_valuation_errors_and_shares_are_the_changes_that_a_small_move_makes():
    with jax.enable_x64(True):
        first, second = walks(20, 64), walks(20, 64, seed=1)

        def net(move, terms):
            return collateralise(
                Values(rows(first + second + move * first), rows(first)), terms, 20, Smoothing.SHARP
            )

        terms = agreement(1, 1.5, 0.5)
        moved = (net(1e-7, terms).net.values - net(0, terms).net.values) / 1e-7
        np.testing.assert_allclose(net(0, terms).net.errors, moved, atol=1e-6)

        terms = agreement(minimum=1.5)
        (values, *_), calls, _ = net(0, terms)
        share = shares(Values(rows(first), None), values, calls, np.ones((20, 64)), 64)["ee"][0, :, 0]
        # A date that has just transferred has no exposure, before or after the move.
        gain = np.maximum(net(1e-7, terms).net.values, 0) - np.maximum(values, 0)
        np.testing.assert_allclose(share, gain[:, 0].mean(1) / 1e-7, atol=1e-6)


@pytest.mark.parametrize(("dates", "step"), [(12, 1.0), (250, 0.5), (48, 0.3), (250, 0.15)])
def test_the_derivative_to_the_minimum_transfer_counts_its_jumps_however_many_dates(dates, step):
    values = Values(rows(walks(dates, 4096, step)), None)

    def exposure(minimum, smoothing):
        return jax.nn.relu(
            collateralise(values, agreement(minimum=minimum), dates, smoothing).net.values
        ).mean()

    bumped = (exposure(1.2, Smoothing.SHARP) - exposure(0.8, Smoothing.SHARP)) / 0.4
    np.testing.assert_allclose(
        jax.grad(exposure)(1.0, Smoothing.RAMP), bumped, rtol=0.06 if step > 0.2 else 0.1
    )


def short_job(*trades, **rest):
    return equity_job(*trades, count=512, drift=None, outer=0.25, rate=0.0, **rest)


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_epe_ends_at_the_netting_sets_last_payment(precision):
    found = jlsmc.run(short_job(call(expiry=0.3), precision=precision)).netting_sets["default"]
    # The option is worth its price on three monthly dates; the fourth stands for the last 0.05 years.
    np.testing.assert_allclose(found.epe, found.npv * 0.25 / 0.3, rtol=0.01)
    np.testing.assert_allclose(found.eepe, found.npv, rtol=0.03)


def test_a_longer_trade_lengthens_the_average_in_incremental_too():
    job, longer = short_job(call(expiry=0.3)), call(expiry=0.8, id="longer")
    result = jlsmc.run(job, cube=True)
    after = jlsmc.run(short_job(*job.trades, longer)).netting_sets["default"]
    added, before = jlsmc.incremental(result, longer), result.netting_sets["default"]
    np.testing.assert_allclose([added.epe, added.eepe], [after.epe - before.epe, after.eepe - before.eepe])


def test_the_derivative_of_epe_ends_there_too():
    paths = ["trades.t.quantity", "trades.t.strike"]
    job = short_job(call(expiry=0.3))
    report = jlsmc.Report(sensitivities=paths, sensitivities_of=["epe"], sensitivity_errors=False)
    found = jlsmc.run(eqx.tree_at(lambda job: job.report, job, report)).netting_sets["default"]
    np.testing.assert_allclose(found.sensitivities[paths[0]].epe, found.epe)


def test_the_derivative_to_the_minimum_transfer_is_within_its_error_of_a_bump():
    def ee(minimum, **report):
        terms = jlsmc.NettingSet(collateral=jlsmc.Collateral(minimum_transfer=minimum))
        job = equity_job(call(), count=2**14, netting_sets={"default": terms}, report=jlsmc.Report(**report))
        return jlsmc.run(job).netting_sets["default"]

    path = "netting_sets.default.collateral.minimum_transfer"
    found = ee(15.0, sensitivities=[path]).sensitivities[path]
    bumped = (ee(16.5).epe - ee(13.5).epe) / 3
    assert abs(found.epe - bumped) < 2 * found.epe_error < 0.2 * bumped
