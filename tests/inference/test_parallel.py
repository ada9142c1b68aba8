"""Workers, progress and memory."""

import os
import signal
import subprocess
import sys
import time
import tracemalloc

import joblib
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster
from helpers import FORMULAS, fit, mostly_slow

from pymediate import datasets


@pytest.mark.parametrize("arguments", [{"method": "simulation"}, {"inference": "bca"}])
def test_one_seed_gives_one_answer_for_any_number_of_workers(arguments, binary):
    alone, spread = (fit(binary, n_jobs=n, **arguments) for n in (1, 2))
    pd.testing.assert_frame_equal(alone.draws, spread.draws, rtol=1e-7)
    pd.testing.assert_frame_equal(alone.effects, spread.effects, rtol=1e-7)


@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_joblibs_other_backends(backend, binary):
    with joblib.parallel_config(backend=backend):
        spread = fit(binary, inference="bca", n_jobs=2)
    pd.testing.assert_frame_equal(spread.effects, fit(binary, inference="bca").effects, rtol=1e-7)


@pytest.mark.slow
def test_a_dask_cluster_gets_the_data_once(monkeypatch):
    data = datasets.simulate(3000, mediator="logit", seed=0).data
    scattered, scatter = [], Client.scatter

    def counting(self, payload, *args, **options):
        scattered.append(getattr(payload, "nbytes", 0))
        return scatter(self, payload, *args, **options)

    monkeypatch.setattr(Client, "scatter", counting)
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client, joblib.parallel_config(backend="dask"):
        spread = fit(data, inference="bootstrap", n_jobs=-1)
        tasks = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(tasks.values()) >= 2
    assert sum(size > 50_000 for size in scattered) == 1
    pd.testing.assert_frame_equal(
        spread.effects, fit(data, inference="bootstrap").effects, rtol=1e-7
    )


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c_leaves_no_worker():
    code = f"""
import signal, sys, pymediate as p
signal.signal(signal.SIGINT, signal.default_int_handler)
data = p.datasets.simulate(5000, outcome="logit", seed=0).data
try:
    p.mediate(*{FORMULAS}, data, inference="bootstrap", draws=10**6, n_jobs=2, progress=False)
except KeyboardInterrupt:
    print("stopped", flush=True)
    sys.stdin.read()
"""
    with subprocess.Popen(
        [sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as child:

        def workers():
            alive = [
                p
                for p in psutil.Process(child.pid).children()
                if p.status() != psutil.STATUS_ZOMBIE
            ]
            return [p for p in alive if "LokyProcess" in " ".join(p.cmdline())]

        try:
            for _ in range(600):
                if len(workers()) == 2 and min(p.cpu_times().user for p in workers()) > 2:
                    break
                time.sleep(0.1)
            assert len(workers()) == 2
            child.send_signal(signal.SIGINT)
            assert child.stdout.readline() == "stopped\n"
            assert not workers()
        finally:
            for process in [*workers(), child]:
                process.kill()


def test_the_progress_bar(linear, capsys):
    fit(linear, progress=True)
    assert "Simulation" in capsys.readouterr().err
    fit(linear, progress=False)
    assert not capsys.readouterr().err


@pytest.mark.parametrize("inference", mostly_slow(["quasi_bayes", "bootstrap"], ["quasi_bayes"]))
def test_memory_does_not_grow_with_the_draws(inference):
    data = datasets.simulate(4000, outcome="probit", seed=0).data
    peaks = []
    for draws in (256, 2560):
        tracemalloc.start()
        fit(data, outcome_family="probit", inference=inference, draws=draws)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]
