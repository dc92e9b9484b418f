import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mmljax as mml
from mmljax._runtime import cache_blocks
from tests.helpers import FAMILIES, SCHEMES, censored_sample, central_difference, quick_jit
from tests.oracles import families as oracle

CASES = [
    *((family, scheme, "mml", "newton") for family in FAMILIES for scheme in SCHEMES),
    ("weibull", "random", "mml", "newton"),
    ("exponential", "type1", "mml", "newton"),
    ("weibull", "multiple", "ml", "lbfgs"),
    ("lognormal", "type1", "ml", "newton"),
    ("weibull", "complete", "mml", "lbfgs"),
]


@pytest.mark.parametrize(("family", "scheme", "method", "solver"), CASES)
def test_first_and_second_derivatives_of_fit(x64, family, scheme, method, solver):
    time, event, declared = censored_sample(scheme, (3, 8), seed=2)
    count, rng = np.ones((3, 8)), np.random.default_rng(0)
    time[1, np.argmin(time[1])] = np.nan
    time[2, np.argmin(time[2])], count[2, np.argmin(time[2])] = np.nan, 0
    weights = rng.normal(size=(3, 8))

    def total(x):
        """x moves the times, the counts, the end of a type I test and the prior."""
        censoring = declared
        moved = jnp.where(
            np.isnan(time),
            np.nan,
            np.nan_to_num(time) * jnp.exp(x[0] * np.sin(np.nan_to_num(time))),
        )
        if scheme == "type1":
            censoring = mml.TypeI(2.8 + x[2])
            moved = jnp.where(event, moved, 2.8 + x[2])
        centre = 1 + x[3]
        result = mml.fit(
            moved,
            event,
            count=count * jnp.exp(x[1] * weights),
            family=family,
            method=method,
            solver=solver,
            censoring=censoring,
            prior="invariant"
            if method == "ml"
            else lambda p: -((p.location - centre) ** 2) - jnp.log(p.spread) ** 2,
        )
        value = result.codelength if method == "mml" else result.log_likelihood
        return jnp.where(
            result.ok, result.params.location + 2 * result.params.spread + value, 0
        ).sum(), result.ok

    def with_slope(x):
        (value, ok), slope = jax.value_and_grad(total, has_aux=True)(x)
        return jnp.concatenate([value[None], slope]), ok

    run = quick_jit(lambda x, direction: jax.jvp(with_slope, (x,), (direction,), has_aux=True))
    x = np.zeros(4)
    for i, direction in enumerate(np.eye(4)):
        reverse, forward, ok = run(x, direction)
        assert list(ok) == [True, False, True]
        expected = central_difference(lambda x, d=direction: run(x, d)[0], x, direction, 1e-4)
        assert_allclose([reverse[1 + i], forward[0]], expected[0], rtol=1e-5, atol=1e-6)
        assert_allclose(forward[1:], expected[1:], rtol=1e-5, atol=1e-5)


def test_derivatives_on_the_batched_path_in_the_time_unit_and_a_known_shape(x64):
    time, event, _ = censored_sample("type1", (1500, 20))

    def total(x):
        result = mml.fit(
            time, event, prior=mml.HalfCauchyPrior(x[0]), shape=x[1], censoring=mml.TypeI(2.8)
        )
        return jnp.where(result.ok, jnp.log(result.params.scale), 0).mean()

    run, x = jax.jit(jax.value_and_grad(total)), np.array([2.0, 1.5])
    assert_allclose(
        run(x)[1], [central_difference(lambda x: run(x)[0], x, d) for d in np.eye(2)], rtol=1e-6
    )


def test_reverse_over_reverse(x64):
    time = censored_sample("complete", (5,))[0]
    gradient = jax.grad(lambda t: mml.fit(t, method="ml").params.shape)
    slope = quick_jit(gradient)
    assert_allclose(
        quick_jit(jax.jacrev(gradient))(time),
        [central_difference(slope, time, d) for d in np.eye(5)],
        rtol=1e-5,
        atol=1e-7,
    )


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-8), (np.float32, 2e-3)])
@pytest.mark.parametrize("family", FAMILIES)
def test_gradients_and_hessians_far_into_the_tails(x64, family, dtype, tolerance):
    def ours(point, time):
        params = FAMILIES[family].from_unconstrained(point)
        return mml.codelength(params, time, [1, 0], censoring=mml.TypeI(time[1]))

    def exact(mu, s, time):
        w = [(mp.log(t) - mu) / mp.exp(s) for t in time]
        if family == "weibull":
            log_likelihood = w[0] - mp.exp(w[0]) - mp.exp(w[1])
        else:
            log_likelihood = -(w[0] ** 2) / 2 + mp.log(mp.ncdf(-w[1]))
        return (
            mp.log1p(mp.exp(2 * s))
            - s
            + oracle.exact_log_determinant(family, w[1]) / 2
            - log_likelihood
        )

    run = quick_jit(
        lambda point, time: (jax.grad(ours)(point, time), jax.hessian(ours)(point, time))
    )
    for scale, spread, u in [
        (1e-12, 1 / 200, -40),
        (1e12, 1 / 200, 40),
        (1e12, 0.5, -40),
        (1e-12, 0.5, 40),
        (1, 1, 0.1),
    ]:
        point = np.log([scale, spread]).astype(dtype)
        time = (scale * np.exp(spread * np.array([u - 3, u]))).astype(dtype)
        with mp.workdps(60):

            def derivative(order, point=point, time=time):
                function = lambda mu, s: exact(mu, s, time.tolist())  # noqa: E731
                return float(mp.diff(function, point.tolist(), order, h=mp.mpf("1e-10")))

            gradient = [derivative(order) for order in ((1, 0), (0, 1))]
            hessian = [[derivative((2 - i - j, i + j)) for j in (0, 1)] for i in (0, 1)]
        # In units of the spread, so that every entry is comparable with the largest.
        unit = np.array([spread, 1])
        for found, expected, units in zip(
            run(point, time), (gradient, hessian), (unit, np.outer(unit, unit)), strict=True
        ):
            assert found.dtype == dtype
            assert_allclose(
                np.asarray(found) * units,
                expected * units,
                rtol=0,
                atol=tolerance * np.abs(expected * units).max(),
            )


