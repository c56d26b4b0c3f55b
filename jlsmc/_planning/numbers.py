"""A job's numbers: as arrays, checked again, and by their paths."""

import dataclasses
import numbers
import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import KeyPath
from jaxtyping import Array, Float, PyTree

from .._arrays import flatten, is_traced
from .._errors import JobError, suggest
from .._job import Job
from .._spec import Key, checked_part, converted, is_key


def as_arrays(job: Job) -> Job:
    """The job with every number an array of floats, so that new numbers never compile again."""
    checked_part("job", job, Job)

    def convert(path: KeyPath, leaf: Any) -> Any:
        if is_key(leaf) and (rule := _rule(job, path)) is not None and rule.or_key:
            leaf = rule.convert(leaf)
        if isinstance(leaf, np.float64) or not _is_number(job, path, leaf):
            return leaf
        if getattr(path[-1], "name", None) == "seed" and len(path) == 2:
            return leaf.astype(np.uint32) if is_traced(leaf) else np.uint32(_checked(job, path, leaf))
        if (
            np.ndim(leaf)
            and (rule := _rule(job, path)) is not None
            and rule.kind == "number"
            and not rule.or_list
        ):
            raise JobError(
                f"{_spellings(job, path)[0]}: expected a number, not an array of shape {np.shape(leaf)}; "
                "use jax.vmap for several"
            )
        if is_traced(leaf):
            return leaf.astype(float)
        return (
            leaf
            if isinstance(leaf, np.ndarray) and leaf.dtype == np.float64
            else np.asarray(_checked(job, path, leaf), float)[()]
        )

    return jax.tree.map_with_path(convert, job)


def as_function(job: Job, places: tuple[int, ...]) -> tuple[Callable[[Array], Job], Float[Array, " numbers"]]:
    """The job as a function of the numbers in its leaves at `places`, and those numbers."""
    leaves, structure = flatten(job)
    point, unravel = ravel_pytree([leaves[k] for k in places])

    def build(point: Array) -> Job:
        moved = dict(zip(places, unravel(point), strict=True))
        return structure.unflatten([moved.get(k, leaf) for k, leaf in enumerate(leaves)])

    return build, point


def check_leaves(job: Job, places: list[int]) -> None:
    """That the numbers at `places` among the job's leaves are within their keys' limits."""
    leaves = jax.tree.leaves_with_path(job)
    for k in places:
        _checked(job, *leaves[k])


def _checked(job: Job, path: KeyPath, leaf: Any) -> Any:
    """`eqx.tree_at` goes around a class's checks, so a number that it put in is checked here."""
    rule = _rule(job, path)
    return leaf if rule is None else converted(_spellings(job, path)[0], rule, leaf)


def _field(job: Job, path: KeyPath) -> dataclasses.Field[object] | None:
    """The innermost field on the way to a leaf."""
    holder: PyTree = job
    found = None
    for step in path:
        if hasattr(step, "name"):
            found = getattr(holder, "__dataclass_fields__", {}).get(step.name)
            holder = getattr(holder, step.name)
        elif hasattr(holder, "__getitem__"):
            holder = holder[getattr(step, "key", getattr(step, "idx", None))]
        else:
            return None
    return found


def _rule(job: Job, path: KeyPath) -> Key | None:
    field = _field(job, path) if hasattr(path[-1], "name") else None
    return None if field is None else field.metadata.get("key", field.metadata.get("if_number"))


def _is_number(job: Job, path: KeyPath, leaf: object) -> bool:
    """A user's class may also hold functions, flags, keys, and whole numbers that its annotation calls so."""
    if isinstance(leaf, bool) or not (eqx.is_array(leaf) or isinstance(leaf, numbers.Real)):
        return False
    if (
        isinstance(leaf, float)
        or jnp.issubdtype(getattr(leaf, "dtype", int), jnp.floating)
        or _rule(job, path)
    ):
        return True
    counted = re.search(r"\b(int|U?Int\w*|Bool)\b", annotation := str(getattr(_field(job, path), "type", "")))
    return jnp.issubdtype(getattr(leaf, "dtype", int), jnp.integer) and not (
        counted and "float" not in annotation
    )


def _spellings(job: Job, path: KeyPath) -> list[str]:
    """The names of a leaf: trades go by id and correlations by their drivers, or both by position."""
    parts = [str(getattr(step, "name", getattr(step, "key", getattr(step, "idx", "")))) for step in path]
    if parts[0] == "trades":
        return [".".join(["trades", job.trades[int(parts[1])].id, *parts[2:]]), ".".join(parts)]
    if parts[:2] == ["scenarios", "correlations"]:
        pair = job.scenarios.correlations[int(parts[2])]
        return [
            f"scenarios.correlations.{end}"
            for end in (
                f"{pair.first}.{pair.second}",
                f"{pair.second}.{pair.first}",
                parts[2],
                f"{parts[2]}.2",
            )
        ]
    # A term structure also goes by the name of the volatility that it stands for.
    term = parts[-1] == "values" and getattr(_rule(job, path), "kind", None) == "numbers"
    return [".".join(parts), *[".".join(parts[:-1])] * term]


def find_leaves(job: Job, wanted: tuple[str, ...] | str) -> dict[str, int]:
    """For each path, its place among the job's leaves. `all` leaves out the past."""
    if not wanted:
        return {}
    named = [
        (_spellings(job, path), k)
        for k, (path, leaf) in enumerate(jax.tree.leaves_with_path(job))
        if np.issubdtype(getattr(leaf, "dtype", object), np.floating)
        and (leaf.ndim <= 1 or _rule(job, path) is not None)
    ]
    named = [
        (names, k)
        for names, k in named
        if not names[0].startswith(("valuation.", "scenarios.external.", "report."))
    ]
    if wanted == "all":
        return {names[0]: k for names, k in named if not names[0].startswith("market.fixings.")}
    # A trade's id wins over another trade's position.
    places = {name: k for names, k in named for name in names[1:]} | {names[0]: k for names, k in named}
    if unknown := [path for path in wanted if path not in places]:
        known = [names[0] for names, _ in named]
        raise JobError(
            *(
                f"report.sensitivities: {path!r} is not the path of a number that can move; "
                f"{suggest(path, known)}"
                for path in unknown
            )
        )
    return {path: places[path] for path in wanted}
