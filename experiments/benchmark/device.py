"""JAX's default device beside the CPU, on the same jobs in one run."""

import numpy as np

from ..common import worst
from . import jobs
from .cases import measure
from .page import row, table, text


def _cases(sizes):
    """By name: the runner, the job, and the result that the two devices must agree on."""
    many = sizes.device_scenarios
    asians = jobs.asians(sizes.asians, sizes.scenarios, sizes.dates)
    swaps = jobs.rates(jobs.swaps(sizes.swaps, sizes.years), sizes)
    example = sizes.example or "call"
    return {
        f"{sizes.swaps} swaps": ("engine.run", swaps, "ee"),
        f"{sizes.asians} Asian puts": ("engine.run", asians, "ee"),
        f"`{example}`, {many:,} scenarios": ("engine.run", jobs.example(sizes, many), "ee"),
        f"`{example}`, gradient with errors": (
            "engine.gradient",
            jobs.example(sizes, sizes.scenarios),
            "slopes",
        ),
    }


def device(sizes):
    text(
        f"In float32, on {sizes.scenarios:,} scenarios unless a row says otherwise. The gap is the largest "
        "between the two devices' EE, or their gradients, in percent of the CPU's largest."
    )
    columns = ["Device, s", "CPU, s", "CPU / device", "Device's first run, s", "CPU's first run, s", "Gap, %"]
    table(["Job"], columns)
    kinds = set()
    for name, (runner, job, compared) in _cases(sizes).items():
        job = job | {"precision": "float32"}
        own = measure(f"{name}, device", runner, job, sizes)
        cpu = measure(f"{name}, CPU", runner, job, sizes, platforms="cpu")
        gap = worst(own[compared] - cpu[compared], np.abs(cpu[compared]))
        row(name, own["warm"], cpu["warm"], cpu["warm"] / own["warm"], own["first"], cpu["first"], gap)
        kinds |= {str(own["device"])} if "device" in own else set()
    text(f"The device is: {', '.join(kinds) or 'unknown'}.")
