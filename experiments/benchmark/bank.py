"""The `bank` section: large books from a table to the report, all sets' risks, a desk's day, and workers."""

import concurrent.futures
import csv
import dataclasses
import datetime
import json
import multiprocessing
import os
import resource

import jlsmc

from . import bank_books, cases, jobs
from .cases import attempt, measure
from .page import COSTS, costs, row, table, text
from .worker import mebibytes, timed


def from_table(path, repeats):
    """The command, with the trades in a CSV file. It is this process's only child."""
    job = json.loads(path.read_text())
    with path.with_name("trades.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, job["trades"][0])
        writer.writeheader()
        writer.writerows(job["trades"])
    path.write_text(json.dumps(job | {"trades": "trades.csv"}))
    seconds = cases.python("-m", "jlsmc", "run", path, "--out", path.with_name("out"))
    return {"seconds": seconds, "memory": mebibytes(resource.RUSAGE_CHILDREN)}


def _two_days(sizes):
    """The seconds of the command with an empty cache, and on the next day's job with the cache it filled."""
    seconds = {}
    with cases.job_file("") as path:
        for name, days in (("cold", 0), ("next", 1)):
            today = bank_books.TODAY + datetime.timedelta(days)
            path.write_text(json.dumps(bank_books.mixed(sizes.mixed_trades, sizes.mixed_scenarios, today)))
            command = "-m", "jlsmc", "run", path, "--out", path.with_name(name)
            seconds[name] = cases.python(*command, cache=path.with_name("cache"))
    return seconds


def _take_a_core(free):
    os.sched_setaffinity(0, [free.get()])


def on_workers(path, repeats):
    """Warm seconds on one worker and on two, each with a core of its own."""
    job, context, seconds = jlsmc.load(path), multiprocessing.get_context("spawn"), {}
    for count in (1, 2):
        free = context.SimpleQueue()
        for core in sorted(os.sched_getaffinity(0))[:count]:
            free.put(core)
        with concurrent.futures.ProcessPoolExecutor(count, context, _take_a_core, (free,)) as pool:
            seconds[str(count)] = timed(lambda pool=pool: jlsmc.run(job, pool=pool), repeats)[1]["warm"]
    return seconds


def _whole_books(sizes):
    text(
        f"`jlsmc run` from a table of running swaps to the report, with `by_trade: false`, an empty cache, "
        f"{sizes.scenarios:,} scenarios and {4 * sizes.years} quarterly dates. The swaps started on any day "
        f"of the last year, on a term or an overnight index, and each set has {bank_books.SWAPS_IN_A_SET}."
    )
    table(["Swaps"], ["Time, s", "Peak memory, MiB", "Per swap, ms"])
    for count in sizes.banks:
        job = bank_books.swaps(count, sizes.scenarios, years=sizes.years)
        own = measure(f"{count} swaps", "bank.from_table", job, sizes)
        row(f"{count:,}", own["seconds"], own["memory"], 1000 * own["seconds"] / count)


def _all_risks(sizes):
    job = bank_books.swaps(sizes.risk_swaps, sizes.mixed_scenarios, margined=True)
    text(
        f"{sizes.risk_swaps:,} such swaps on {sizes.mixed_scenarios:,} scenarios, with collateral in half of "
        f"their {len(job['netting_sets'])} sets. The risks' time includes the plain run's."
    )
    table(["Computation"], [*COSTS.values(), "Warm / plain run"])
    paths = [f"market.curves.{name}.quotes" for name in job["market"]["curves"]]
    risks = {"sensitivities": paths, "sensitivities_of": ["cva"]}
    found = []
    for name, report in (("plain run", {}), ("each set's CVA to every quote", risks)):
        found.append(own := measure(name, "engine.run", job | {"report": job["report"] | report}, sizes))
        row(name, *costs(own), own["warm"] / found[0]["warm"])


def _mixed_book(sizes):
    text(
        f"`jlsmc run` on {sizes.mixed_trades} trades in three currencies and ten sets, half of them with "
        f"collateral, on {sizes.mixed_scenarios:,} scenarios and no given dates. They are 65% swaps, 15% FX "
        "forwards, 5% cross-currency swaps, 5% caps, 4% FX options, 4% European and 2% Bermudan swaptions. "
        "The next day's run is a new process, with the cache that the first one filled."
    )
    table(["Trades"], ["Cold, s", "Next day, s", "Cold / next day"])
    own = attempt("mixed trades", _two_days, sizes)
    row(f"{sizes.mixed_trades}", own["cold"], own["next"], own["cold"] / own["next"])


def _workers(sizes):
    text(f"{sizes.shared_exotics} exotics in 32 netting sets, on a pool whose workers have one core each.")
    table(["Workers"], ["Warm, s", "Speed-up"])
    job = jobs.exotics(1, sizes.shared_exotics, sizes.scenarios, 32)
    own = measure("workers", "bank.on_workers", job, dataclasses.replace(sizes, repeats=1))
    for count in ("1", "2"):
        row(count, own[count], own["1"] / own[count])


def bank(sizes):
    _whole_books(sizes)
    if sizes.risk_swaps:
        _all_risks(sizes)
    if sizes.mixed_trades:
        _mixed_book(sizes)
    if sizes.shared_exotics and hasattr(os, "sched_setaffinity"):
        _workers(sizes)
