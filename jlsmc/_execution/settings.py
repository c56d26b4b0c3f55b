"""The JAX settings under which jlsmc's code is traced and run, whatever the caller has chosen.

JAX keeps a setting's override for one thread and one `with` block, so no global state changes. Code that
starts outside such a block must open its own: a public function, a worker thread, and a `custom_jvp` rule,
which JAX calls after the function has returned if a `jit` lies between it and the derivative.
"""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def standard_settings() -> Iterator[None]:
    """JAX's defaults for what would refuse the engine's code or change its random numbers. Also a decorator.

    The precision, the device, `jax_disable_jit` and `jax_debug_nans` stay the caller's.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
        jax.default_prng_impl("threefry2x32"),
        jax.threefry_partitionable(True),
        jax.legacy_prng_key("allow"),
        jax.debug_key_reuse(False),
        jax.check_tracer_leaks(False),
        # Infinity stands for an absent barrier, cap or threshold.
        jax.debug_infs(False),
    ):
        yield
