"""Compiles a first run's stages side by side, before the run needs them."""

import dataclasses
import functools
from collections.abc import Hashable

import jax

from .._arrays import take
from .._execution.batches import structure_of
from .._execution.executor import Executor
from .._execution.programs import dry_run
from .._market.smoothing import Smoothing
from .._planning.plan import Layout, PlannedJob
from .._spec import replace
from .evaluate import value_and_net
from .fit import fit_trades
from .options import RunOptions
from .simulate import simulate


@functools.lru_cache(maxsize=256)
def _is_new(signature: Hashable) -> list[bool]:
    return [True]


def compile_ahead(
    planned: PlannedJob, layout: Layout, options: RunOptions, executor: Executor, allocation: bool
) -> None:
    """Passes one item of each group through the stages as zeros, so that they compile side by side."""
    if executor.traced or executor.whole:
        return
    groups = tuple(replace(group, items=take(group.items, slice(1))) for group in planned.groups)
    new = _is_new(
        (structure_of(groups), options, allocation, jax.enable_x64.value, len(planned.generator.grid))
    )
    if not new:
        return
    new.clear()
    first = replace(planned, groups=groups)
    serial = Executor(False)
    layout = dataclasses.replace(layout, ids=[items[:1] for items in layout.ids])
    with dry_run():
        fits = fit_trades(first, serial, Smoothing.SHARP)
        scenarios = simulate(first, options.blocking._replace(blocks=1), serial)
        if options.blocking.blocks == 1:
            value_and_net(first, layout, fits, options, serial, allocation, scenarios)
