"""Scenarios alone, and whether their means are right."""

import jax
from support import agrees

import jlsmc


def simulate(job):
    with jax.enable_x64(True):
        paths = jlsmc.simulate(job)
        return jax.device_get((paths.times, paths.factors, paths.numeraire))


def has_mean(samples, exact, within=0.15):
    replicates = samples.reshape(*samples.shape[:-1], -1, 16).mean(-2)
    agrees(replicates.mean(-1), replicates.std(-1, ddof=1) / 4, exact, within=within)
