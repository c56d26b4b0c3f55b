"""Like items as one pytree with a leading axis, and loops over that axis."""

import collections
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from .._arrays import Scalar, flatten, is_traced, recomputing_map, take
from .programs import cores, in_this_context, is_dry, on_cpu, under_trace

Item = TypeVar("Item")
Output = TypeVar("Output")


class Batch(NamedTuple):
    """Items that share a program. `items` has a leading axis; `slots` says where each one's summands go."""

    common: PyTree
    items: PyTree
    slots: Int[np.ndarray, "items summands"] | None = None


def bucket(size: int, least: int, factor: int = 2) -> int:
    """The length to pad to, so that lengths that are close share a program."""
    while least < size:
        least *= factor
    return least


def length(items: PyTree) -> int:
    return len(jax.tree.leaves(items)[0])


def structure_of(item: PyTree) -> Hashable:
    """Equal for items that can be stacked."""
    leaves, structure = flatten(item)
    return structure, tuple(getattr(leaf, "shape", ()) for leaf in leaves)


def stack(items: Sequence[Item]) -> Item:
    flat = [jax.tree.leaves(item) for item in items]
    return flatten(items[0])[1].unflatten(map(stack_numbers, zip(*flat, strict=True)))


def stack_numbers(parts: Sequence[Scalar]) -> Array:
    if not is_traced(parts):
        return np.asarray(parts) if len(parts) > 1 else np.asarray(parts[0])[None]  # type: ignore[return-value]
    # A thousand trades may hold the same traced rate, which should enter the program once.
    distinct = {id(part): part for part in parts}
    places = {key: k for k, key in enumerate(distinct)}
    joined = jnp.stack([jnp.asarray(part) for part in distinct.values()])
    return joined if len(distinct) == len(parts) else joined[np.array([places[id(part)] for part in parts])]


def alike(items: dict[str, Item]) -> list[tuple[list[str], Item]]:
    """Named items, stacked by their structure."""
    names = collections.defaultdict(list)
    for name, item in items.items():
        names[structure_of(item)].append(name)
    return [(listed, stack([items[name] for name in listed])) for listed in names.values()]


def each(function: Callable[[Item], Output], items: Item, traced: bool = False) -> Output:
    """`function` on every item, stacked: a loop on the host, or a scan under a transformation."""
    count = length(items)
    if count > 1 and (traced or under_trace(items)):
        return recomputing_map(function, items)
    return stack([function(take(items, k)) for k in range(count)])


def side_by_side(function: Callable[[Item], Output], items: Item, closed_over: PyTree) -> Output:
    """`each`, for long stages of one task: on a CPU they share out the cores."""
    if under_trace((items, closed_over)):
        return jax.lax.map(function, items)
    if is_dry() or not on_cpu():
        return each(function, items)
    with ThreadPoolExecutor(min(cores(), length(items))) as pool:
        return stack(
            list(pool.map(in_this_context(function), (take(items, k) for k in range(length(items)))))
        )


def on_host(tree: Item) -> Item:
    """Arrays that are traced, or split between devices, stay as they are."""

    def fetch(x: object) -> object:
        return np.asarray(x) if isinstance(x, jax.Array) and not is_traced(x) and x.is_fully_replicated else x

    return jax.tree.map(fetch, tree)
