"""One draw of a model and a trade, and its comparisons with the reference, a row each."""

import dataclasses
import time
import zlib
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd

import jlsmc

from . import jobs
from .models import OF_A_SPOT, OF_RATES, log_uniform
from .reference import QUANTILE, bumped, stored_reference
from .trades import ON_A_SPOT, ON_RATES

FAMILIES = OF_A_SPOT | OF_RATES
TRADES = ON_A_SPOT | ON_RATES
# Of the peak. Rounding in float32 is about this large, and no reference is trusted below it.
RESOLUTION = 1e-5
# `grad` of a price states no error, so the mean over this many keys is compared, with its own error.
KEYS = 8
# For each key. Together they are a quarter of the default.
GRADIENT_PATHS = 2**14


class Case(NamedTuple):
    model: object
    trade: object
    precision: str
    seed: int


class Estimate(NamedTuple):
    """`of` is `value`, `pfe` or a parameter. Entry `place` of that reference is the one to compare with."""

    of: str
    place: int
    got: float
    error: float


def trades_of(family):
    """The LMM has no forwards beyond a trade's own periods, so it has no ten-year swap rate."""
    names = ON_A_SPOT if family in OF_A_SPOT else ON_RATES
    return [name for name in names if (family, name) != ("lmm", "own_cms_spread")]


def _generator(*words):
    return np.random.default_rng([zlib.crc32(str(word).encode()) for word in words])


def drawn(model_name, trade_name, index=0, seed=1):
    """Draw `index` of a pair. All its draws have one life and one precision, and so share their programs.

    A family has one life. Its precision alternates along its trades, and from one seed to the next.
    """
    (family,) = (name for name, members in FAMILIES.items() if model_name in members)
    life = log_uniform(_generator(seed, family), *((0.4, 2.5) if family in OF_A_SPOT else (3, 9)))
    place = list(FAMILIES).index(family) + list(TRADES).index(trade_name) + seed
    draw = _generator(seed, model_name, trade_name, index)
    model = FAMILIES[family][model_name](draw, life)
    trade = TRADES[trade_name](draw, model)
    return Case(model, trade, ("float64", "float32")[place % 2], int(draw.integers(10**6)))


def _profile(of, measures, entry=...):
    yield Estimate(of, 0, measures.npv[entry], measures.npv_error[entry])
    profile = zip(measures.discounted_ee[entry][1:], measures.discounted_ee_error[entry][1:], strict=True)
    for place, (got, error) in enumerate(profile, 1):
        yield Estimate(of, place, got, error)


def by_run(case):
    """Like the other calls, it returns its estimates, its method and its warnings."""
    result = jlsmc.run(jobs.job_of(*case))
    found = jax.tree.map(np.asarray, result.trades["x"])
    estimates = list(_profile("value", found))
    pfe = zip(found.pfe[str(QUANTILE)][1:], found.pfe_error[str(QUANTILE)][1:], strict=True)
    estimates += [Estimate("pfe", place, got, error) for place, (got, error) in enumerate(pfe)]
    for name, (path, entry) in jobs.paths_of(case.model).items():
        # A derivative that is not finite is left out of the report.
        slopes = (found.sensitivities or {}).get(path)
        estimates += [Estimate(name, 0, np.nan, np.nan)] if slopes is None else _profile(name, slopes, entry)
    return estimates, found.diagnostics.method, result.warnings


def _inputs(model):
    return jobs.market_of(model), jobs.models_of(model)


def by_price(case):
    trade = jobs.trade_of(case.model, case.trade)
    with jax.enable_x64(case.precision == "float64"):
        quote = jlsmc.price(
            trade, *_inputs(case.model), correlations=jobs.correlations_of(case.model), key=case.seed
        )
    method = "paths" if quote.error else "closed_form"
    return [Estimate("value", 0, float(quote.value), float(quote.error))], method, quote.warnings


@eqx.filter_jit
@eqx.filter_grad
def _gradient(inputs, trade, correlations, key):
    return jlsmc.price(trade, *inputs, correlations=correlations, key=key, paths=GRADIENT_PATHS).value


def _numbers(tree):
    """Its floats as arrays, which a compiled program takes as arguments."""
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, float) else x, tree)


def _flat(tree):
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array))])


