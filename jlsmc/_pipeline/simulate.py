"""The first stage: the outer scenarios, in blocks."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Array, Float, PyTree, UInt32

from .._arrays import namespace
from .._execution.executor import Executor
from .._planning.layout import PlannedJob
from .._scenarios.generator import Block, Generator
from .._scenarios.submarket import table_rows
from .blocks import Blocking

Deflators: TypeAlias = Float[Array, "dates scenarios"]


# Scenarios are kept up to this many numbers for each device. Beyond it, each trade simulates them again.
_KEPT = 2**27


class Simulated(NamedTuple):
    """Blocks of scenarios, stacked; or their indices, with the generator to make them."""

    blocks: Block | Array
    generator: Generator | None
    seed: UInt32[Array, ""]
    deflators: Deflators

    def map(self, blocking: Blocking, function: Callable[[PyTree, Block], PyTree], shared: PyTree) -> PyTree:
        def on_block(shared: PyTree, block: PyTree) -> PyTree:
            generator, shared = shared
            return function(shared, block if generator is None else generator(block))

        return blocking.map(on_block, (self.generator, shared), self.blocks)


def simulate(
    plan: PlannedJob, blocking: Blocking, executor: Executor, indices: np.ndarray | None = None
) -> Simulated:
    indices = blocking.indices if indices is None else indices
    generator = plan.generator
    devices = 1 if blocking.mesh is None else blocking.mesh.size
    factors = 1 + sum(map(len, table_rows(generator.world).values()))
    kept = blocking.blocks == devices or factors * len(generator.grid) * generator.count <= _KEPT * devices
    blocks, deflators = executor.call(_simulate, generator, blocking, indices, kept)
    return Simulated(
        blocks if kept else indices,  # type: ignore[arg-type]
        None if kept else generator,
        generator.seed,
        deflators,
    )


def _simulate(
    generator: Generator, blocking: Blocking, indices: Array, kept: bool
) -> tuple[Block | None, Deflators]:
    blocks = blocking.map(Generator.__call__, generator, indices, join=False) if kept else None
    source = Simulated(blocks if kept else indices, None if kept else generator, None, None)  # type: ignore[arg-type]
    return blocks, source.map(blocking, deflators_of, generator.exposed)


def deflators_of(exposed: Array, block: Block) -> Deflators:
    xp = namespace((exposed, block))
    return xp.exp(-xp.asarray(block.log_numeraire)[exposed])
