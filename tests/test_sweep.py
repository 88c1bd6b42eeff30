import os
from concurrent.futures import ThreadPoolExecutor

import control as ct
import oracle
import pytest
from support import matrices, resonant

import control_passivity as ctp


def sweep():
    good = [ct.ss(*resonant("positive_real", seed=seed), name=f"corner{seed}") for seed in range(3)]
    return [good[0], ct.tf(1, [1, -1]), good[1], "nonsense", good[2]]


def assert_complete(results):
    assert isinstance(results[1], ctp.UnstableSystemError) and isinstance(results[3], TypeError)
    for model, result in zip(sweep()[::2], results[::2], strict=True):
        assert result.system.name == f"{model.name}$passivated"
        assert result.distance == pytest.approx(ctp.nearest_passive(model, 0.01).distance, rel=1e-6)
        assert oracle.is_passive(matrices(result.system), "positive_real")


def test_local_processes():
    assert_complete(ctp.passivate_many(iter(sweep()), 0.01))
    assert ctp.passivate_many([]) == []
    with pytest.raises(ct.ControlArgument, match="delta must be a number"):
        ctp.passivate_many(sweep(), [0.01, 0.02])


def test_the_users_executor_is_left_open():
    with ThreadPoolExecutor(2) as pool:
        assert_complete(ctp.passivate_many(sweep(), 0.01, executor=pool))
        assert pool.submit(int, "3").result() == 3


def test_a_dask_cluster():
    from distributed import Client, LocalCluster

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        assert_complete(ctp.passivate_many(sweep(), 0.01, executor=client.get_executor()))


def die_on_a_large_change(step):
    if step.eps > 1e3:
        os._exit(1)


def test_a_worker_that_dies_loses_only_its_own_model():
    models = sweep()[::2]
    results = ctp.passivate_many(
        [models[0], 1e6 * models[1], models[2]], callback=die_on_a_large_change
    )
    assert [type(result).__name__ for result in results] == [
        "NearestSystem",
        "BrokenProcessPool",
        "NearestSystem",
    ]


def test_options_that_cannot_be_pickled_run_here():
    seen = []
    assert_complete(ctp.passivate_many(sweep(), 0.01, callback=lambda step: seen.append(step)))
    assert seen


def test_the_best_result_of_an_unfinished_run_comes_back():
    for error in ctp.passivate_many(sweep()[::2], 0.01, maxiter=1):
        assert isinstance(error, ctp.ConvergenceError)
        assert oracle.is_passive(matrices(error.best.system), "positive_real")