def by_grad(case):
    model = case.model
    inputs = _numbers(_inputs(model))
    others = _numbers((jobs.trade_of(model, case.trade), jobs.correlations_of(model)))
    with jax.enable_x64(case.precision == "float64"):
        keys = [jax.random.key(case.seed + k) for k in range(KEYS)]
        gradients = np.array([_flat(_gradient(inputs, *others, key)) for key in keys])
    estimates = []
    for name, move in model.moves.items():
        # The inputs are linear in each parameter, so a bump of any size gives its direction among them.
        direction = (_flat(_numbers(_inputs(bumped(model, name, move / 100)))) - _flat(inputs)) / (move / 100)
        slopes = gradients @ direction
        estimates.append(Estimate(name, 0, slopes.mean(), slopes.std(ddof=1) / KEYS**0.5))
    return estimates, "grad", ()


CALLS = {"run": by_run, "price": by_price, "grad": by_grad}


def _peak(case, exact, of):
    """What gaps are measured against. A derivative's is at least the value's over a large move."""
    value = np.abs(exact["value"][0]).max()
    return max(np.abs(exact[of][0]).max(), value / case.model.moves.get(of, 1))


def compared(case, exact, estimates):
    """A row for each estimate that has a reference."""
    dates = jobs.times(case.model, case.trade.dates)
    for of, place, got, stated in estimates:
        if of not in exact or place >= exact[of].shape[1]:
            continue
        right, own_error = exact[of][:, place]
        peak = _peak(case, exact, of)
        reference_error = np.hypot(own_error, RESOLUTION * peak)
        gap, combined = got - right, np.hypot(stated, reference_error)
        measure = "pfe" if of == "pfe" else "discounted_ee" if place else "npv"
        yield {
            "quantity": measure,
            "derivative to": of if of in case.model.moves else "",
            "time": dates[place] if of == "pfe" else [0, *dates][place],
            "got": float(got),
            "stated error": float(stated),
            "reference": right,
            "reference error": reference_error,
            "gap in errors": gap / combined,
            "gap %": 100 * gap / peak,
            # A number that is not finite is wrong too.
            "wrong": not abs(gap) <= 1e-3 * peak + 5 * combined,
        }


COLUMNS = [
    *("model", "trade", "seed", "draw", "precision", "call", "method", "quantity", "derivative to", "time"),
    *("got", "stated error", "reference", "reference error", "gap in errors", "gap %", "wrong"),
    *("warned", "refused", "crashed", "CPU seconds", "parameters"),
]


def rows_of(case, exact, call):
    """One call's comparisons, or one row that says why it gave none."""
    begun = time.process_time()
    try:
        estimates, method, warnings = CALLS[call](case)
    except jlsmc.JobError as error:
        rows = [{"refused": " ".join(str(error).split())}]
    except Exception as error:
        # A crash is a finding, and the sweep goes on.
        rows = [{"crashed": " ".join(repr(error).split())[:500]}]
    else:
        said = {"method": method, "warned": " | ".join(warnings)}
        rows = [row | said for row in compared(case, exact, estimates)]
    terms = dataclasses.asdict(case.model) | dataclasses.asdict(case.trade)
    common = {"precision": case.precision, "call": call, "CPU seconds": time.process_time() - begun}
    common["parameters"] = " ".join(f"{name}={value:.6g}" for name, value in terms.items())
    return [row | common for row in rows]


def sweep(work, seed, path):
    """Appends to the table at `path` the rows of each model, trade and draw. Returns the CPU seconds."""
    for model_name, trade_name, index, calls in work:
        begun = time.process_time()
        case = drawn(model_name, trade_name, index, seed)
        exact = stored_reference(path.parent / "references", case.model, case.trade)
        table = pd.DataFrame([row for call in calls for row in rows_of(case, exact, call)], columns=COLUMNS)
        table = table.assign(model=model_name, trade=trade_name, seed=seed, draw=index)
        table.to_csv(path, mode="a", header=False, index=False, float_format="%.7g")
        worst = table["gap in errors"].abs().max()
        wrong = table["wrong"].eq(True).sum()
        failed = table[["refused", "crashed"]].count().sum()
        print(
            f"{model_name}, {trade_name}, draw {index}: worst gap {worst:.1f} errors, {wrong} wrong,"
            f" {failed} refused or crashed, {time.process_time() - begun:.0f} s",
            flush=True,
        )
    return time.process_time()
