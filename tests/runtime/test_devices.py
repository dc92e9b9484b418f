import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import mmljax as mml
from mmljax._runtime import all_cores
from mmljax._studies import kernel, sizing
from tests.helpers import ROOT, TRUTH, run_python, values


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_the_fit_lowers_for_accelerators(backend):
    # With "gpu", the branches that an accelerator's own process would trace.
    code = f"""
import re, jax, numpy as np, mmljax as mml
jax.default_backend = lambda: {backend!r}
fit = jax.jit(lambda time, event: mml.fit(time, event).params.shape)
draw = jax.jit(lambda shape: mml.simulate(0, mml.Weibull(shape, 1.0), 9)[0])
for dtype in (np.float32, np.float64):
    with jax.enable_x64(dtype == np.float64):
        shapes = [jax.ShapeDtypeStruct((5000, 20), x) for x in (dtype, bool)]
        exported = jax.export.export(fit, platforms=["cuda", "tpu"])(*shapes)
        text = exported.mlir_module() + draw.lower(dtype(1)).as_text()
    assert "callback" not in text
    assert {backend!r} == "cpu" or not re.search(r"bitcast_convert.*[fi]64>", text)
with jax.enable_x64(True):
    uniforms = jax.random.uniform(jax.random.fold_in(jax.random.key(0), 0), (9,))
    np.testing.assert_allclose(draw(1.0), -np.log1p(-np.asarray(uniforms)), rtol=1e-12)
print(*exported.platforms, mml.fit(*mml.load_dataset("genfan")).params.shape)
"""
    *platforms, shape = run_python(code).split()
    assert platforms == ["cuda", "tpu"]
    assert_allclose(float(shape), 0.97964321, rtol=2e-6)


def test_several_devices_give_equal_results():
    code = """
import jax, numpy as np, mmljax as mml
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from scipy.optimize import brentq
assert not jax.config.jax_enable_x64
time = np.random.default_rng(0).weibull(2, (12000, 10))
shape = lambda time: mml.fit(time, method="ml").params.shape
expected = shape(time)
x = np.log(time[-1])
root = brentq(lambda k: np.average(x, weights=np.exp(k * x)) - 1 / k - x.mean(), 0.1, 20)
assert abs(expected[-1] - root) < 1e-10
jax.config.update("jax_enable_x64", True)
for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((4,), ("datasets",), axis_types=(kind,))
    sharded = jax.device_put(time, NamedSharding(mesh, PartitionSpec("datasets")))
    assert len(shape(sharded).sharding.device_set) == 4
    spec = PartitionSpec("datasets")
    by_hand = jax.shard_map(shape, mesh=mesh, in_specs=spec, out_specs=spec)
    with jax.set_mesh(mesh):
        for found in (shape(sharded), jax.jit(shape)(sharded), jax.jit(by_hand)(sharded)):
            np.testing.assert_allclose(found, expected, rtol=1e-11)
print(mml.monte_carlo(mml.Weibull(2.0, 1.0), 10, "ml", replicates=6000).rows[0]["value"])
"""
    on_four = float(run_python(code, devices=4))
    on_one = mml.monte_carlo(mml.Weibull(2.0, 1.0), 10, "ml", replicates=6000).rows[0]["value"]
    assert_allclose(on_four, on_one, rtol=1e-11)


def test_use_all_cores_spreads_a_batch_inside_jit():
    code = """
import jax, numpy as np, mmljax as mml
from mmljax._runtime import all_cores
all_cores.cores = lambda: 3
mml.use_all_cores()
jax.config.update("jax_enable_x64", True)
time = np.random.default_rng(0).weibull(2, (2, 3001, 10))
shape = lambda time: mml.fit(time, method="ml").params.shape
assert "num_partitions = 3" in jax.jit(shape).lower(time).as_text()
np.testing.assert_allclose(jax.jit(shape)(time), shape(time), rtol=1e-10)
slopes = jax.jit(jax.grad(lambda time: shape(time).sum()))(time)[-1, -1]
alone = jax.grad(shape)(time[-1, -1])
np.testing.assert_allclose(slopes, alone, rtol=1e-8)
print(jax.local_device_count())
"""
    assert run_python(code).split() == ["3"]


def test_use_all_cores_says_when_it_is_too_late(monkeypatch):
    monkeypatch.setattr(all_cores, "cores", lambda: 3)
    jax.devices()
    with pytest.raises(RuntimeError, match="straight after the imports"):
        mml.use_all_cores()


