"""The settings under which a public function computes: the job's precision, and one BLAS thread."""

import contextlib
import functools
import importlib
import warnings
from collections.abc import Iterator

import jax
import threadpoolctl
from jaxtyping import PyTree

from .._execution.programs import under_trace
from .._execution.settings import standard_settings
from .._job import Job
from .._spec import checked_part

_SINGLE = (
    "the job's precision is float64, but under jit, vmap or grad it is computed in JAX's, which is float32; "
    "call jax.config.update('jax_enable_x64', True), or give the job precision='float32'"
)


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    """The solves are small, and BLAS threads that wait for each other make them up to 50 times slower."""
    # JAX takes LAPACK from SciPy, and the controller sees only the libraries that are loaded.
    importlib.import_module("scipy.linalg")
    return threadpoolctl.ThreadpoolController()


def one_blas_thread() -> contextlib.AbstractContextManager[object]:
    return _blas().limit(limits=1, user_api="blas")


@contextlib.contextmanager
def precision_of(job: Job, *others: PyTree) -> Iterator[bool]:
    """Sets the standard settings, and for a plain call the job's precision and one BLAS thread.

    Yields whether the call is traced.
    """
    checked_part("job", job, Job)
    with standard_settings():
        if under_trace((job, others)):
            if job.precision == "float64" and not jax.enable_x64.value:
                warnings.warn(_SINGLE, stacklevel=4)
            yield True
        else:
            with jax.enable_x64(job.precision == "float64"), one_blas_thread():
                yield False
