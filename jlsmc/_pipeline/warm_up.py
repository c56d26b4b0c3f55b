"""Compiles a first run's stages side by side, before the run needs them."""

import dataclasses
import functools
import itertools
from collections.abc import Hashable, Iterator

import jax

from .._arrays import take
from .._execution.batches import structure_of
from .._execution.executor import Executor
from .._execution.programs import dry_run
from .._market.smoothing import Smoothing
from .._planning.layout import Layout, PlannedJob
from .._spec import replace
from .evaluate import value_and_net
from .fit import fit_trades
from .options import RunOptions
from .simulate import simulate


@functools.lru_cache(maxsize=256)
def _calls(signature: Hashable, double: bool) -> Iterator[int]:
    return itertools.count()


def is_first(signature: Hashable) -> bool:
    """Whether work with this structure is new to the process, and so has programs to compile."""
    return next(_calls(signature, jax.enable_x64.value)) == 0


def compile_ahead(
    planned: PlannedJob, layout: Layout, options: RunOptions, executor: Executor, allocation: bool
) -> None:
    """Passes one item of each group through the stages as zeros, so that they compile side by side."""
    if executor.traced or executor.whole:
        return
    groups = tuple(replace(group, items=take(group.items, slice(1))) for group in planned.groups)
    if not is_first((structure_of(groups), options, allocation, len(planned.generator.grid))):
        return
    first = replace(planned, groups=groups)
    serial = Executor(False)
    layout = dataclasses.replace(layout, ids=[items[:1] for items in layout.ids])
    with dry_run():
        fits = fit_trades(first, serial, Smoothing.SHARP)
        scenarios = simulate(first, options.blocking._replace(blocks=1), serial)
        if options.blocking.blocks == 1:
            value_and_net(first, layout, fits, options, serial, allocation, scenarios)
