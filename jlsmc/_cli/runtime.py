"""JAX's process-wide settings, which the command may change and the library may not."""

import warnings

import jax

from .._execution.cache import use_cache


def use_compilation_cache(sharded: bool = False) -> None:
    """The engine's own cache, which also spares the tracing; and JAX's for programs on several devices."""
    folder = use_cache()
    jax.config.update("jax_enable_compilation_cache", folder is not None and sharded)
    if folder is None:
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    # A damaged entry or a full disk costs a compilation and nothing more.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
