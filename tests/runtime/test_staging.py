"""The rewrites that only make a program quicker are held to what they replace."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import mmljax as mml
from mmljax._runtime import short_axes
from mmljax._runtime.chunks import ChunkLayout, aligned_zeros, in_first_blocks
from mmljax._runtime.staging import staged

ODD = [0.0, -0.0, np.nan, -np.nan, np.inf, -np.inf, 1.5, -1.5, 1e-30, 2.0]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rows", [2, 7, 20])
def test_a_short_sort_is_numpys_stable_one(x64, dtype, rows):
    rng = np.random.default_rng(rows)
    first, second = rng.choice(ODD, (rows, 50)).astype(dtype), rng.random((rows, 50)) < 0.5
    index = np.broadcast_to(np.arange(rows, dtype=np.int32)[:, None], first.shape)
    found = jax.jit(lambda *x: short_axes.sorted_rows(*x, num_keys=2))(first, second, index)
    assert_array_equal(found[2], np.lexsort((second, first), 0))


def test_a_staged_function_keeps_its_values_through_loops_and_branches(x64):
    def function(x, limit):
        shared = jnp.exp(x) * jnp.sin(x) / (1 + x * x)
        ordered = lax.sort(shared, 0)
        grown = lax.while_loop(lambda y: y.max() < limit, lambda y: 2 * y + shared**2, ordered)
        chosen = lax.cond(limit > 0, lambda: lax.cumsum(grown, 0, reverse=True), lambda: grown)
        running = lax.scan(lambda total, row: (total / 2 + row,) * 2, x[0], shared)[1]
        return {"sum": jnp.sum(chosen * shared, 0), "rows": [lax.cumsum(running, 0), x]}

    x = np.random.default_rng(0).normal(size=(12, 200))
    program = jax.make_jaxpr(staged(function))(x, 50.0)
    assert "optimization_barrier" in str(program) and " sort[" not in str(program)
    found, expected = (jax.tree.leaves(jax.jit(f)(x, 50.0)) for f in (staged(function), function))
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-11, atol=1e-12)


def row_sums(_, data, each, shared):
    return jnp.sum(data, -1)


@pytest.mark.parametrize("offset", range(3))
@pytest.mark.parametrize("order", ["C", "F"])
def test_chunks_give_each_dataset_once_wherever_the_array_starts(offset, order):
    time = aligned_zeros((67 * 5 + offset,), np.dtype(np.float32))[offset:].reshape(67, 5)
    time[:] = np.arange(time.size).reshape(time.shape)
    time = np.asarray(time, order=order)
    layout = ChunkLayout(jax.tree.structure((time, None)), (((4, 5), time.dtype),), 3)
    program, found, in_place = jax.jit(in_first_blocks, static_argnums=(0, 1, 2)), [], []
    for start in range(0, 67, 12):
        stop = min(start + 12, 67)
        buffers, skips = layout.buffers([time], (67,), start, stop)
        used = np.int32(-(-(stop - start) // 4))
        sums = program(row_sums, None, layout, buffers, skips, None, used)
        found.extend(np.ravel(sums)[: stop - start])
        in_place.append(np.shares_memory(buffers[0], time))
        assert buffers[0].ctypes.data % 64 == 0
    assert_array_equal(found, time.sum(1))
    assert any(in_place) == (order == "C") and not in_place[-1]


def test_an_implicit_root_is_staged(x64):
    law = mml.Competing([mml.Weibull(2.0, 1.0)] * 2)
    chances = jnp.linspace(0.1, 0.9, 32)
    found = jax.jit(staged(law.quantile))(chances)
    assert_allclose(found, np.sqrt(-np.log1p(-chances) / 2))