def test_parameters_per_observation():
    time, event, _ = censored_sample("multiple")
    scale = np.linspace(1, 4, 12)
    expected = sum(
        oracle.Dataset("weibull", [t], [e]).log_likelihood(np.log(s), -np.log(2))
        for t, e, s in zip(time, event, scale, strict=True)
    )
    assert_allclose(mml.log_likelihood(mml.Weibull(2.0, scale), time, event), expected, rtol=1e-12)
    expected = oracle.Dataset("weibull", time, event).codelength(np.log(3), -np.log(2))
    assert_allclose(
        mml.codelength(mml.Weibull(2.0, np.full(12, 3.0)), time, event), expected, rtol=1e-10
    )
    with pytest.raises(ValueError, match="one per observation"):
        mml.codelength(mml.Weibull(2.0, np.ones(5)), time, event)


def test_a_network_trains_through_the_codelength_despite_a_bad_dataset(x64):
    time, event, declared = censored_sample("type1", (2, 12))
    time[1, 0] = np.nan
    features = np.random.default_rng(0).normal(size=(2, 12, 3))

    @eqx.filter_jit
    @eqx.filter_value_and_grad
    def loss(network):
        params = mml.LogNormal.from_unconstrained(jax.vmap(jax.vmap(network))(features))
        return jnp.nansum(mml.codelength(params, time, event, censoring=declared))

    network = eqx.nn.Linear(3, 2, key=jax.random.key(0))

    def at(weight):
        return loss(eqx.tree_at(lambda x: x.weight, network, weight))[0]

    direction = jnp.ones((2, 3))
    assert_allclose(
        loss(network)[1].weight.sum(), central_difference(at, network.weight, direction), rtol=1e-6
    )


@pytest.mark.parametrize(
    ("family", "method", "scheme"),
    [
        ("weibull", "mml", "complete"),
        ("weibull", "mml", "multiple"),
        ("lognormal", "ml", "multiple"),
        ("lognormal", "mml", "multiple"),
        ("exponential", "mml", "multiple"),
    ],
)
def test_the_quick_rule_for_a_large_batch_is_the_plain_one(
    x64, monkeypatch, family, method, scheme
):
    monkeypatch.setattr(cache_blocks, "CPU_BLOCK_POINTS", 36)
    time, event, _ = censored_sample(scheme, (7, 9))
    time[2, 4] = np.nan

    def total(time, event):
        found = mml.fit(
            time,
            event,
            family=family,
            method=method,
            prior="exposure" if method == "mml" else "invariant",
        )
        parts = found.params.location + 2 * found.params.spread + found.log_likelihood / 3
        return jnp.sum(jnp.where(found.ok, parts + (found.codelength if method == "mml" else 0), 0))

    quick = quick_jit(jax.grad(total))(time, event)
    plain = quick_jit(jax.grad(total))(*jax.tree.map(lambda x: x[:4], (time, event)))
    assert_allclose(quick[:4], plain, rtol=1e-8, atol=1e-10)
    assert not quick[2].any() and quick[4:].all()


@pytest.mark.parametrize("rows", ["censored", "late", "type2"])
def test_a_large_batchs_derivatives_in_a_prior(x64, monkeypatch, rows):
    monkeypatch.setattr(cache_blocks, "CPU_BLOCK_POINTS", 36)
    time, event, scheme = censored_sample("type2" if rows == "type2" else "multiple", (7, 9))
    options = {"entry": time / 3} if rows == "late" else {"censoring": scheme}

    def total(low):
        found = mml.fit(time, event, prior=mml.ExposurePrior((low, 9.0)), **options)
        parts = found.params.location + 2 * found.params.spread + found.log_likelihood / 3
        return jnp.sum(parts + found.codelength)

    slope, low = quick_jit(jax.grad(total)), np.float64(0.6)
    assert_allclose(slope(low), central_difference(quick_jit(total), low, 1.0), rtol=1e-6)
    if rows == "censored":
        bend = quick_jit(jax.hessian(total))(low)
        assert_allclose(bend, central_difference(slope, low, 1.0), rtol=1e-6)
