"""`compiled`: a stage as a program, which is compiled once for each structure of its arguments."""

import collections
import contextlib
import contextvars
import ctypes
import functools
import os
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Literal, NamedTuple, ParamSpec, TypeAlias, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._arrays import Structure, flatten, is_traced
from . import cache
from .settings import standard_settings

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")

# Each program holds up to some hundreds of memory mappings, and Linux allows a process 65,530.
MOST_PROGRAMS = 96
Speed: TypeAlias = Literal["usual", "hot"]
# XLA's options on a CPU, by how long a stage runs. The older emitter compiles in half the time, and its code
# is as fast but for long chains of arithmetic on inner paths.
# No stage goes without optimisation: the older emitter then gets some float32 kernels wrong.
_QUICK = {"xla_llvm_disable_expensive_passes": True, "xla_cpu_use_fusion_emitters": False}
_OPTIONS: dict[Speed, dict[str, bool | int]] = {
    "usual": _QUICK | {"xla_backend_optimization_level": 2},
    "hot": {"xla_llvm_disable_expensive_passes": True, "xla_backend_optimization_level": 1},
}
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans")
_dry = contextvars.ContextVar("dry", default=False)


class _Program(NamedTuple):
    """`code` maps a list of arrays to another, with these `shapes`, which `structure` puts together."""

    code: Future[jax.stages.Compiled]
    structure: Structure
    shapes: list[tuple[tuple[int, ...], np.dtype]]


_programs: collections.OrderedDict[Hashable, _Program] = collections.OrderedDict()
_lock = threading.RLock()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_cpu() -> bool:
    device = jax.default_device.value
    return (jax.default_backend() if device is None else getattr(device, "platform", device)) == "cpu"


def under_trace(tree: object) -> bool:
    """Whether a transformation is at work, on these leaves or on anything else."""
    return is_traced(tree) or isinstance(jax.device_put(0), jax.core.Tracer)


