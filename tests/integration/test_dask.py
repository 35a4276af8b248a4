import os

import pytest
from dask.distributed import Client, LocalCluster
from scipy import stats

import fbmco as fb


@pytest.fixture(scope="module")
def executor():
    options = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 1, "threads_per_worker": 2}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # or it takes port 8787, which may be in use
    with LocalCluster(processes=False, protocol="tcp", **options) as cluster, Client(cluster) as client:
        yield client.get_executor()


def test_equal_points_are_each_evaluated(executor):
    def noisy(bit):
        return bit + int.from_bytes(os.urandom(6)) / 2**48

    estimate = fb.integrate(noisy, stats.bernoulli(0.5), 200, executor=executor, seed=0)
    assert len(set(estimate.y)) == 200


def test_equal_common_samples_are_each_evaluated(executor, tmp_path):
    def loss(params, bit):
        (tmp_path / os.urandom(8).hex()).touch()
        return (params[0] - bit) ** 2

    options = {"method": "naive", "samples": 8, "executor": executor, "seed": 0}
    result = fb.minimize_expectation(loss, [(0, 1)], stats.bernoulli(0.5), 32, **options)
    assert len(list(tmp_path.iterdir())) == result.nfev == 32


class Unimportable:
    def __call__(self, x):
        return x

    def __reduce__(self):
        return __import__, ("only_on_the_client",)


def test_a_module_that_the_workers_lack_is_named_and_they_live_on(executor):
    with pytest.raises(fb.FbmcoError, match="only_on_the_client"):
        fb.integrate(Unimportable(), stats.norm(), 20, executor=executor)
    assert executor.submit(abs, -1).result() == 1
