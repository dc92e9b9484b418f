import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import mmljax as mml
from tests.helpers import censored_sample, central_difference, quick_jit

TIME = censored_sample("complete")[0]


def profile_shape(time, event, lost=0):
    """The root of eq. 25, or with ``lost`` failures of eqs. 14 and 28."""
    x, d = np.log(time), event.sum()
    return optimize.brentq(
        lambda k: (d - lost) / k + x[event].sum() - d * np.average(x, weights=time**k),
        0.01,
        50,
        xtol=1e-14,
    )


def best_scale(time, event, shape):
    return (np.sum(time**shape) / event.sum()) ** (1 / shape)


@pytest.mark.parametrize("scheme", ["complete", "type1", "multiple"])
def test_yang_xie(scheme):
    time, event, declared = censored_sample(scheme)
    event = np.ones(12, bool) if event is None else event
    shape = profile_shape(time, event, 2 if scheme == "complete" else 1)
    params = mml.fit(time, event, method="yang_xie", censoring=declared).params
    assert_allclose(
        [params.shape, params.scale], [shape, best_scale(time, event, shape)], rtol=1e-10
    )


def test_mml_under_their_prior_is_yang_and_xies_estimate():
    params, event = mml.fit(TIME, prior="yang_xie").params, np.ones(12, bool)
    shape = profile_shape(TIME, event, 2)
    assert_allclose(
        [params.shape, params.scale], [shape, best_scale(TIME, event, shape)], rtol=1e-10
    )


def test_ross_and_menon():
    ml = profile_shape(TIME, np.ones(12, bool))
    assert_allclose(mml.fit(TIME, method="ross").params.shape, ml * 10 / 11.32, rtol=1e-10)
    result, shape = mml.fit(TIME, method="menon"), np.pi / np.sqrt(6) / np.log(TIME).std(ddof=1)
    scale = np.exp(np.log(TIME).mean() + np.euler_gamma / shape)
    expected = [shape, scale, stats.weibull_min.logpdf(TIME, shape, scale=scale).sum()]
    assert_allclose(
        [result.params.shape, result.params.scale, result.log_likelihood], expected, rtol=1e-12
    )


def test_sirvanci_yang():
    time, event, declared = censored_sample("type1")
    p = event.mean()
    g = np.log(-np.log1p(-p)) - integrate.quad(lambda t: np.log(-np.log1p(-t)), 0, p)[0] / p
    shape = g / np.log(2.8 / time[event]).mean()
    for censoring in ("auto", declared):
        assert_allclose(
            mml.fit(time, event, method="sirvanci_yang", censoring=censoring).params.shape,
            shape,
            rtol=1e-9,
        )


def kls_by_definition(shape, scale):
    edges, total = [0, *np.sort(TIME)], 0
    for i in range(len(TIME)):
        g = 1 - i / len(TIME)
        total += integrate.quad(
            lambda t, g=g: g * (np.log(g) + (t / scale) ** shape - 1),
            edges[i],
            edges[i + 1],
            epsabs=1e-13,
        )[0]
    return total + scale * special.gamma(1 + 1 / shape)


def test_kls():
    assert_allclose(
        mml.kls_divergence(mml.Weibull(1.4, 2.5), TIME), kls_by_definition(1.4, 2.5), rtol=1e-9
    )
    options = {"xatol": 1e-9, "fatol": 1e-14}
    best = optimize.minimize(
        lambda x: kls_by_definition(*x), [2, 3], method="Nelder-Mead", options=options
    )
    assert_allclose(jax.tree.leaves(mml.fit(TIME, method="kls").params), best.x, rtol=1e-6)
    assert_allclose(
        mml.fit(TIME, method="kls", family="exponential").params.scale,
        np.sqrt(np.mean(TIME**2) / 2),
    )