def in_this_context(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """`function`, for another thread, with the standard settings and this thread's precision and device."""
    settings: tuple[PyTree, ...] = jax.enable_x64, jax.default_device, jax.default_matmul_precision
    values = [setting.value for setting in settings]

    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Output:
        with standard_settings(), contextlib.ExitStack() as stack:
            for setting, value in zip(settings, values, strict=True):
                stack.enter_context(setting(value))
            return function(*arguments, **options)

    return call


@contextlib.contextmanager
def dry_run() -> Iterator[None]:
    """Stages return zeros at once, and compile in the background while the later ones are traced."""
    token = _dry.set(True)
    try:
        yield
    finally:
        _dry.reset(token)


def is_dry() -> bool:
    return _dry.get()


@functools.cache
def _known_options() -> set[str]:
    """Those that the user has not set and that this XLA knows."""

    def known(options: dict[str, bool | int]) -> bool:
        with contextlib.suppress(Exception):
            return bool(jax.jit(lambda: (), compiler_options=options).lower().compile())
        return False

    wanted = {name: x for name, x in _OPTIONS["usual"].items() if name not in os.environ.get("XLA_FLAGS", "")}
    return set(wanted) if known(wanted) else {name for name, x in wanted.items() if known({name: x})}


@functools.cache
def _compilers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(min(cores(), 4), "jlsmc-compile")


def _release_memory() -> None:
    """A compilation leaves hundreds of megabytes free but resident, unless glibc is told to return them."""
    with contextlib.suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def _finished(code: jax.stages.Compiled) -> Future[jax.stages.Compiled]:
    future: Future[jax.stages.Compiled] = Future()
    future.set_result(code)
    return future


def _is_for_first_device(arrays: list[jax.Array], signature: Hashable) -> bool:
    """The cache loads a program onto JAX's first device, which in a cluster only process 0 can use."""
    if jax.process_count() > 1 or jax.default_device.value is not None or "Mesh(" in str(signature):
        return False
    devices = {device for x in arrays if isinstance(x, jax.Array) for device in x.sharding.device_set}
    return devices <= set(jax.devices()[:1])


def _prepare(
    flat: Callable[..., object], arrays: list[jax.Array], signature: Hashable, speed: Speed
) -> _Program:
    """Loads a program from the cache, or traces it here and compiles it on another thread."""
    folder = cache.cache_folder() if _is_for_first_device(arrays, signature) else None
    description = None if folder is None else cache.describe(signature)
    path = None if folder is None or description is None else cache.entry(folder, description)
    if path is not None and (stored := cache.read(path)):
        return _Program(_finished(stored[0]), *stored[1])  # type: ignore[misc]
    structures = []

    def on_lists(*arrays: jax.Array) -> list[jax.Array]:
        leaves, structure = flatten(flat(list(arrays)))
        structures.append(structure)
        # A weak type would be part of the next stage's signature.
        return [jax.lax.convert_element_type(leaf, jax.numpy.result_type(leaf)) for leaf in leaves]

    on_lists.__name__ = flat.__name__
    lowered = jax.jit(on_lists).lower(*arrays)
    outputs = structures[0], [(leaf.shape, leaf.dtype) for leaf in lowered.out_info]

    def build() -> jax.stages.Compiled:
        options = {name: x for name, x in _OPTIONS[speed].items() if on_cpu() and name in _known_options()}
        code = lowered.compile(options or None)  # type: ignore[arg-type]
        if path is not None:
            cache.write(path, code, outputs)
        _release_memory()
        return code

    return _Program(_compilers().submit(in_this_context(build)), *outputs)


def _program(key: Hashable, prepare: Callable[[], _Program]) -> _Program:
    with _lock:
        found = _programs.get(key)
        if found is None or (found.code.done() and found.code.exception() is not None):
            found = _programs[key] = prepare()
        _programs.move_to_end(key)
        while len(_programs) > MOST_PROGRAMS:
            _programs.popitem(last=False)
        return found


def compiled(function: Callable[Arguments, Output], speed: Speed = "usual") -> Callable[Arguments, Output]:
    """Arrays are traced and all else is static. On one CPU device the outputs are NumPy's, without a copy."""

    def flat(arrays: list[jax.Array], static: tuple[Structure, tuple[object, ...]]) -> Output:
        structure, others = static
        traced = iter(arrays)
        return function(*structure.unflatten([next(traced) if x is None else x for x in others]))  # type: ignore[call-arg]

    flat.__name__ = function.__name__
    nested = jax.jit(flat, static_argnums=1)

    @functools.wraps(function)
    def call(*arguments: object) -> Output:
        leaves, structure = flatten(arguments)
        chosen = list(map(eqx.is_array, leaves))
        arrays = [leaf for leaf, is_array in zip(leaves, chosen, strict=True) if is_array]
        static = structure, tuple(None if x else leaf for leaf, x in zip(leaves, chosen, strict=True))
        if under_trace(arrays) or any(getattr(jax.config, name) for name in _DEBUGGING):
            return nested(arrays, static)
        types = tuple((x.shape, jax.dtypes.canonicalize_dtype(x.dtype, True)) for x in arrays)
        signature = function, static, types, jax.enable_x64.value, jax.default_matmul_precision.value
        spread = tuple(
            x.sharding for x in arrays if isinstance(x, jax.Array) and len(x.sharding.device_set) > 1
        )
        bound = functools.update_wrapper(functools.partial(flat, static=static), function)
        program = _program(
            (signature, spread, jax.default_device.value), lambda: _prepare(bound, arrays, signature, speed)
        )
        if _dry.get():
            return program.structure.unflatten([np.zeros(*shape) for shape in program.shapes])
        outputs = program.code.result()(*arrays)
        if on_cpu():
            outputs = [np.asarray(x) if len(x.sharding.device_set) == 1 else x for x in outputs]
        return program.structure.unflatten(outputs)

    return call  # type: ignore[return-value]
