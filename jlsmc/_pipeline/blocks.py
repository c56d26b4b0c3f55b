"""Scenarios in blocks, and on several devices."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int, PyTree

from .._arrays import take
from .._execution.batches import each, length
from .._execution.programs import on_cpu, under_trace
from .._measures.exposure import padded
from .._planning.layout import PlannedJob

# Per block, on a CPU and on an accelerator: the most scenarios, and the most numbers.
_CPU = (8192, 2**25)
_ACCELERATOR = (262144, 2**28)
_AXIS = "scenarios"


class Blocking(NamedTuple):
    """There are `blocks` blocks of `size` scenarios, of which the first `scenarios` are real.

    With a `mesh`, each device has an equal run of the blocks.
    """

    scenarios: int
    size: int
    blocks: int
    mesh: Mesh | None

    @classmethod
    def of(cls, plan: PlannedJob, shard: bool, count: int | None = None) -> "Blocking":
        """Of all the plan's scenarios, or of `count`."""
        count = count or plan.generator.count
        generator = plan.generator
        devices = jax.devices() if shard else [None]
        observed = max(group.items.lookup.step.shape[-1] for group in plan.groups)
        numbers = len(generator.grid) * (4 * len(generator.world.drivers) + 1) + 3 * observed
        most, budget = _CPU if on_cpu() else _ACCELERATOR
        share = math.ceil(count / len(devices))
        blocks = math.ceil(share / max(min(most, budget // numbers), 256))
        mesh = Mesh(np.array(devices), (_AXIS,)) if shard else None
        return cls(count, padded(math.ceil(share / blocks)), blocks * len(devices), mesh)

    @property
    def indices(self) -> Int[np.ndarray, "blocks size"]:
        return np.arange(self.blocks * self.size).reshape(self.blocks, -1)

    def gathered(self, tree: PyTree) -> PyTree:
        """A copy on every device."""
        if self.mesh is None:
            return tree
        return jax.lax.with_sharding_constraint(tree, NamedSharding(self.mesh, PartitionSpec()))

    def map(
        self, function: Callable[[PyTree, PyTree], PyTree], shared: PyTree, blocks: PyTree, join: bool = True
    ) -> PyTree:
        """`function(shared, block)` on every block: joined along the last axis, or else stacked."""
        numbers, rest = eqx.partition(shared, eqx.is_array)

        def on_device(numbers: PyTree, blocks: PyTree) -> PyTree:
            shared = eqx.combine(numbers, rest)
            if join and not under_trace((numbers, blocks)):
                parts = [function(shared, take(blocks, k)) for k in range(length(blocks))]
                return jax.tree.map(lambda *x: np.concatenate(x, -1) if len(x) > 1 else x[0], *parts)
            stacked = each(lambda block: function(shared, block), blocks, under_trace(numbers))
            return jax.tree.map(_joined, stacked) if join else stacked

        if self.mesh is None:
            return on_device(numbers, blocks)
        whole = jax.jit(on_device)
        devices = self.mesh.size
        own = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((len(x) // devices, *x.shape[1:]), jnp.result_type(x)),
            blocks,
        )
        specs = jax.tree.map(
            lambda x: PartitionSpec(*[None] * (join * (x.ndim - 1)), _AXIS),
            jax.eval_shape(whole, numbers, own),
        )
        inputs = PartitionSpec(), PartitionSpec(_AXIS)
        return jax.shard_map(whole, mesh=self.mesh, in_specs=inputs, out_specs=specs, check_vma=False)(
            numbers, blocks
        )


def _joined(stacked: Array) -> Array:
    return jnp.moveaxis(stacked, 0, -2).reshape(*stacked.shape[1:-1], -1)