@pytest.mark.parametrize(
    ("family", "on", "positions"),
    [("weibull", "x", "median"), ("weibull", "y", "hazen"), ("lognormal", "y", "median")],
)
def test_rank_regression_with_suspensions_and_counts(family, on, positions):
    short, seen, _ = censored_sample("multiple")
    short, count = np.ceil(2 * short), np.arange(12) % 3
    time, event = np.repeat(short, count), np.repeat(seen, count)
    n, rank, x, ranks = len(time), 0, [], []
    for place, i in enumerate(np.lexsort((~event, time))):
        if event[i]:
            rank += (n + 1 - rank) / (n - place + 1)
            x.append(np.log(time[i]))
            ranks.append(rank)
    p = (
        (np.array(ranks) - 0.3) / (n + 0.4)
        if positions == "median"
        else (np.array(ranks) - 0.5) / n
    )
    y = np.log(-np.log1p(-p)) if family == "weibull" else stats.norm.ppf(p)
    line = stats.linregress(y, x) if on == "x" else stats.linregress(x, y)
    expected = (
        [line.intercept, line.slope]
        if on == "x"
        else [-line.intercept / line.slope, 1 / line.slope]
    )
    params = mml.fit(
        short, seen, count=count, family=family, method=mml.RankRegression(on, positions)
    ).params
    assert_allclose([params.location, params.spread], expected, rtol=1e-11)


@pytest.mark.parametrize("start", [None, 0.3])
@pytest.mark.parametrize("solver", ["newton_raphson", "sip"])
def test_wangs_iterations_step_by_step(solver, start):
    for scheme in ("type1", "type2", "multiple"):
        time, event, _ = censored_sample(scheme)
        x = np.log(time) - np.log(time[event]).mean()
        shape, steps, change = start or np.pi / np.sqrt(6) / x[event].std(ddof=1), 0, np.inf
        while abs(change) >= 1e-3:
            s2, s3, s4 = (np.sum(np.exp(shape * x) * x**j) for j in range(3))
            change = (s2 / s3 - shape) / 2 if solver == "sip" else (s2 - shape * s3) / (shape * s4)
            shape, steps = shape + change, steps + 1
        result = mml.fit(time * 1e6, event, method="ml", solver=solver, start=start, tolerance=1e-3)
        assert result.iterations == steps
        assert_allclose(result.params.shape, shape, rtol=1e-10)
    if start is None:
        assert_allclose(
            mml.fit(time, event, method="ml", solver=solver).params.shape,
            profile_shape(time, event),
            rtol=1e-10,
        )


@pytest.mark.parametrize(
    "method", ["yang_xie", "ross", "sirvanci_yang", "menon", "kls", "rank_regression"]
)
def test_every_method_under_jit_vmap_and_grad(x64, method):
    time, event, _ = censored_sample("type1" if method == "sirvanci_yang" else "complete", (3, 12))
    time[1, 0] = np.nan

    def total(time):
        result = jax.vmap(lambda t, e: mml.fit(t, e, method=method))(time, event)
        return jnp.where(
            result.ok, result.params.shape + result.params.scale, 0
        ).sum(), result.status

    run = quick_jit(jax.value_and_grad(total, has_aux=True))
    (_, status), gradient = run(time)
    assert list(status) == [0, mml.Status.NAN_TIME, 0]
    assert np.all(gradient[1] == 0)
    direction = np.nan_to_num(time) ** 2
    assert_allclose(
        np.sum(gradient * direction),
        central_difference(lambda t: run(t)[0][0], time, direction, 1e-6),
        rtol=1e-6,
    )


def test_unbiasing_factors():
    # Makalic and Schmidt's table 1 has ML's mean at 1.169 times the shape for n = 10.
    assert abs(mml.unbiasing_factor(10, "ml") - 1 / 1.169) < 0.003
    # Yari et al. give 0.810 for KLS at shape 10.
    at_ten = mml.unbiasing_factor(10, "kls", shape=10, replicates=50_000)
    assert abs(at_ten - 0.810) < 0.006
    assert abs(mml.unbiasing_factor(10, "kls", shape=1, replicates=50_000) - 0.70) < 0.01
    assert_allclose(
        mml.unbiasing_factor(10, "kls", estimate=10 / at_ten, replicates=50_000), at_ten, rtol=1e-4
    )
    with pytest.raises(ValueError, match="depends on the true shape"):
        mml.unbiasing_factor(10, "kls")


def test_regression_unbiasing_factor():
    x = np.sort(np.log(np.random.default_rng(0).exponential(size=(100_000, 7))))
    y = np.log(-np.log1p(-(np.arange(7) + 0.5) / 7))
    x -= x.mean(1, keepdims=True)
    expected = 1 / np.mean(x @ y / np.sum(x * x, 1))
    assert_allclose(mml.unbiasing_factor(7, mml.RankRegression("y", "hazen")), expected, rtol=0.006)
