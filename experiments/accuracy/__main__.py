"""Error against time for `plain`, `lsmc` and `nested`, over a spread of trades."""

import numpy as np

import jlsmc

from ..common import (
    COLOURS,
    changed,
    kept,
    main,
    panels,
    profiles,
    profiles_of,
    save_figure,
    save_table,
    timed,
    worst,
)
from .quadrature import VALUES
from .trades import jobs

METHODS = {
    "lsmc": jlsmc.LSMC(),
    "plain 30": jlsmc.Plain(30),
    "nested 256": jlsmc.Nested(256),
}
MEASURES = {"ee": "EE", "pfe": "PFE"}
# Below this share of the peak, a gap is rounding, and says nothing about an error bar.
ROUNDING = 1e-9


def job(quick, name):
    return jobs(256 if quick else 2048)[name]


def reference(quick, name):
    """The exposure on the same scenarios, so that only the valuation's error is left."""
    own = job(quick, name)
    (trade,), model = own.trades, own.scenarios.models.get("S")
    if type(trade) in VALUES and isinstance(model, jlsmc.GBM):
        paths = jlsmc.simulate(own)
        market = model.volatility, np.asarray(paths.times), np.asarray(paths.factors["S"])
        coarse, fine = (profiles_of(VALUES[type(trade)](trade, *market, order)) for order in (4, 6))
        return fine | {f"{m}_error": np.abs(fine[m] - coarse[m]) for m in MEASURES} | {"method": "quadrature"}
    return profiles(jlsmc.run(changed(own, valuation=jlsmc.Nested(4096)))) | {"method": "nested 4096"}


def estimate(quick, name, method):
    result, seconds = timed(changed(job(quick, name), valuation=METHODS[method]), 0 if quick else 1)
    # The reference has the same scenarios, so only the warnings about the valuation count.
    return (
        profiles(result)
        | seconds
        | {"warnings": [line for line in result.warnings if line.startswith("trade ")]}
    )


def row(options, name, method):
    exact, found = kept(options, reference, name), kept(options, estimate, name, method)
    entry = {"trade": name, "method": method, "wall s": found["wall"][0], "CPU s": found["cpu"][0]}
    for m, label in MEASURES.items():
        gaps, errors = np.abs(found[m] - exact[m]), np.hypot(found[f"{m}_error"], exact[f"{m}_error"])
        # Nothing is left to value on the last date.
        covered = (gaps <= 2 * errors + ROUNDING * exact[m].max())[:-1]
        entry |= {
            f"{label} error %": worst(gaps, exact[m]),
            f"{label} stated %": worst(found[f"{m}_error"], exact[m]),
            f"{label} reference %": worst(exact[f"{m}_error"], exact[m]),
            f"{label} covered": covered.mean(),
        }
    return entry | {"warnings": len(found["warnings"]), "reference": exact["method"], "load": found["load"]}


def run(options):
    names = ["near knock-in", "far knock-in"] if options.quick else list(jobs(1))
    methods = ["lsmc", "plain 30"] if options.quick else list(METHODS)
    table = save_table(
        options, "accuracy", [row(options, name, method) for name in names for method in methods]
    )
    columns = {"CPU s": ("CPU s", "median")}
    for label in MEASURES.values():
        columns |= {f"{label} {kind} %": (f"{label} error %", kind) for kind in ("mean", "max")}
        columns[f"{label} covered"] = (f"{label} covered", "mean")
    columns["trades that warn"] = ("warnings", np.count_nonzero)
    save_table(options, "accuracy-summary", table.groupby("method", sort=False).agg(**columns).reset_index())
    figure, axes = panels(1, 2, height=4.4, sharey=True)
    for label, ax in zip(MEASURES.values(), axes, strict=True):
        for method, own in table.groupby("method", sort=False):
            colour, points = COLOURS[method.split()[0]], own[["CPU s", f"{label} error %"]]
            ax.plot(*points.to_numpy().T, "o", ms=5, color=colour, label=method)
        ax.set(title=label, xscale="log", yscale="log", xlabel="CPU seconds")
    axes[0].set_ylabel("error on the worst date, % of peak")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    save_figure(options, "accuracy", figure)


main(__doc__, run)
