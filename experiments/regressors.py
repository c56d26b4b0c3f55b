"""The automatic basis against polynomial, neural and differential ones, on options on five equities."""

import itertools

import jax.numpy as jnp
import numpy as np

import jlsmc

from .common import COLOURS, kept, main, panels, profiles_of, rms, save_figure, save_table, timed, worst

VOLATILITIES = {"A": 0.15, "B": 0.2, "C": 0.25, "D": 0.3, "E": 0.35}
PAYOFFS = {"average": 0.0, "best of": 1.0}
TITLES = {"average": "Call on the average of five", "best of": "Call on the best of five"}
BASES = {
    "default": None,
    "polynomial": jlsmc.Polynomial(4),
    "differential polynomial": jlsmc.Differential(jlsmc.Polynomial(4)),
    "neural": jlsmc.Neural(),
    "differential neural": jlsmc.Differential(jlsmc.Neural()),
}
EFFORTS = {"small": {"inner_paths": 8, "fit_scenarios": 256}, "default": {}}


class Basket(jlsmc.Trade):
    """A call on a mix of the spots' average and, with the weight `best`, their maximum. It has no hints."""

    underlying: tuple[str, ...]
    strike: float
    best: float

    def events(self, clock):
        return jlsmc.Events(clock.time("1Y"))

    def step(self, state, terms, market):
        spots = jnp.stack(list(market.spots.values()))
        level = (1 - self.best) * spots.mean() + self.best * spots.max()
        return jlsmc.Step(flow=jnp.maximum(level - self.strike, 0))


def job(quick, payoff, valuation, seed=1):
    equities = {name: jlsmc.Equity(spot=100) for name in VOLATILITIES}
    scenarios = jlsmc.Scenarios(
        count=256 if quick else 2048,
        seed=seed,
        dates={"end": 1, "count": 2 if quick else 6},
        models={name: jlsmc.GBM(volatility=volatility) for name, volatility in VOLATILITIES.items()},
        correlations=[(*pair, 0.4) for pair in itertools.combinations(VOLATILITIES, 2)],
    )
    trade = Basket(tuple(VOLATILITIES), 100.0, PAYOFFS[payoff], id="basket")
    market = jlsmc.Market(currency="USD", curves={"USD": 0.03}, equities=equities)
    return jlsmc.Job(market, scenarios, [trade], valuation=valuation)


def seeds(quick):
    return range(1, 2 if quick else 4)


def basket_reference(quick, payoff, seed):
    result, seconds = timed(job(quick, payoff, jlsmc.Nested(1024 if quick else 16384), seed), 0, cube=True)
    stated = result.trades["basket"].valuation_error
    errors = {"ee_error": stated.ee, "pfe_error": stated.pfe["0.95"]}
    return {"values": result.cube.values["basket"]} | errors | seconds


def basket_fit(quick, payoff, basis, effort, seed):
    valuation = jlsmc.LSMC(basis=BASES[basis], **EFFORTS[effort])
    result, seconds = timed(job(quick, payoff, valuation, seed), 0, cube=True)
    return {"values": result.cube.values["basket"], "warnings": result.warnings} | seconds


def row(options, payoff, basis, effort):
    """Errors in percent of the peak, on the worst date, as a mean over the seeds."""
    errors, seconds, warned = [], [], 0
    for seed in seeds(options.quick):
        reference = kept(options, basket_reference, payoff, seed)
        exact = profiles_of(reference["values"])
        if basis == "nested":
            found, gaps = reference, [np.nan, reference["ee_error"], reference["pfe_error"]]
        else:
            found = kept(options, basket_fit, payoff, basis, effort, seed)
            gaps = [np.array([rms(gap) for gap in found["values"] - reference["values"]])]
            gaps += [profile - exact[name] for name, profile in profiles_of(found["values"]).items()]
            warned += bool(len(found["warnings"]))
        errors.append([worst(gap, exact[name]) for gap, name in zip(gaps, ("ee", "ee", "pfe"), strict=True)])
        seconds.append([*found["wall"], *found["cpu"]])
    return (
        {"payoff": payoff, "effort": effort, "basis": basis}
        | dict(zip(("value error %", "EE error %", "PFE error %"), np.mean(errors, 0), strict=True))
        | dict(zip(("wall s", "CPU s"), np.median(seconds, 0), strict=True))
        | {"seeds that warn": warned}
    )


def run(options):
    variants = [("differential neural", "small")] if options.quick else itertools.product(BASES, EFFORTS)
    variants = [("nested", "reference"), *variants]
    rows = [row(options, payoff, *variant) for payoff in PAYOFFS for variant in variants]
    table = save_table(options, "regressors", rows)
    figure, axes = panels(1, 2, height=3.6, sharex=True, sharey=True)
    for (payoff, title), ax in zip(TITLES.items(), axes, strict=True):
        for effort, shift, colour in (("small", -0.2, "noise"), ("default", 0.2, "lsmc")):
            own = table[(table["payoff"] == payoff) & (table["effort"] == effort)]
            places = [list(BASES).index(name) + shift for name in own["basis"]]
            bars = ax.barh(places, own["value error %"], 0.4, color=COLOURS[colour], label=f"{effort} effort")
            ax.bar_label(bars, [f" {seconds:.1f} s" for seconds in own["CPU s"]], size=8)
        ax.set(title=title, xscale="log", xlim=(0.1, 200), xlabel="RMS error of a value, % of peak EE")
    axes[0].set_yticks(range(len(BASES)), list(BASES))
    axes[0].invert_yaxis()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    save_figure(options, "regressors", figure)


if __name__ == "__main__":
    main(__doc__, run)
