import numpy as np
import pytest
import QuantLib as ql
from scipy.integrate import quad
from simulated import has_mean, simulate
from support import flat, month, priced

import jlsmc

COUNT = 16384
PILLARS = jlsmc.Curve([1, 3, 10], [0.05, 0.04, 0.035])


def world(models, correlations=(), currency="USD", dates=(1, 3, 7), **options):
    equities = {"US": jlsmc.Equity(100, 0.02, "USD"), "EU": jlsmc.Equity(50, 0.03, "EUR")}
    market = jlsmc.Market(currency, {"USD": PILLARS, "EUR": 0.02}, equities, {"EURUSD": jlsmc.FX(1.1)})
    return jlsmc.Job(
        market,
        jlsmc.Scenarios(COUNT, dates, models, correlations, **options),
        [jlsmc.Forward("US", 1, 1, id="t")],
    )


@pytest.mark.parametrize("currency", ["USD", "EUR"])
def test_every_traded_asset_is_a_martingale_in_either_currency(currency):
    models = {
        "USD": jlsmc.HullWhite2F(0.5, 0.02, 0.0, 0.01, -0.6),
        "EUR": jlsmc.HullWhite(0.1, 0.025),
        "EURUSD": jlsmc.GBM(0.2),
        "US": jlsmc.GBM(0.15),
        "EU": jlsmc.GBM(0.25),
    }
    correlations = [
        ("EURUSD", "EUR", -0.5),
        ("EURUSD", "EU", 0.5),
        ("EURUSD", "US", -0.4),
        ("EURUSD", "USD.y", 0.3),
    ]
    times, factors, numeraire = simulate(world(models, correlations, currency))
    dollar, today = (1, 1) if currency == "USD" else (1 / factors["EURUSD"], 1 / 1.1)
    deflator = dollar / numeraire / today
    has_mean(deflator, np.exp(-np.interp(times, [0, 1, 3, 10], [0, 0.05, 0.12, 0.35])))
    has_mean(deflator * factors["EURUSD"], 1.1 * np.exp(-0.02 * times))
    has_mean(deflator * factors["US"], 100 * np.exp(-0.02 * times))
    has_mean(deflator * factors["EURUSD"] * factors["EU"], 55 * np.exp(-0.03 * times))


@pytest.mark.parametrize("speed", [0.0, 0.05, 3.0])
def test_the_short_rate_and_the_bank_account_have_their_exact_moments(speed):
    _, factors, numeraire = simulate(world({"USD": jlsmc.HullWhite(speed, 0.02, risk_premium=0.3)}))

    def bond(s):
        return quad(lambda u: np.exp(-speed * u), 0, s)[0]

    rate, account = factors["USD"][-1], np.log(numeraire[-1])
    mean = 0.23 / 7 + (0.02 * bond(7)) ** 2 / 2 + 0.3 * 0.02 * bond(7)
    has_mean(rate, mean)
    has_mean((rate - mean) ** 2, 0.02**2 * quad(lambda s: np.exp(-2 * speed * s), 0, 7)[0])
    has_mean((account - account.mean()) ** 2, 0.02**2 * quad(lambda s: bond(s) ** 2, 0, 7)[0])
    np.testing.assert_allclose(factors["USD"][0], 0.05)


@pytest.mark.parametrize("sampling", ["sobol", "pseudo"])
def test_real_world_spots_have_their_drift_and_a_correlation_of_one_is_valid(sampling):
    models = {name: jlsmc.GBM(0.2, drift=0.1) for name in ("US", "EU", "EURUSD")}
    correlations = [("US", "EU", 1), ("US", "EURUSD", 0.4), ("EU", "EURUSD", 0.4)]
    times, factors, _ = simulate(world(models, correlations, sampling=sampling))
    has_mean(factors["US"], 100 * np.exp(0.1 * times))
    np.testing.assert_allclose(factors["US"], 2 * factors["EU"])
    first, second = (np.log(factors[name][-1] / factors[name][0]) - 0.56 for name in ("US", "EURUSD"))
    has_mean(first * second, 0.4 * 0.04 * 7)


@pytest.mark.parametrize(("kappa", "xi", "rho"), [(0.5, 1.0, -0.9), (2.0, 0.4, 0.3), (1.0, 0.0, -0.5)])
def test_heston_reprices_quantlibs_calls_on_coarse_dates(kappa, xi, rho):
    _, factors, _ = simulate(
        world({"EU": jlsmc.Heston(0.05, kappa, 0.04, xi, rho)}, currency="EUR", dates=[3])
    )
    process = ql.HestonProcess(
        flat(0.02), flat(0.03), ql.QuoteHandle(ql.SimpleQuote(50)), 0.05, kappa, 0.04, max(xi, 1e-6), rho
    )
    for strike in (35, 50, 60):
        option = ql.VanillaOption(
            ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(month(3))
        )
        has_mean(
            np.exp(-0.06) * np.maximum(factors["EU"][-1] - strike, 0),
            priced(option, ql.AnalyticHestonEngine(ql.HestonModel(process))),
            # Under the strongest skew, few paths end above the highest strike.
            within=0.35 if strike == 60 else 0.15,
        )


def test_impossible_correlations_name_only_the_drivers_involved():
    models = {"US": jlsmc.Heston(0.04, 1, 0.04, 0.5, -0.9), "EU": jlsmc.GBM(0.2), "EURUSD": jlsmc.GBM(0.1)}
    with pytest.raises(jlsmc.JobError, match=r"among EU, US, US\.variance are not positive"):
        jlsmc.check(world(models, [("US", "EU", 0.8), ("US.variance", "EU", 0.8), ("EURUSD", "EU", 0.1)]))
