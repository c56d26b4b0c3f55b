import equinox as eqx
import numpy as np
import pytest
from support import (
    MONTHS,
    RATE,
    accumulator,
    agrees,
    barrier,
    equity_job,
    exact_barrier,
    rates_job,
    share_of_peak,
    swap,
)

import jlsmc

CREDIT = jlsmc.Credit(0.03, 0.4)
SETS = {
    "plain": jlsmc.NettingSet(jlsmc.Credit(jlsmc.HazardCurve([1, 3], [0.01, 0.05]), 0.25)),
    "margined": jlsmc.NettingSet(CREDIT, jlsmc.Collateral(4000, 1500, 700, "6M")),
}
TERMS = {
    "netting_sets": SETS,
    "own_credit": jlsmc.Credit(0.02, 0.3),
    "funding": jlsmc.Funding(0.01, 0.004),
    "report": jlsmc.Report(allocation=True),
}


def book(seed, quantity=1):
    rng = np.random.default_rng(seed)
    return [
        swap(
            0,
            end,
            rng.uniform(0.02, 0.04),
            rng.choice(["payer", "receiver"]),
            id=f"{name}{end}",
            netting_set=name,
            quantity=quantity,
        )
        for name in SETS
        for end in (2, 4, 6)
    ]


def netted(result, name):
    return sum(values for key, values in result.cube.values.items() if key.startswith(name))


@pytest.fixture(scope="module")
def result():
    return jlsmc.run(rates_job(*book(0), **TERMS), cube=True)


def test_collateral_is_what_the_agreement_calls_for_a_margin_period_earlier(result):
    values = netted(result, "margined")
    earlier = np.vstack([values[:1], values[:-1]])
    held = [0]
    for call in np.sign(earlier + 700) * np.maximum(np.abs(earlier + 700) - 4000, 0):
        held.append(np.where(np.abs(call - held[-1]) >= 1500, call, held[-1]))
    account = result.cube.numeraire
    interest = account / np.vstack([account[:1], account[:-1]])
    net, found = values - held[1:] * interest, result.netting_sets["margined"]
    np.testing.assert_allclose(found.ee, np.maximum(net, 0).mean(1), atol=1e-7)
    np.testing.assert_allclose(found.ene, np.maximum(-net, 0).mean(1), atol=1e-7)
    np.testing.assert_allclose(found.pfe["0.95"], np.quantile(np.maximum(net, 0), 0.95, axis=1), atol=1e-7)
    np.testing.assert_allclose(found.npv, values[0, 0])


def test_scalars_follow_their_definitions(result):
    found, times = result.netting_sets["plain"], result.times
    survival = np.exp(-0.01 * np.minimum(times, 1) - 0.05 * np.maximum(times - 1, 0))
    np.testing.assert_allclose(found.cva, 0.75 * found.discounted_ee[1:] @ -np.diff(survival))
    np.testing.assert_allclose(found.dva, 0.7 * found.discounted_ene[1:] @ -np.diff(np.exp(-0.02 * times)))
    np.testing.assert_allclose(
        found.fva, (0.01 * found.discounted_ee - 0.004 * found.discounted_ene)[1:].sum() / 2
    )
    np.testing.assert_allclose(found.epe, found.ee[1:3].mean())
    np.testing.assert_allclose(found.eepe, np.maximum.accumulate(found.ee)[1:3].mean())
    assert 0 < found.cva_error < 0.02 * found.cva


def test_shares_sum_to_the_netting_set_and_are_eulers(result):
    for name, total in result.netting_sets.items():
        shares = [trade.allocation for key, trade in result.trades.items() if key.startswith(name)]
        np.testing.assert_allclose(sum(share.ee for share in shares), total.ee, atol=1e-7)
        np.testing.assert_allclose(sum(share.cva for share in shares), total.cva)
    up, down = (
        jlsmc.run(eqx.tree_at(lambda job: job.trades[1].quantity, result.job, 1 + h))
        .netting_sets["plain"]
        .cva
        for h in (1e-6, -1e-6)
    )
    np.testing.assert_allclose(result.trades["plain4"].allocation.cva, (up - down) / 2e-6, rtol=1e-5)


