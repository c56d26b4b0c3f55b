"""JAX's process-wide settings, which the command may change and the library may not."""

import os
import warnings
from pathlib import Path

import jax
import platformdirs

from .._engine.store import Store

CACHE_VARIABLE = "JLSMC_CACHE_DIR"


def cache_folder() -> Path | None:
    """The folder for compiled programs, or None if the cache is off or cannot be written."""
    default = os.environ.get("JAX_COMPILATION_CACHE_DIR") or platformdirs.user_cache_dir("jlsmc", False)
    chosen = os.environ.get(CACHE_VARIABLE, default)
    if chosen.lower() in ("", "off"):
        return None
    try:
        # It holds code that will be run, so nobody else may write there.
        Path(chosen).mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return None
    return Path(chosen) if os.access(chosen, os.W_OK | os.X_OK) else None


def use_compilation_cache(sharded: bool = False) -> None:
    """The engine's own cache, which also spares the tracing; or JAX's, which knows about devices."""
    folder = cache_folder()
    Store.active = None if folder is None or sharded else Store(folder)
    jax.config.update("jax_enable_compilation_cache", folder is not None and sharded)
    if folder is None:
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    # A damaged entry or a full disk costs a compilation and nothing more.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
