"""NumPy's runs of a program are held to XLA's."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from numpy.testing import assert_allclose

import mmljax as mml
from mmljax._runtime import small_programs, traced_function
from mmljax._runtime.compiler import compile_with
from mmljax._runtime.interpreter import numpy_primitives
from mmljax._runtime.interpreter.listing import list_steps
from mmljax._runtime.interpreter.run import interpreted
from tests.helpers import FAMILIES, censored_sample, counting_compilations, first_time, run_python

ODD = np.array([[0.0, -0.0, 1.5, -2.25], [np.nan, np.inf, -np.inf, 3e9], [0.5, 0.5, 7.0, -1e-3]])
PLACES = np.array([[2, 0, -1, 7], [1, 1, 0, -9]], np.int32)


def elementwise(x, i):
    unary = [lax.abs, lax.sign, lax.floor, lax.ceil, lax.sqrt, lax.rsqrt, lax.square, lax.neg]
    unary += [lax.exp, lax.expm1, lax.log, lax.log1p, lax.logistic, lax.is_finite, lax.asinh]
    unary += [lax.atan, lax.erf, lax.erfc, jnp.round]
    binary = [lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.min, lax.eq, lax.ne]
    binary += [lax.lt, lax.le, lax.gt, lax.ge]
    y = jnp.abs(x[2]) + 0.1
    smooth = [lax.sin, lax.cos, lax.sinh, lax.cosh, lax.tanh, lax.lgamma, lax.digamma]
    return (
        [f(x) for f in unary] + [f(x, x[::-1]) for f in binary] + [f(y) for f in smooth],
        [f(y, y[::-1]) for f in (lax.pow, lax.igamma, lax.igammac)],
        [x**-3, lax.clamp(-1.0, x, 1.0), x.astype(np.int32), x.astype(bool), special.ndtri(y / 8)],
        [lax.div(i, i * 0 + 2), lax.rem(i, i * 0 + 2), i << 2, i >> 1, i & 6, i | 6, ~i],
        [i ^ 6, lax.shift_right_logical(i, i * 0 + 3)],
        [jnp.searchsorted(jnp.sort(x.ravel()), x, side) for side in ("left", "right")],
        lax.bitcast_convert_type(y, np.int64),
        lax.select_n(jnp.abs(i[0]) % 3, *x),
    )


def over_axes(x, i):
    finite = jnp.where(jnp.isfinite(x), x, 2)
    return (
        lax.pad(x, 9.0, [(-1, 2, 1), (2, -3, 2)]),
        [f(x, 0) for f in (jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin)],
        [f(x > 0, 1) for f in (jnp.any, jnp.all)],
        [
            f(finite, 1, r)
            for f in (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin)
            for r in (False, True)
        ],
        lax.sort((x[::-1], x, finite), dimension=1, num_keys=2),
        jnp.einsum("ab,acd,ad->acb", finite, jnp.stack([finite, -finite], 1), finite),
        [*jnp.unstack(x.T), *jnp.split(x, [1], 1), jnp.pad(x, ((1, 0), (0, 2)), constant_values=4)],
        [
            x[::2, 1:],
            jnp.tile(x, (2, 3)),
            jnp.concatenate([x, x]).reshape(2, -1),
            jnp.arange(5000, dtype=i.dtype)[:, None] + i[:1],
        ],
    )


def indexing(x, i):
    def total(x):
        return jnp.take_along_axis(x, i, 0, mode="clip").sum() + x[i[1] % 3, 1:].sum()

    return (
        [x[i], x[:, i], x[i[0], i[1]], jnp.take_along_axis(x, i, 0), x.at[i].get(mode="fill")],
        jax.vmap(lambda row, j: lax.dynamic_slice(row, (j,), (2,)))(x, i[0, 1:]),
        [lax.dynamic_slice(x, i[0, 2:], (2, 2)), lax.dynamic_update_slice(x, x[:1, :2], i[0, :2])],
        [x.at[i[0, :2]].set(1), x.at[i[1]].add(2), x.at[:, i[0]].add(x), jax.grad(total)(x)],
    )


def control_flow(x, i):
    def halvings(start):
        return lax.while_loop(lambda s: s[0] > 1, lambda s: (s[0] / 2, s[1] + 1), (start, 0))

    return (
        halvings(x[1, 3]),
        jax.vmap(halvings)(x[2]),
        lax.scan(lambda total, row: (total / 2 + row * x[2], total), x[0], x[::2], reverse=True),
        [jnp.diag(x), lax.platform_dependent(x, cuda=jnp.sin, cpu=jnp.negative, default=jnp.cos)],
        [lax.switch(j, [jnp.sin, jnp.cos, jnp.negative], x[2]) for j in i[0]],
    )


@pytest.mark.parametrize("function", [elementwise, over_axes, indexing, control_flow])
def test_each_primitive_agrees_with_xla(x64, function):
    with np.errstate(all="ignore"):
        ours = interpreted(list_steps(jax.make_jaxpr(function)(ODD, PLACES)))(ODD, PLACES)
    theirs = jax.tree.leaves(compile_with(function, quick=True)(ODD, PLACES))
    for place, (found, expected) in enumerate(zip(ours, theirs, strict=True)):
        assert_allclose(found, np.asarray(expected), rtol=1e-13, strict=True, err_msg=str(place))


@pytest.fixture
def compile_at_once(monkeypatch):
    def switch():
        monkeypatch.setattr(small_programs, "MOST_RUNS", 0)
        fresh = functools.cache(small_programs._program.__wrapped__)
        monkeypatch.setattr(small_programs, "_program", fresh)

    return switch


@pytest.mark.parametrize("family", FAMILIES)
def test_a_first_answer_needs_no_compiling_and_equals_the_compiled_one(family, compile_at_once):
    def answers(seed):
        result = mml.fit(
            *censored_sample("multiple", seed=seed)[:2], family=family, prior="exposure"
        )
        # The lognormal's intervals use no further primitive, and take long to compile.
        ends = (
            [result.quantile_interval(0.1), result.interval("spread")]
            if family == "weibull"
            else []
        )
        return [result.codelength, result.params.quantile(0.1), *np.ravel(ends)]

    small_programs._program.cache_clear()
    with counting_compilations() as seen:
        found = [answers(seed) for seed in range(2)]
    assert seen == []
    compile_at_once()
    with counting_compilations() as seen:
        assert_allclose([answers(seed) for seed in range(2)], found, rtol=1e-10)
    assert seen


def test_so_does_a_first_test_of_fit(compile_at_once):
    result = mml.fit(*censored_sample("multiple")[:2], prior="exposure")
    with counting_compilations() as seen:
        found = result.goodness_of_fit(replicates=19, seed=3)
    assert seen == []
    compile_at_once()
    expected = result.goodness_of_fit(replicates=19, seed=3)
    assert_allclose([found.statistic, found.p_value], [expected.statistic, expected.p_value], 1e-9)


def test_so_does_a_first_forecast(compile_at_once):
    result = mml.fit(*censored_sample("multiple")[:2], prior="exposure")
    with counting_compilations() as seen:
        found = result.forecast([0.5, 2.0], ages=1.0, count=500)
    assert seen == []
    compile_at_once()
    assert_allclose(found.to_frame(), result.forecast([0.5, 2.0], ages=1.0, count=500).to_frame())


def test_what_numpy_cannot_run_is_compiled(monkeypatch):
    def function(x):
        return jnp.exp(x) + 1

    monkeypatch.setitem(numpy_primitives.RULES, "exp", lambda unheard_of: np.log)
    found = small_programs.run_small(function, (), (np.float32(0),), jax.jit(function))
    assert isinstance(found, jax.Array) and found == 2


def broken(*_, **__):
    raise AttributeError("JAX has changed")


@pytest.mark.parametrize("stage", ["listing", "building", "running"])
def test_any_failure_of_the_numpy_runner_ends_in_a_compiled_run(monkeypatch, stage):
    def function(x):
        return jnp.exp(x) + 1

    name = "list_steps" if stage == "listing" else "interpreted"
    monkeypatch.setattr(small_programs, name, (lambda _: broken) if stage == "running" else broken)
    for _ in range(2):
        found = small_programs.run_small(function, (), (np.float32(0),), jax.jit(function))
        assert isinstance(found, jax.Array) and found == 2


@pytest.mark.parametrize("name", ["opened", "_content", "_Structure.run"])
def test_a_users_function_whose_trace_is_unreadable_is_compiled_afresh(monkeypatch, name):
    def length(rate):
        return mml.codelength(mml.Exponential(2.0), [1.0], prior=lambda p: -rate * p.scale)

    traced_function._rehearse.cache_clear()
    monkeypatch.setattr(f"{traced_function.__name__}.{name}", broken)
    assert_allclose(length(3.0) - length(1.0), 4)
    if name == "opened":
        assert_allclose(jax.jit(jax.grad(length))(1.0), 2, rtol=1e-6)
        study = mml.monte_carlo(mml.Exponential(2.0), 3, first_time, replicates=2000)
        assert_allclose(study.rows[0]["value"], 2, rtol=0.1)


def test_a_users_error_is_raised_once():
    def function(x):
        raise ValueError("mine")

    for attempt in (
        lambda: small_programs.run_small(function, (), (np.float32(0),), jax.jit(function)),
        lambda: mml.fit([1.0, 2.0], prior=function),
    ):
        with pytest.raises(ValueError, match="mine") as caught:
            attempt()
        assert caught.value.__context__ is None


def test_a_process_stores_nothing_and_a_thread_that_outlives_it_still_works(tmp_path):
    code = f"""
import os, threading
os.environ.update(HOME={str(tmp_path)!r}, XDG_CACHE_HOME={str(tmp_path)!r})
import numpy as np, mmljax as mml
time = np.random.default_rng(0).weibull(2.0, (20_000, 20))
print(mml.Weibull(1.0, 1.0).cdf(0.0))

def work():
    threading.main_thread().join()
    print(mml.fit(time, method="menon").ok.sum())
    study = mml.monte_carlo(mml.Exponential(2.0), 3, lambda t, e: {{"y": t[0]}}, replicates=20_000)
    print(round(study.rows[0]["value"]))

threading.Thread(target=work).start()
"""
    assert run_python(code).split() == ["0.0", "20000", "2"]
    assert not list(tmp_path.iterdir())
