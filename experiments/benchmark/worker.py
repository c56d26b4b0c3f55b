"""One case's process. It imports only the engine that it measures, so the peak memory is that engine's."""

import importlib
import re
import resource
import sys
import time
from pathlib import Path

import numpy as np

ENOUGH_SECONDS = 2.0


def peak_mebibytes():
    # On Linux, `ru_maxrss` starts from the parent's peak.
    status = Path("/proc/self/status")
    if status.exists() and (peak := re.search(r"VmHWM:\s*(\d+)", status.read_text())):
        return int(peak[1]) / 2**10
    return mebibytes(resource.RUSAGE_SELF)


def mebibytes(who):
    return resource.getrusage(who).ru_maxrss / 2 ** (20 if sys.platform == "darwin" else 10)


def timed(function, repeats, once_above=np.inf):
    """The function's answer, and its figures. A first run above `once_above` seconds also counts as warm."""

    def run():
        wall, cpu = time.perf_counter(), time.process_time()
        return function(), (time.perf_counter() - wall, time.process_time() - cpu)

    answer, first = run()
    warm = [first if first[0] > once_above else run()[1]]
    while len(warm) < repeats and sum(wall for wall, _ in warm) < ENOUGH_SECONDS:
        warm.append(run()[1])
    wall, cpu = np.median(warm, axis=0)
    return answer, {"first": first[0], "warm": wall, "cpu": cpu, "memory": peak_mebibytes()}


if __name__ == "__main__":
    (module, name), path, repeats = sys.argv[1].split("."), Path(sys.argv[2]), int(sys.argv[3])
    runner = getattr(importlib.import_module(f".{module}", __package__), name)
    np.savez(path.with_suffix(".npz"), **runner(path, repeats))
