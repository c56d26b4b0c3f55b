"""Runs each case in a process of its own. A failure is recorded, and leaves its figures NaN."""

import collections
import contextlib
import functools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import traceback
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[2]
MOST_SECONDS = 3600

failures = []


def attempt(label, function, *arguments):
    """The figures that `function` returns, by name."""
    figures = collections.defaultdict(lambda: np.float64("nan"))
    try:
        figures.update(function(*arguments) or {})
    except Exception as error:
        traceback.print_exc()
        failures.append(f"{label}: {(str(error).strip() or repr(error)).splitlines()[-1]}")
        figures["failed"] = True
    return figures


@contextlib.contextmanager
def job_file(text):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "job.json")
        path.write_text(text)
        yield path


def python(*arguments, cache="off", platforms=None):
    """The seconds that a new Python process takes, from start to finish."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    environment["JLSMC_CACHE_DIR"] = str(cache)
    if platforms is not None:
        environment["JAX_PLATFORMS"] = platforms
    command, start = [sys.executable, *map(str, arguments)], time.perf_counter()
    done = subprocess.run(
        command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=MOST_SECONDS
    )
    if done.returncode:
        raise RuntimeError(f"exit status {done.returncode}\n{done.stderr[-4000:]}")
    return time.perf_counter() - start


@functools.cache
def _in_worker(runner, text, repeats, platforms):
    with job_file(text) as path:
        python("-m", "experiments.benchmark.worker", runner, path, repeats, platforms=platforms)
        with np.load(path.with_suffix(".npz")) as figures:
            return {name: value[()] for name, value in figures.items()}


def measure(label, runner, job, sizes, platforms=None):
    """The figures of `runner`, a `module.function` of this package. Sections share a case's one run."""
    return attempt(label, _in_worker, runner, json.dumps(job), sizes.repeats, platforms)


def command(job, sizes):
    """The seconds of `jlsmc run` with an empty cache, and then with the cache that it filled."""
    with job_file(json.dumps(job)) as path:
        cold, *cached = (
            python("-m", "jlsmc", "run", path, "--out", path.parent / f"out{k}", cache=path.parent / "cache")
            for k in range(1 + min(sizes.repeats, 3))
        )
    return {"cold": cold, "cached": statistics.median(cached)}
