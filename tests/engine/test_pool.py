"""Netting sets shared out among workers."""

import concurrent.futures
import dataclasses
import functools

import jax
import numpy as np
import pytest
from distributed import Client, LocalCluster
from support import asian, call, equity_job

import jlsmc
from jlsmc._api import pool as pools

SETS = ["a", "b", "c", "d"]


def book(**rest):
    trades = [call(90 + 5 * k, id=f"call{k}", netting_set=SETS[-k % 4]) for k in range(8)]
    sets = {name: jlsmc.NettingSet(jlsmc.Credit(0.02)) for name in SETS}
    return equity_job(*trades, netting_sets=sets, **rest)


@functools.cache
def in_one_process():
    return jlsmc.run(book(), cube=True)


def assert_same(found, exact):
    assert (list(found.trades), found.warnings) == (list(exact.trades), exact.warnings)
    assert jax.tree.structure(found) == jax.tree.structure(exact)
    for own, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(exact), strict=True):
        np.testing.assert_allclose(own, theirs, rtol=1e-9, atol=1e-12)


class Counting(concurrent.futures.Executor):
    """Works at once, and loses the submissions whose numbers are `lost`."""

    def __init__(self, lost=()):
        self.lost, self.count = lost, 0

    def submit(self, work):
        future = concurrent.futures.Future()
        if self.count in self.lost:
            future.set_exception(concurrent.futures.BrokenExecutor("a worker died"))
        else:
            future.set_result(work())
        self.count += 1
        return future


def test_a_dask_cluster_gives_one_processs_result_though_a_worker_is_lost_and_refuses_other_versions():
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": None}}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        calls = []

        def lose_one(label, done, total):
            calls.append((done, total))
            if done == 1:
                client.restart_workers(list(client.nthreads())[:1])

        exact = in_one_process()
        assert_same(jlsmc.run(book(), cube=True, pool=client.get_executor(), progress=lose_one), exact)
        assert calls == [(done, 4) for done in range(5)]
        client.run(lambda: pools.versions().update(jax="0.1"))
        with pytest.raises(jlsmc.JobError, match=r"a worker has jax 0\.1"):
            jlsmc.run(book(), pool=client.get_executor(pure=False))


def test_fits_derivatives_and_stresses_are_those_of_one_process():
    paths = ["market.equities.A.spot", "trades.call1.strike"]
    report = jlsmc.Report(sensitivities=paths, stresses={"down": {paths[0]: {"times": 0.9}}})
    job = book(report=report)
    job = dataclasses.replace(job, trades=[*job.trades, asian(netting_set="c")])
    assert_same(jlsmc.run(job, pool=Counting()), jlsmc.run(job))


def test_a_lost_share_is_run_again_but_not_for_ever():
    pool = Counting(lost={1})
    assert_same(jlsmc.run(book(), cube=True, pool=pool), in_one_process())
    assert pool.count == 5
    with pytest.raises(concurrent.futures.BrokenExecutor):
        jlsmc.run(book(), pool=Counting(lost=range(100)))


def test_an_interrupted_run_resumes_and_keeps_no_share_of_another_job_or_a_damaged_one(tmp_path):
    def interrupt(label, done, total):
        if done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jlsmc.run(book(), cube=True, pool=Counting(), resume=tmp_path, progress=interrupt)
    next(tmp_path.glob("*.json")).write_text("{")
    assert_same(jlsmc.run(book(), cube=True, pool=(pool := Counting()), resume=tmp_path), in_one_process())
    assert pool.count == 2
    jlsmc.run(book(spot=101.0), cube=True, pool=(pool := Counting()), resume=tmp_path)
    assert pool.count == 4


def test_the_mistakes_of_all_shares_are_reported_at_once():
    job = book()
    wrong = [call(id=name, netting_set=name, model=f"no {name}") for name in "ad"]
    with concurrent.futures.ThreadPoolExecutor(1) as pool, pytest.raises(jlsmc.JobError) as refused:
        jlsmc.run(dataclasses.replace(job, trades=[*job.trades, *wrong]), pool=pool)
    assert "no a" in str(refused.value) and "no d" in str(refused.value)


def test_a_pool_is_refused_under_a_transformation_and_must_be_an_executor():
    with jax.enable_x64(True), pytest.raises(jlsmc.JobError, match="pool"):
        jax.jit(lambda spot: jlsmc.run(book(spot=spot), pool=Counting()).times)(100.0)
    with pytest.raises(jlsmc.JobError, match="pool"):
        jlsmc.run(book(), pool=4)
