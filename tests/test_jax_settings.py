"""A caller's JAX settings neither break jlsmc nor change its numbers."""

import contextlib

import jax
import numpy as np
from support import asian, call, equity_job

import jlsmc
from jlsmc._execution import programs

STRICT = {
    "jax_numpy_rank_promotion": "raise",
    "jax_numpy_dtype_promotion": "strict",
    "jax_transfer_guard_host_to_device": "disallow_explicit",
    "jax_default_prng_impl": "rbg",
    "jax_threefry_partitionable": False,
    "jax_legacy_prng_key": "error",
    "jax_debug_key_reuse": True,
    "jax_check_tracer_leaks": True,
    "jax_debug_infs": True,
}


@contextlib.contextmanager
def strict_settings():
    """For every thread, as variables of the environment would set them. They must outlast the block."""
    before = {name: jax.config.values[name] for name in STRICT}
    try:
        for name, value in STRICT.items():
            jax.config.update(name, value)
        yield
        assert {name: jax.config.values[name] for name in STRICT} == STRICT
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


def job(spot=100.0):
    return equity_job(call(id="c"), asian(fixings=[0.5, 1]), count=64, dates=[0.5], spot=spot)


def test_plain_calls_and_their_threads_give_the_usual_numbers(monkeypatch):
    def numbers():
        today = jlsmc.price(call(), job().market, jlsmc.BlackScholes(0.2))
        return jlsmc.run(job()).netting_sets["default"].ee, jlsmc.fit(job()).value("t", 0.5), today.value

    monkeypatch.setattr(programs, "_programs", type(programs._programs)())
    with strict_settings():
        found = numbers()
    for strict, usual in zip(found, numbers(), strict=True):
        np.testing.assert_array_equal(strict, usual)
