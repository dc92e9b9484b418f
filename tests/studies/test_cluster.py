import json
import sys
import threading

import distributed
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose

import mmljax as mml
from mmljax._studies import cluster as cluster_module
from mmljax._studies import monte_carlo
from tests.helpers import SMALL, TRUTH, first_time, run_python, values

pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
FACTOR = 1.0


def scaled(time, event):
    return {"t": FACTOR * time[0]}


def local_cluster(folder, workers, **options):
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=folder,
        silence_logs=50,
        **options,
    )


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        local_cluster(tmp_path_factory.mktemp("dask"), 2) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_family_and_a_network_that_are_in_no_module(client):
    class Logistic(mml.Family):
        shape: jax.Array
        scale: jax.Array

        name = "logistic"
        location = property(lambda self: jnp.log(self.scale))
        spread = property(lambda self: 1 / self.shape)
        standard_log_pdf = staticmethod(lambda w: w - 2 * jax.nn.softplus(w))
        standard_log_survival = staticmethod(lambda w: -jax.nn.softplus(w))
        standard_quantile = staticmethod(lambda p: jnp.log(p / (1 - p)))

        @classmethod
        def from_location_spread(cls, location, spread):
            return cls(1 / spread, jnp.exp(location))

    class Network(eqx.Module):
        weights: np.ndarray
        power: int = eqx.field(static=True)

        def __call__(self, time, event):
            return Logistic(1 + (time @ self.weights) ** self.power, time[0])

    study = (Logistic(5.0, 1.0), 3, Network(np.arange(3.0), -1))
    remote = mml.monte_carlo(*study, replicates=100, client=client)
    assert_allclose(values(remote), values(mml.monte_carlo(*study, replicates=100)), rtol=1e-12)


def test_a_workers_random_settings_change_nothing(client):
    def noise(time, event, key):
        return {"x": time[0] + jax.random.normal(key, (3,))[2]}

    def set_all(implementation, partitionable):
        jax.config.update("jax_default_prng_impl", implementation)
        jax.config.update("jax_threefry_partitionable", partitionable)

    client.run(set_all, "rbg", False)
    remote = mml.monte_carlo(TRUTH, 3, noise, replicates=100, client=client)
    assert_allclose(values(remote), values(mml.monte_carlo(TRUTH, 3, noise, replicates=100)))


def test_tasks_are_sized_for_the_workers_backend(client, monkeypatch):
    def pretend(backend):
        jax.default_backend = lambda: backend

    sizes, tasks = [], monte_carlo._tasks
    monkeypatch.setattr(monte_carlo, "_tasks", lambda *x: sizes.extend(x[-1]) or tasks(*x))
    client.run(pretend, "gpu")
    try:
        remote = mml.monte_carlo(TRUTH, 3, first_time, replicates=2**18, client=client)
    finally:
        client.run(pretend, "cpu")
    # An eighth of the study each. A CPU's tasks are whole blocks, which are no power of two.
    assert sizes == [2**15]
    row = remote.rows[0]
    assert abs(row["value"] - np.sqrt(np.pi) / 2) < 4 * row["se"]


def test_a_variable_that_the_workers_cannot_see_is_refused(client, monkeypatch):
    monkeypatch.setattr(sys.modules[__name__], "FACTOR", 2.0)
    with pytest.raises(RuntimeError, match="something else on a worker"):
        mml.monte_carlo(TRUTH, 3, scaled, replicates=10, client=client)


def test_workers_of_another_version_are_refused(client, monkeypatch):
    monkeypatch.setattr(cluster_module, "__version__", "0.0.1")
    with pytest.raises(RuntimeError, match=r"the client 0\.0\.1"):
        mml.monte_carlo(TRUTH, 3, first_time, replicates=10, client=client)


def test_a_study_survives_a_killed_worker(client, tmp_path):
    path, options = tmp_path / "study.json", {"replicates": 100_000, "chunk_size": 1000}
    done_at_kill, finished = [], threading.Event()

    def kill_a_worker():
        while not path.exists() and not finished.wait(0.01):
            pass
        psutil.Process(next(iter(client.cluster.workers.values())).pid).kill()
        done_at_kill.append(json.loads(path.read_text())["cells"][0]["done"])

    killer = threading.Thread(target=kill_a_worker)
    killer.start()
    try:
        address = client.cluster.scheduler_address
        remote = mml.monte_carlo(
            **SMALL, **options, client=address, checkpoint=path, checkpoint_seconds=0
        )
    finally:
        finished.set()
        killer.join()
    closure = mml.monte_carlo(
        TRUTH, 3, lambda time, event: {"one": time[0] / time[0]}, replicates=10, client=client
    )
    assert 0 < done_at_kill[0] < 100_000
    assert_allclose(values(remote), values(mml.monte_carlo(**SMALL, **options)), rtol=1e-10)
    assert closure.rows[0]["value"] == pytest.approx(1)


def test_the_documented_ways_to_name_a_cluster_in_a_clean_process(client):
    code = f"""
import distributed, mmljax as mml
address = {client.cluster.scheduler_address!r}
def mean_on(client):
    first = lambda time, event: dict(t=time[0])
    study = mml.monte_carlo(mml.Weibull(2.0, 1.0), 5, first, replicates=10, client=client)
    print(study.rows[0]["value"])
mean_on(address)
with distributed.Client(address) as client:
    mean_on(client)
"""
    expected = mml.monte_carlo(TRUTH, 5, first_time, replicates=10).rows[0]["value"]
    assert_allclose([*map(float, run_python(code).split())], [expected] * 2, rtol=1e-12)


def test_an_empty_cluster_says_so_and_waits(tmp_path):
    with (
        local_cluster(tmp_path, 0, processes=False, protocol="tcp") as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        submit = client.submit

        def submit_and_grow(*arguments, **options):
            cluster.scale(1)
            return submit(*arguments, **options)

        client.submit = submit_and_grow
        with pytest.warns(RuntimeWarning, match="no workers"):
            study = mml.monte_carlo(TRUTH, 5, first_time, replicates=10, client=client)
    assert study.rows[0]["used"] == 10
