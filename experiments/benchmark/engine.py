"""jlsmc's cases: a plain run, the gradient of its `epe`, and the same derivatives by bumping."""

import dataclasses
import time

import equinox as eqx
import jax
import numpy as np

import jlsmc

from .worker import timed

RELATIVE_BUMP, LEAST_BUMP = 0.01, 1e-4


def _book(job):
    return next(iter(jlsmc.run(job).netting_sets.values()))


def _device():
    return {"device": jax.devices()[0].device_kind}


def run(path, repeats):
    job = jlsmc.load(path)
    book, figures = timed(lambda: _book(job), repeats)
    return figures | {"ee": book.ee, "pfe": book.pfe["0.95"], "discounted_ee": book.discounted_ee} | _device()


def _slopes(job):
    report = jlsmc.Report(sensitivities="all", sensitivities_of=["epe"])
    found = _book(dataclasses.replace(job, report=report)).sensitivities
    slopes = np.concatenate([np.ravel(measures.epe) for measures in found.values()])
    if not np.isfinite(slopes).all():
        raise FloatingPointError("the gradient is not finite")
    return slopes


def gradient(path, repeats):
    job = jlsmc.load(path)
    slopes, figures = timed(lambda: _slopes(job), repeats)
    return figures | {"slopes": slopes}


def traced(path, repeats):
    job = jlsmc.load(path)
    slopes = eqx.filter_jit(eqx.filter_grad(lambda job: _book(job).epe))
    with jax.enable_x64(True):
        return timed(lambda: jax.block_until_ready(slopes(job)), repeats)[1]


def bumped(job):
    """Each input's step and the job with that input moved up, in the order of the gradient."""
    leaves, structure = jax.tree.flatten(job)
    for k, leaf in enumerate(leaves):
        for index in np.ndindex(leaf.shape) if eqx.is_inexact_array(leaf) else ():
            moved, step = np.array(leaf), max(RELATIVE_BUMP * abs(leaf[index]), LEAST_BUMP)
            moved[index] += step
            yield step, structure.unflatten([*leaves[:k], moved[()], *leaves[k + 1 :]])


def bumps(path, repeats):
    """The plain run's figures, and under `bumping` the seconds of one more run for every input."""
    job = jlsmc.load(path)
    book, figures = timed(lambda: _book(job), repeats)
    steps, moved = zip(*bumped(job), strict=True)
    start = time.perf_counter()
    changes = [_book(other).epe - book.epe for other in moved]
    return figures | {"bumping": time.perf_counter() - start, "steps": steps, "changes": changes}
