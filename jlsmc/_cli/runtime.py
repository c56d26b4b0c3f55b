"""JAX's process-wide settings, which the command may change and the library may not."""

import jax

from .._execution.cache import use_cache


def use_compilation_cache() -> None:
    """The engine's own cache, in place of JAX's, which has no size limit and does not spare the tracing."""
    use_cache()
    jax.config.update("jax_enable_compilation_cache", False)
