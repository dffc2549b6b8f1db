"""Local processes and a local Dask cluster give the serial results, also when a worker dies."""

import logging
import os
import threading
from functools import partial

import numpy as np
import pytest
from distributed import LocalCluster
from small_scenarios import GAINS, dryer

from mpc import PID, Gains
from sim import compare, sweep
from sim.parallel import Failure, Workers

SCENARIOS = {noise: dryer(noise=noise) for noise in (0.05, 0.3)}


def controllers(marker, others):
    """The worker that first runs `fatal` on seed 1 dies without a word."""

    def fatal(rig, here=os.getpid()):  # noqa: B008
        if rig.seed == 1 and os.getpid() != here and not marker.exists():
            marker.touch()
            os._exit(1)
        return PID(rig.scenario.problem, Gains(0.3, 8.0), u0=rig.u)

    return {"pid": GAINS, "fatal": fatal} | others


def assert_as_serial(where, marker, **others):
    serial = sweep(SCENARIOS, controllers(marker, others), seeds=3, workers=1)
    spread = sweep(SCENARIOS, controllers(marker, others), seeds=3, workers=where)
    assert marker.exists()
    for noise, expected in serial.items():
        assert spread[noise].failures == [] and list(spread[noise].runs) == ["pid", "fatal", *others]
        for name, runs in expected.runs.items():
            np.testing.assert_array_equal([run.u for run in spread[noise].runs[name]], [run.u for run in runs])


def test_local_processes_lose_a_worker_and_no_result(tmp_path):
    assert_as_serial(2, tmp_path / "died", qp={})


def test_a_dask_cluster_loses_a_worker_and_no_result(tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with LocalCluster(n_workers=2, threads_per_worker=1, scheduler_kwargs={"dashboard": False}, **options) as cluster:
        assert_as_serial(cluster.scheduler_address, tmp_path / "died")


@pytest.fixture
def empty_cluster(tmp_path, monkeypatch):
    monkeypatch.setattr("sim.parallel.POLL_SECONDS", 0.05)
    monkeypatch.setattr("sim.parallel.CONNECT_SECONDS", 1.5)
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "local_directory": tmp_path}
    with LocalCluster(n_workers=0, processes=False, scheduler_kwargs={"dashboard": False}, **options) as cluster:
        yield cluster
        if cluster.scheduler.status.name != "running":  # closing the cluster would call it for half a minute
            cluster.scheduler_comm.timeout = 0.1


def test_a_cluster_with_no_workers_says_so_once_and_runs_the_jobs_when_one_comes(empty_cluster, caplog):
    with caplog.at_level(logging.WARNING), Workers(empty_cluster.scheduler_address) as pool:
        threading.Timer(0.3, empty_cluster.scale, [1]).start()
        assert dict(pool.run({"job": partial(pow, 3, 2)})) == {"job": 9}
    assert caplog.text.count(f"no workers; start one with `dask worker {empty_cluster.scheduler_address}`") == 1


def test_a_lost_scheduler_is_named_during_a_run_and_before_the_next(empty_cluster):
    with Workers(empty_cluster.scheduler_address) as pool:
        threading.Timer(0.3, empty_cluster.sync, [empty_cluster.scheduler.close]).start()
        for _ in range(2):
            with pytest.raises(OSError, match=r"scheduler at tcp://127.0.0.1:\d+ was lost; start it again"):
                dict(pool.run({"job": partial(pow, 3, 2)}))


def test_a_job_that_always_kills_its_worker_fails_alone():
    jobs = {"deadly": partial(os._exit, 1), "raises": partial(int, "x")} | {k: partial(pow, k, 2) for k in range(4)}
    with Workers(2) as pool:
        results = dict(pool.run(jobs))
    assert "died twice" in results.pop("deadly").message and isinstance(results.pop("raises"), Failure)
    assert results == {0: 0, 1: 1, 2: 4, 3: 9}


def test_a_plant_that_cannot_travel_says_what_to_do():
    lock = threading.Lock()
    scenario = dryer(plant=lambda seed: lock and dryer().plant(seed))
    with pytest.raises(ValueError, match=r"cannot be sent to another process.*workers=1"):
        compare(scenario, {"pid": GAINS}, workers=2)


@pytest.mark.parametrize(("workers", "message"), [(0, "at least 1"), ("two", "give a number of processes")])
def test_bad_workers_are_refused(workers, message):
    with pytest.raises(ValueError, match=message):
        Workers(workers)