def test_meshes_and_chosen_devices():
    code = """
import jax, jax.numpy as jnp, numpy as np, mmljax as mml
from numpy.testing import assert_allclose
time = np.random.default_rng(0).weibull(2, (2000, 10))
shape = lambda time: mml.fit(time, method="menon").params.shape
expected = np.pi / 6**0.5 / np.log(time).std(1, ddof=1)
study = lambda: mml.monte_carlo(mml.Weibull(2.0, 1.0), 5, lambda time, event: dict(t=time[0]))
second, used, put = jax.devices()[1], set(), jax.device_put
jax.device_put = lambda x, device: (used.add(device), put(x, device))[1]
with jax.default_device(second):
    assert_allclose(shape(time), expected)
    mean = study().rows[0]["value"]
assert used == {second}
jax.device_put = put
for rows in (time[0], time[:4]):
    assert shape(put(rows.astype("f4"), second)).devices() == {second}
jax.set_mesh(jax.make_mesh((2,), ("datasets",)))
assert_allclose(shape(time), expected)
assert_allclose(shape(jnp.asarray(time[:4])), expected[:4], rtol=1e-5)
assert_allclose(study().rows[0]["value"], mean)
ml = lambda time: mml.fit(time, method="ml").params.shape
found = jax.jit(jax.vmap(ml))(put(time[:4].astype("f4"), jax.P("datasets")))
assert_allclose(found, ml(time[:4]), rtol=1e-5)
print(found.sharding.num_devices)
"""
    assert run_python(code, devices=2).strip() == "2"


def test_arrays_sharded_over_two_hosts_stay_there():
    code = """
import sys, jax, numpy as np
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1])
import mmljax as mml
sharding = jax.NamedSharding(jax.make_mesh((2,), ("datasets",)), jax.P("datasets"))
spread = lambda x: jax.make_array_from_callback(x.shape, sharding, lambda index: x[index])
time = np.random.default_rng(0).weibull(2, (4, 6)).astype("f4")
event, shape = np.tile(np.arange(6) < 4, (4, 1)), np.arange(1, 5, dtype="f4")
expected = ((time ** shape[:, None]).sum(1) / 4) ** (1 / shape)
for given in ((spread(time), event, spread(shape)), (time, spread(event), shape)):
    scale = mml.fit(*given[:2], shape=given[2], method="ml").params.scale
    (own,) = scale.addressable_shards
    assert own.data.shape == (2,)
    np.testing.assert_allclose(own.data, expected[own.index], rtol=1e-5)
"""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = [sys.executable, "-c", code, address]
    hosts = [subprocess.Popen([*command, i], cwd=ROOT, stderr=subprocess.PIPE) for i in "01"]
    try:
        errors = [host.communicate(timeout=300)[1].decode() for host in hosts]
    finally:
        for host in hosts:
            host.kill()
    assert [host.returncode for host in hosts] == [0, 0], errors


@pytest.mark.parametrize("devices", [1, 8])
def test_an_accelerators_study_is_cut_by_the_work(monkeypatch, devices):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    size = sizing.task_size(20, 500_000, devices)
    assert 500_000 / size >= max(8, 4 * devices)
    assert sizing.rows_for_task(20, size) == size >= 8192
    assert sizing.rows_for_task(20, sizing.task_size(20, 10**10, devices)) == 524_288
    assert devices <= 500_000 / sizing.task_size(20, 500_000, devices, cost=64) < 2 * devices


def test_a_study_of_a_dear_law_gets_whole_blocks_in_short_tasks():
    size = sizing.task_size(20, 10**6, 1, cost=64)
    assert sizing.rows_for_task(20, size, cost=64) >= 512 and size <= 2048
    assert sizing.rows_for_task(20, sizing.task_size(20, 100, 1, cost=64), cost=64) <= 100 / 8


def test_a_hungry_function_gets_smaller_blocks(monkeypatch):
    def pairs(time, event):
        return {"gap": jnp.abs(time[:, None] - time[None]).mean()}

    def program(shape, *inputs):
        rows.append(shape.rows)
        return compiled(shape, *inputs)

    rows, compiled, expected = (
        [],
        kernel._program(),
        mml.monte_carlo(TRUTH, 30, pairs, replicates=99),
    )
    monkeypatch.setattr(kernel, "_program", lambda: program)
    monkeypatch.setattr(sizing, "_ARRAY_BYTES", 8 * 30 * 30 * 20)
    assert_allclose(values(mml.monte_carlo(TRUTH, 30, pairs, replicates=99)), values(expected))
    assert set(rows) == {16}
