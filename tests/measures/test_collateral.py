import equinox as eqx
import jax
import numpy as np
import pytest
from support import agrees, call, equity_job, rates_job, swap

import jlsmc
from jlsmc._market.smoothing import Smoothing
from jlsmc._measures.collateral import Agreement, MarginDates
from jlsmc._measures.netting import Values, collateralise, profiles, shares


def agreement(dates, threshold=0.0, minimum=0.0, amount=0.0, balance=0.0):
    """With no margin period, of a set that outlives the dates."""
    ones, zeros = np.ones(dates), np.zeros(dates)
    margin_dates = MarginDates(ones, ones, np.arange(dates), zeros, zeros)
    terms = Agreement.of(jlsmc.Collateral(threshold, minimum, amount, balance=balance), margin_dates)
    return jax.tree.map(lambda x: jax.numpy.asarray(x)[None], terms)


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
        net = collateralise(
            Values(rows(values), None), agreement(30, *terms), np.ones((30, 64)), Smoothing.SHARP
        ).net.values
    held = np.array([list(ledger(path, *terms)) for path in values.T]).T
    np.testing.assert_array_equal(net[:, 0], values - held)


def test_valuation_errors_and_shares_are_the_changes_that_a_small_move_makes():
    with jax.enable_x64(True):
        first, second = walks(20, 64), walks(20, 64, seed=1)

        def net(move, terms):
            return collateralise(
                Values(rows(first + second + move * first), rows(first)),
                terms,
                np.ones((20, 64)),
                Smoothing.SHARP,
            )

        terms = agreement(20, 1, 1.5, 0.5)
        moved = (net(1e-7, terms).net.values - net(0, terms).net.values) / 1e-7
        np.testing.assert_allclose(net(0, terms).net.errors, moved, atol=1e-6)

        terms = agreement(20, minimum=1.5)
        (values, *_), calls, _ = net(0, terms)
        share = shares(Values(rows(first), None), values, calls, np.ones((20, 64)), 64)["ee"][0, :, 0]
        # A date that has just transferred has no exposure, before or after the move.
        gain = np.maximum(net(1e-7, terms).net.values, 0) - np.maximum(values, 0)
        np.testing.assert_allclose(share, gain[:, 0].mean(1) / 1e-7, atol=1e-6)


@pytest.mark.parametrize(("dates", "step", "threshold"), [(12, 1.0, 0), (48, 0.15, 0), (48, 0.4, 0.5)])
def test_derivatives_count_the_jumps_at_the_minimum_transfer(dates, step, threshold):
    """The value is an option's, so that within a threshold the call returns to 0 again and again."""
    count = 2**15
    moves = walks(dates, count, step)

    def measures(numbers, smoothing):
        minimum, level = numbers
        values = Values(rows(jax.nn.softplus(2 * (moves - moves[0]) + level)), None)
        deflators = jax.numpy.ones((dates, count))
        net = collateralise(values, agreement(dates, threshold, minimum), deflators, smoothing).net
        found = profiles(values, net, deflators, count, (0.9,))
        return jax.numpy.stack([found["ee"][0].mean(0), found["pfe"]["0.9"][0].mean(0)])

    point = np.array([1.0, 0.0])
    sharp = jax.jit(lambda numbers: measures(numbers, Smoothing.SHARP))
    bumped = np.stack([(sharp(point + move) - sharp(point - move)) / 0.2 for move in 0.1 * np.eye(2)], -1)
    found = jax.jit(jax.jacfwd(lambda numbers: measures(numbers, Smoothing.RAMP)))(point)
    for ours, theirs in zip(found, bumped, strict=True):
        errors = [np.linalg.norm(own[1:], axis=0) for own in (ours, theirs)]
        agrees(ours[0], errors[0], theirs[0], errors[1], within=0.3)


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


def margined(*trades, **terms):
    """The netting set's measures, and its values by date and scenario. Rates are 0."""
    sets = {"default": jlsmc.NettingSet(collateral=jlsmc.Collateral(**terms))}
    result = jlsmc.run(short_job(*trades, netting_sets=sets), cube=True)
    return result.netting_sets["default"], result.cube.netted["default"]["value"]


def test_all_collateral_goes_back_one_margin_period_after_the_last_payment():
    terms = {"minimum_transfer": 30, "independent_amount": 25, "margin_period": 1 / 6}
    found, _ = margined(call(expiry=0.5), **terms)
    assert found.ene[7] > 10 and not (found.ee + found.ene)[8:].any()


def test_a_given_balance_is_held_until_the_first_call_is_met():
    found, values = margined(call(expiry=2), balance=3, margin_period=1 / 6)
    held = np.array([3, 3, values[0, 0]])[:, None]
    np.testing.assert_allclose(found.ee[:3], np.maximum(values[:3] - held, 0).mean(1), rtol=1e-12)
    assert margined(call(expiry=2), margin_period=1 / 6)[0].ee[0] == 0


@pytest.mark.parametrize("side", [1, -1])
def test_an_independent_amount_is_held_where_its_poster_never_posts_variation_margin(side):
    threshold = {"theirs": "none", "ours": 0} if side > 0 else {"theirs": 0, "ours": "none"}
    terms = {"threshold": threshold, "minimum_transfer": 9, "independent_amount": 8 * side}
    found, values = margined(call(expiry=2, quantity=side), **terms)
    exposure = found.ee if side > 0 else found.ene
    np.testing.assert_allclose(exposure, np.maximum(side * values - 8, 0).mean(1), rtol=1e-12)


@pytest.mark.parametrize(("precision", "limit"), [("float64", 1e-12), ("float32", 2e-6)])
def test_collateral_earns_the_curves_rate_between_distant_dates(precision, limit):
    """With no volatility a value grows at that rate too, so nothing is exposed. Without it, 0.2% would be."""
    curve = jlsmc.Curve([0.5, 0.98, 3], [0.01, 0.03, 0.05])
    sets = {"default": jlsmc.NettingSet(collateral=jlsmc.Collateral(margin_period="14D"))}
    trade = jlsmc.Forward("A", 50, 2, id="t")
    job = equity_job(
        trade, count=512, rate=curve, outer=0, drift=None, netting_sets=sets, precision=precision
    )
    found = jlsmc.run(job).netting_sets["default"]
    assert (found.ee + found.ene).max() < limit * found.npv


def test_collateral_earns_the_scenarios_own_rate():
    """The margin dates are exposure dates here, so the cube has the bank account on both."""
    sets = {"default": jlsmc.NettingSet(collateral=jlsmc.Collateral(margin_period="6M"))}
    result = jlsmc.run(rates_job(swap(0, 5), count=512, netting_sets=sets), cube=True)
    values, account = result.cube.values["t"], result.cube.numeraire
    exact = np.maximum(values[1:] - values[:-1] * account[1:] / account[:-1], 0).mean(1)
    np.testing.assert_allclose(result.netting_sets["default"].ee[1:], exact, rtol=1e-9, atol=1e-9)


def test_business_days_of_a_margin_period_are_as_long_on_every_weekday():
    def ee(today, period):
        terms = jlsmc.Collateral(margin_period=period)
        job = short_job(
            call(), netting_sets={"default": jlsmc.NettingSet(collateral=terms)}, valuation_date=today
        )
        return jlsmc.run(job).netting_sets["default"].ee

    for today in ("2026-05-27", "2026-05-28"):
        np.testing.assert_allclose(ee(today, "2BD"), ee(today, 2.8 / 365), rtol=1e-9)