@pytest.mark.parametrize("name", SETS)
def test_incremental_measures_are_those_of_revaluing_the_book(result, name, tmp_path):
    new = swap(0, 6, 0.028, id="new", netting_set=name)
    result.save(tmp_path)
    added = jlsmc.incremental(jlsmc.Result.load(tmp_path), new)
    before, after = result.netting_sets[name], jlsmc.run(rates_job(*book(0), new, **TERMS)).netting_sets[name]
    np.testing.assert_allclose(added.cva, after.cva - before.cva)
    np.testing.assert_allclose(added.pfe["0.95"], after.pfe["0.95"] - before.pfe["0.95"], atol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_netting_never_raises_ee_and_order_never_matters(seed):
    trades = book(seed)
    result = jlsmc.run(rates_job(*trades, **TERMS))
    assert (
        result.netting_sets["plain"].ee <= sum(result.trades[trade.id].ee for trade in trades[:3]) + 1e-7
    ).all()
    shuffled = jlsmc.run(
        rates_job(
            *np.random.default_rng(seed).permutation(trades),
            **TERMS | {"netting_sets": dict(reversed(SETS.items()))},
        )
    )
    for name in SETS:
        np.testing.assert_allclose(shuffled.netting_sets[name].ee, result.netting_sets[name].ee, atol=1e-8)


def test_the_counterpartys_cva_is_our_dva(result):
    sets = SETS | {"plain": jlsmc.NettingSet(TERMS["own_credit"])}
    theirs = jlsmc.run(rates_job(*book(0, quantity=-1), **TERMS | {"netting_sets": sets}))
    np.testing.assert_allclose(theirs.netting_sets["plain"].cva, result.netting_sets["plain"].dva)


def test_a_netting_set_does_not_depend_on_the_others(result):
    odd = jlsmc.Swap("EUR", "payer", 1e6, 0.03, [0.77, 2.1], [0.31, 0.77, 2.1], id="odd")
    other = jlsmc.run(rates_job(*book(0)[:3], odd, **TERMS))
    np.testing.assert_allclose(
        other.netting_sets["plain"].pfe["0.95"], result.netting_sets["plain"].pfe["0.95"], atol=1e-8
    )
    assert other.netting_sets["default"].cva is None and other.netting_sets["default"].dva is None
    assert any("netting set default" in warning for warning in other.warnings)


def test_an_exotic_and_its_mirror_cancel():
    found = jlsmc.run(equity_job(accumulator(), accumulator(id="mirror", quantity=-1))).netting_sets[
        "default"
    ]
    assert found.ee.max() == found.ene.max() == found.ee_error.max() == 0


@pytest.mark.parametrize("flows", ["paid", "unpaid"])
def test_regression_noise_does_not_inflate_a_collateralised_exotic(flows):
    sets = {"default": jlsmc.NettingSet(CREDIT, jlsmc.Collateral(margin_period="1M", flows=flows))}
    result = jlsmc.run(equity_job(barrier(rebate=4), netting_sets=sets), cube=True)
    spots = result.cube.factors["A"]
    exact, alive = exact_barrier(spots, rebate=4), np.cumprod(spots < 135, 0)
    paid = -4 * np.diff(alive, axis=0) + np.outer(
        np.array(MONTHS) == 1, alive[-1] * np.maximum(spots[-1] - 100, 0)
    )
    exposure = np.maximum(exact[1:] - exact[:-1] * np.exp(RATE / 12) + (flows == "unpaid") * paid, 0)
    assert share_of_peak(result.netting_sets["default"].ee[1:], exposure.mean(1)) < 0.002
    assert any("real-world" in warning for warning in result.warnings)


def test_unpaid_coupons_take_the_spikes_out_of_a_margined_swap():
    def ee(flows):
        sets = {"default": jlsmc.NettingSet(collateral=jlsmc.Collateral(margin_period="10D", flows=flows))}
        return (
            jlsmc.run(rates_job(swap(), netting_sets=sets, model=jlsmc.HullWhite(0.05, 0)))
            .netting_sets["default"]
            .ee
        )

    # With no volatility, what is left is ten days of carry, or the net coupon that we have just paid.
    agrees(ee("paid")[2], 3, 1e6 * (0.03 - np.expm1(0.015)))
    assert ee("unpaid").max() < 20
