import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import mmljax as mml
from mmljax._numerics import elementary, special
from mmljax._runtime.precision import evaluate

CASES = [
    (mml.Weibull(0.6, 3.0), stats.weibull_min(0.6, scale=3.0)),
    (mml.Weibull(4.0, 2.0), stats.weibull_min(4.0, scale=2.0)),
    (mml.Exponential(2.5), stats.expon(scale=2.5)),
    (mml.LogNormal(0.4, 1.3), stats.lognorm(1.3, scale=np.exp(0.4))),
    (mml.LogLogistic(2.5, 2.0), stats.fisk(2.5, scale=2.0)),
]


@pytest.mark.parametrize(("ours", "theirs"), CASES)
def test_methods_match_scipy(ours, theirs):
    time = np.array([-1, 0, 1e-9, 0.3, 2, 7])
    with np.errstate(divide="ignore"):
        assert_allclose(ours.log_prob(time), theirs.logpdf(time), rtol=1e-12)
        assert_allclose(ours.hazard(time), theirs.pdf(time) / theirs.sf(time), rtol=1e-12)
    assert_allclose(ours.cdf(time), theirs.cdf(time), rtol=1e-12)
    assert_allclose(ours.survival(time), theirs.sf(time), rtol=1e-12)
    p = np.array([0, 1e-12, 0.1, 0.5, 0.999, 1])
    assert_allclose(ours.quantile(p), theirs.ppf(p), rtol=1e-12)
    assert_allclose(ours.mean(), theirs.mean(), rtol=1e-12)
    assert_allclose(ours.to_scipy().cdf(time), theirs.cdf(time), rtol=1e-12)
    assert stats.kstest(ours.sample(3, 5000), theirs.cdf).pvalue > 0.01


@pytest.mark.parametrize("shape", [0.05, 0.5, 1, 3, 200])
def test_weibull_remaining_life(shape):
    w = np.array([-60, -20, -3, 0, 2, 8]) * min(1, 10 * shape)
    ages = 2 * np.exp(w / shape)
    with mp.workdps(40):
        expected = [
            float(2 / mp.mpf(shape) * mp.gammainc(1 / mp.mpf(shape), mp.exp(x)) * mp.exp(mp.exp(x)))
            for x in w
        ]
    assert_allclose(mml.Weibull(shape, 2.0).mean_remaining_life(ages), expected, rtol=1e-9)


@pytest.mark.parametrize("sigma", [0.001, 0.4, 3.0])
def test_lognormal_remaining_life(sigma):
    w = np.array([-8, -1, 0, 2, 30])
    with mp.workdps(40):
        s = mp.mpf(sigma)
        expected = [
            float(mp.exp(s * s / 2) * mp.ncdf(s - x) / mp.ncdf(-x) - mp.exp(s * x))
            for x in w.tolist()
        ]
    life = mml.LogNormal(0.0, sigma)
    assert_allclose(life.mean_remaining_life(np.exp(sigma * w)), expected, rtol=1e-9)
    assert_allclose(life.mean_remaining_life(0), np.exp(sigma**2 / 2))


@pytest.mark.parametrize("end", [None, 0.02, 1.5, 40.0])
@pytest.mark.parametrize(("i", "j"), [(0, 1), (1, 0), (2, 0), (0, 3), (3, 0), (3, 3)])
def test_kl_divergence_matches_quadrature(i, j, end):
    (true, p), (fitted, q) = CASES[i], CASES[j]
    if i == j:
        fitted, q = mml.LogNormal(1.0, 0.7), stats.lognorm(0.7, scale=np.e)

    def integrand(x):
        t = np.exp(x)
        return t * p.pdf(t) * (p.logpdf(t) - q.logpdf(t))

    edges = np.linspace(-70, 14 if end is None else np.log(end), 30)
    expected = sum(
        integrate.quad(integrand, *ends, epsabs=1e-13)[0] for ends in itertools.pairwise(edges)
    )
    if end is not None:
        expected += p.sf(end) * (p.logsf(end) - q.logsf(end))
    found = mml.kl_divergence(true, fitted, "auto" if end is None else mml.TypeI(end))
    assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


def test_gamma_functions_match_mpmath():
    a, log_x = (
        x.ravel() for x in np.meshgrid([1.0, 1.01, 2.5, 30, 400], [-25, -3, 0, 1, 3.3, 6.1])
    )
    expected = [float(mp.log(mp.gammainc(i, 0, mp.exp(j)))) for i, j in zip(a, log_x, strict=True)]
    assert_allclose(evaluate(special.log_lower_gamma, a, log_x), expected, rtol=1e-11, atol=1e-11)
    expected = [float(mp.loggamma(x)) for x in a]
    assert_allclose(evaluate(special.log_factorial, a - 1), expected, rtol=1e-14, atol=2e-14)


@pytest.mark.parametrize(("dtype", "decades"), [(np.float64, 307), (np.float32, 37)])
def test_logarithms_are_accurate_to_rounding(x64, dtype, decades):
    rng = np.random.default_rng(0)
    a, b = (10 ** rng.uniform(-decades, decades, (2, 2000))).astype(dtype)
    b[:1000] = a[:1000] * (1 + 10 ** rng.uniform(-6, 0, 1000))
    small = (rng.choice([-1, 1], 2000) * 10 ** rng.uniform(-20, -0.01, 2000)).astype(dtype)
    with mp.workdps(40):
        ratio = [float(mp.log(mp.mpf(x) / y)) for x, y in zip(a.tolist(), b.tolist(), strict=True)]
    tolerance = 4 * np.finfo(dtype).eps
    assert_allclose(jax.jit(elementary.log_ratio)(a, b), ratio, rtol=tolerance)
    assert_allclose(jax.jit(elementary.log)(a), np.log(a.astype(float)), rtol=tolerance)
    assert_allclose(jax.jit(elementary.log1p)(small), np.log1p(small.astype(float)), rtol=tolerance)
    limits = jax.jit(elementary.log)(np.array([0, -1, np.inf, np.nan], dtype))
    assert_allclose(limits, [-np.inf, np.nan, np.inf, np.nan])


def test_unconstrained_coordinates_round_trip():
    assert_allclose(mml.Weibull(2.0, 5.0).to_unconstrained(), [np.log(5), -np.log(2)])
    assert_allclose(mml.LogNormal.from_unconstrained([1.0, np.log(3)]).sigma, 3)
    assert mml.Weibull.from_unconstrained(jnp.zeros((4, 2))).shape.dtype == np.float32


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mml.Weibull(-1, 2), "shape must be positive"),
        (lambda: mml.LogNormal(0, 0), "sigma must be positive"),
        (lambda: mml.Weibull(1, 2).quantile(10), "p must be 0 to 1"),
        (lambda: mml.TypeI(-3), "censoring time must be positive"),
        (lambda: mml.kl_divergence(*[mml.Weibull(1, 1)] * 2, mml.TypeII()), "TypeI censoring only"),
    ],
)
def test_bad_parameters_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
