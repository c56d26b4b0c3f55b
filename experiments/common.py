"""What the experiments share: the command line, timing, error measures, figures and tables."""

import argparse
import dataclasses
import functools
import json
import os
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from PIL import Image

import jlsmc

COLOURS = {"nested": "#222222", "plain": "#d9730d", "lsmc": "#1f6fb5", "noise": "#b8bcc2", "other": "#2f9e62"}


@dataclasses.dataclass(frozen=True)
class Options:
    quick: bool
    out: Path
    reuse: bool
    # The experiment's own arguments.
    own: argparse.Namespace = dataclasses.field(default_factory=argparse.Namespace, compare=False)


def main(description, *experiments, arguments=None):
    """`arguments` may add the experiment's own to the parser."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small version, which only shows that it runs")
    parser.add_argument("--out", type=Path, default=Path("out"), help="the folder to write (default: out)")
    parser.add_argument("--reuse", action="store_true", help="keep the measurements that the folder has")
    if arguments:
        arguments(parser)
    given = vars(parser.parse_args())
    shared = {name: given.pop(name) for name in ("quick", "out", "reuse")}
    options = Options(**shared, own=argparse.Namespace(**given))
    options.out.mkdir(parents=True, exist_ok=True)
    with jax.enable_x64(True):
        for experiment in experiments:
            experiment(options)
    print(f"{time.process_time():.0f} CPU seconds on {os.cpu_count()} cores; load average {load():.1f}")


def load():
    return os.getloadavg()[0] if hasattr(os, "getloadavg") else float("nan")


@functools.cache
def kept(options, measure, *arguments):
    """The arrays that `measure(quick, *arguments)` returns, stored so that `--reuse` can redraw them."""
    name = "-".join([measure.__name__, *map(str, arguments)]).replace(" ", "_")
    path = options.out / ("raw-quick" if options.quick else "raw") / f"{name}.json"
    if not (options.reuse and path.exists()):
        measured = measure(options.quick, *arguments)
        path.parent.mkdir(exist_ok=True)
        path.write_text(json.dumps({key: np.asarray(value).tolist() for key, value in measured.items()}))
    return {key: np.asarray(value)[()] for key, value in json.loads(path.read_text()).items()}


class Stopwatch:
    """Wall and process CPU seconds, which stand still while JAX traces or compiles."""

    def __init__(self):
        self._depth, self._paused = 0, np.zeros(2)
        jax.monitoring.register_scalar_listener(functools.partial(self._event, 1))
        jax.monitoring.register_event_duration_secs_listener(functools.partial(self._event, -1))

    def _event(self, change, name, *_, **__):
        if name.startswith("/jax/core/compile/"):
            outermost = 0 in (self._depth, self._depth + change)
            self._depth += change
            self._paused -= outermost * change * np.array([time.perf_counter(), time.process_time()])

    def read(self):
        return np.array([time.perf_counter(), time.process_time()]) - self._paused


_STOPWATCH = Stopwatch()


def timed(job, repeats, **keywords):
    """A result, and the wall and CPU seconds of each of `repeats` warm runs.

    With no repeats, they are those of the first run less its compilation, which suits a long run.
    """
    seconds = []
    for _ in range(1 + repeats):
        start = _STOPWATCH.read()
        result = jlsmc.run(job, **keywords)
        seconds.append(_STOPWATCH.read() - start)
    wall, cpu = np.transpose(seconds[1:] or seconds)
    return result, {"wall": wall, "cpu": cpu, "load": load()}


def changed(part, **fields):
    """A copy of a job, or of a part of one, with other fields."""
    return dataclasses.replace(part, **fields)


def one_equity(trade, count, dates, *, spot=100.0, volatility=0.2, rate=0.05, drift=0.1, **keywords):
    """A job on the equity S, which follows a GBM and is priced under Black-Scholes."""
    market = jlsmc.Market(currency="USD", curves={"USD": rate}, equities={"S": jlsmc.Equity(spot=spot)})
    models = {"S": jlsmc.GBM(volatility=volatility, drift=drift)}
    return jlsmc.Job(
        market, jlsmc.Scenarios(count=count, seed=1, dates=dates, models=models), [trade], **keywords
    )


def profiles(result):
    """EE and PFE at 95% of a result's only trade, with their stated valuation errors."""
    (trade,) = result.trades.values()
    stated = trade.valuation_error
    return {
        "times": result.times,
        "ee": trade.ee,
        "pfe": trade.pfe["0.95"],
        "ee_error": stated.ee,
        "pfe_error": stated.pfe["0.95"],
    }


def profiles_of(values):
    """EE and PFE at 95% of values [dates, scenarios]."""
    exposure = np.maximum(values, 0)
    return {"ee": exposure.mean(1), "pfe": np.quantile(exposure, 0.95, axis=1)}


def worst(gaps, reference):
    """The largest gap over the dates, in percent of the reference's peak."""
    return 100 * np.abs(gaps).max() / reference.max()


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def panels(rows, columns, height=2.9, **keywords):
    figure = Figure(figsize=(9.5, height * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **keywords).ravel()
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(alpha=0.2)
    return figure, axes


def save_figure(options, name, figure):
    path = options.out / f"{name}.png"
    figure.savefig(path, dpi=100)
    # A palette makes the file a third of the size.
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    small.save(path, optimize=True)


def save_table(options, name, rows):
    table = pd.DataFrame(rows)
    table.to_csv(options.out / f"{name}.csv", index=False, float_format="%.6g")
    print(f"\n{name}\n{table.to_string(index=False, float_format='{:.5g}'.format)}", flush=True)
    return table
