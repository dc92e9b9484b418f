"""The branches that an accelerator takes, run on the CPU. ``tools/gpu_plan`` compiles them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from benchmarks.gpu.plan import launches_and_waits
from mmljax._numerics.backend import on_cpu
from mmljax._runtime import device_blocks
from mmljax._runtime.cache_blocks import in_blocks
from mmljax._runtime.padding import padded_length
from mmljax._runtime.threads import run_in_threads
from mmljax._runtime.traced_function import TracedFunction
from mmljax._runtime.working_memory import peak_bytes
from mmljax._studies.sizing import rows_in_memory
from tests.helpers import run_python


@pytest.fixture
def on_a_gpu(monkeypatch):
    """Only for functions that no other test traces, since JAX would keep those traces."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def test_the_main_kinds_of_work_get_the_right_answers():
    assert run_python("import tests.runtime.as_on_a_gpu", devices=8).split() == ["checked"]


def test_a_chosen_cpu_is_a_cpu_in_every_thread(on_a_gpu):
    assert not on_cpu()
    for chosen in ("cpu", jax.devices()[0]):
        with jax.default_device(chosen):
            assert all(run_in_threads(lambda _: on_cpu(), range(100)))


def test_memory_is_what_is_stored_at_once():
    def peak(function):
        return peak_bytes(jax.make_jaxpr(function)(np.ones(100, np.float32)))

    def pairs(x):
        return x[:, None] - x[None]

    def sorted_twice_in_turn(x):
        return jnp.sort(pairs(jnp.sort(pairs(x)).sum(1))).sum(1)

    matrix = 4 * 100 * 100
    assert peak(lambda x: pairs(x).sum(1)) == 4 * 100
    # A sort has its argument and its result.
    assert 2 * matrix <= peak(sorted_twice_in_turn) < 2.1 * matrix
    in_a_loop = peak(lambda x: lax.fori_loop(0, 9, lambda _, x: sorted_twice_in_turn(x), x))
    assert 2 * matrix <= in_a_loop < 2.1 * matrix


@pytest.mark.parametrize("mebibytes", [64, 256])
def test_a_block_fits_the_device_whatever_cost_is_declared(on_a_gpu, monkeypatch, mebibytes):
    def least_gaps(static, time, each, shared):
        blocks.append(len(time))
        return jnp.sort(jnp.abs(time[:, :, None] - time[:, None]))[:, :, 1].min(1)

    monkeypatch.setattr(device_blocks, "memory_of", lambda device: mebibytes * 2**20)
    time, blocks = np.random.default_rng(0).random((2000, 32), np.float32), []
    found = jax.jit(lambda time: in_blocks(least_gaps, None, 1, time, None, None))(time)
    assert_allclose(found, np.diff(np.sort(time)).min(1))
    needed, allowed = blocks[-1] * 2 * 4 * 32 * 32, mebibytes * 2**20 / 32
    assert 0.8 * allowed <= needed <= allowed


def test_a_studys_block_is_cut_evenly_to_fit_the_device(on_a_gpu, monkeypatch):
    monkeypatch.setattr(device_blocks, "memory_of", lambda device: 16 * 10**6)
    # Its one result takes 2.4 MB, and a sixteenth of the device is 1 MB.
    hungry = TracedFunction.of(lambda x: x[:, None] * jnp.ones((1, 1000)), np.ones(600, np.float32))
    assert rows_in_memory(600, hungry, None) == 200


def test_padding_keeps_lengths_few_and_wastes_less_of_dearer_work():
    sizes = np.unique(np.geomspace(1, 2**20, 2000).astype(int))
    for cost, most_lengths in [(1, 24), (1024, 60)]:
        lengths = np.array([padded_length(n, least=32, cost=cost) for n in sizes])
        assert (lengths >= sizes).all() and not (lengths % 32).any()
        assert len(set(lengths)) <= most_lengths
        heavy = (sizes * cost > 2**16) & (sizes > 128)
        assert (lengths[heavy] <= 1.25 * sizes[heavy]).all()


def test_a_plan_counts_loops_and_the_dearer_branch():
    hlo = """HloModule example

%one (x: f64[2]) -> f64[2] {
  ROOT %a = f64[2]{0} fusion(%x), kind=kLoop, calls=%inside
}

%two (x: f64[2]) -> f64[2] {
  %b = (f64[2]{0}, /*index=1*/s32[]) sort(%x), to_apply=%inside
  %c = f64[2]{0} get-tuple-element(%b), index=0
  ROOT %d = f64[2]{0} copy(%c)
}

ENTRY %main (x: f64[2]) -> f64[2] {
  %e = f64[2]{0} while(%x), condition=%one, body=%two, backend_config={"known_trip_count":{"n":"7"}}
  %f = f64[2]{0} while(%e), condition=%one, body=%one
  ROOT %g = f64[2]{0} conditional(%f), branch_computations={%one, %two}
}
"""
    assert launches_and_waits(hlo) == (7 * 3 + 5 * 2 + 2, 5 + 1)
    assert launches_and_waits(hlo, outer_passes=100) == (7 * 3 + 100 * 2 + 2, 100 + 1)
