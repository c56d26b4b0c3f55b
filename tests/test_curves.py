import jax
import numpy as np
import pytest

import jlsmc

TIMES, FACTORS = np.array([1.0, 2.0]), np.array([0.97, 0.93])


def forward_job(curve, **rest):
    """Its value is 100 less 100 times the discount factor at 18 months."""
    market = jlsmc.Market("USD", {"USD": curve}, {"A": jlsmc.Equity(100)})
    scenarios = jlsmc.Scenarios(64, [1], {"A": jlsmc.GBM(0.2)})
    return jlsmc.Job(market, scenarios, [jlsmc.Forward("A", 100, "1Y6M", id="f")], **rest)


def test_discount_factors_are_log_linear_have_sensitivities_and_are_saved(tmp_path):
    path, factor = "market.curves.USD.discount_factors", np.sqrt(FACTORS.prod())
    curve = jlsmc.Curve([0, *TIMES], discount_factors=[1, *FACTORS])
    jlsmc.run(forward_job(curve, report=jlsmc.Report(sensitivities=[path]))).save(tmp_path, report=True)
    result = jlsmc.Result.load(tmp_path)
    assert result.trades["f"].npv == pytest.approx(100 - 100 * factor)
    np.testing.assert_allclose(result.trades["f"].sensitivities[path].npv, [0, *(-50 * factor / FACTORS)])
    assert result.job.market.curves["USD"].discount_factors.tolist() == [1, *FACTORS]


def test_a_curve_may_be_built_from_traced_discount_factors():
    def npv(factors):
        return jlsmc.run(forward_job(jlsmc.Curve(TIMES, discount_factors=factors))).trades["f"].npv

    assert jax.jit(npv)(FACTORS) == pytest.approx(100 - 100 * np.sqrt(FACTORS.prod()), rel=1e-4)


@pytest.mark.parametrize(
    ("times", "keys", "message"),
    [
        (TIMES, {}, "zero_rates: is required, or discount_factors"),
        (TIMES, {"zero_rates": [0.03, 0.03], "discount_factors": FACTORS}, "not both"),
        (TIMES, {"discount_factors": [0.97, 0]}, "above 0"),
        (TIMES, {"discount_factors": [0.97]}, "USD.discount_factors: there are 1 values for 2 times"),
        ([0, 1], {"discount_factors": FACTORS}, "today's must be 1"),
        ([0], {"discount_factors": [1]}, "after today"),
    ],
)
def test_a_faulty_curve_says_why(times, keys, message):
    with pytest.raises(jlsmc.JobError, match=message):
        jlsmc.check(forward_job(jlsmc.Curve(times, **keys)))
