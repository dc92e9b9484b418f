import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import mmljax as mml
from tests import oracle
from tests.helpers import central_difference


def pair(rng, shape):
    return np.where(
        rng.random(shape) < 0.4, 10 * rng.weibull(3, shape), 100 * rng.weibull(4, shape)
    )


def documented_codelength(point, time, event, end):
    """The formula of docs/mixtures.md, for two Weibull components under type I censoring."""
    weights, mu, sigma = special.softmax([0, point[0]]), point[1:3], np.exp(point[3:])
    x, n = np.log(time), len(time)
    total = 2 * math.log(2) + math.log(n) / 2 - np.log(weights).sum() / 2 - math.log(2)
    log_kappa = math.log(5 / (36 * math.sqrt(3)))
    for w, m, s in zip(weights, mu, sigma, strict=True):
        prior = stats.cauchy.pdf(m, (x.max() + x.min()) / 2, np.ptp(x) / 2) * stats.halfcauchy.pdf(
            s
        )
        log_d = oracle.log_information("weibull", np.array([(math.log(end) - m) / s]), np.zeros(1))[
            1
        ]
        total += (
            np.logaddexp(0, 2 * (math.log(n * w / s**2 / prior) + log_d / 2 + log_kappa)) / 2
            - log_kappa
        )
    laws = stats.weibull_min(1 / sigma[:, None], scale=np.exp(mu)[:, None])
    total -= np.log(weights @ np.where(event, laws.pdf(time), laws.sf(time))).sum()
    return total - 2.5 * math.log(2 * math.pi) + math.log(5 * math.pi) / 2 - np.euler_gamma


def test_the_fit_minimises_the_documented_codelength_in_any_unit():
    life = pair(np.random.default_rng(0), 120)
    time, event = np.minimum(life, 95), life < 95
    result = mml.fit_mixture(time, event, max_components=3)
    assert result.n_components == 2
    parts = result.components
    point = np.array(
        [np.diff(np.log(result.weights))[0], *np.log(parts.scale), *-np.log(parts.shape)]
    )
    best = optimize.minimize(documented_codelength, point + 0.03, (time, event, 95))
    assert_allclose(result.codelength, best.fun, rtol=1e-9)
    assert_allclose(point, best.x, atol=1e-4)
    laws = stats.weibull_min(parts.shape, scale=parts.scale)
    assert_allclose(
        [result.survival(12.0), np.exp(result.log_prob(12.0))],
        [result.weights @ laws.sf(12), result.weights @ laws.pdf(12)],
    )
    other = mml.fit_mixture(time * 1e-9, event, max_components=3)
    assert_allclose(
        [other.components.shape, other.components.scale * 1e9],
        [parts.shape, parts.scale],
        rtol=1e-8,
    )
    assert "component" in repr(result)


def test_components_do_not_collapse_onto_ties_or_outliers():
    rng = np.random.default_rng(1)
    rounded, outlying = np.ceil(4 * rng.weibull(2, 120)), np.append(rng.weibull(2, 119), 1e-6)
    for time in (rounded, outlying):
        result = mml.fit_mixture(time, np.ones(120), max_components=3)
        assert np.all(result.components.shape < 30)
    assert result.n_components == 1
    with pytest.raises(mml.DataError, match="all equal"):
        mml.fit_mixture(np.ones(120), np.ones(120), max_components=3)


def test_the_number_of_components_is_recovered_in_a_batch():
    rng = np.random.default_rng(2)
    time = np.stack([rng.weibull(2, (20, 200)), pair(rng, (20, 200))])
    result = mml.fit_mixture(time)
    assert np.all(np.mean(result.n_components == [[1], [2]], 1) >= 0.9)
    assert_allclose(result.weights.sum(-1), 1)


def test_lognormal_mixtures_by_bic_are_differentiable(x64):
    rng = np.random.default_rng(3)
    low, high = rng.normal(0, 0.3, 30), rng.normal(8, 0.5, 50)

    def means(time):
        result = mml.fit_mixture(
            time, family="lognormal", max_components=2, restarts=2, criterion="bic"
        )
        return jnp.sum(result.components.mu), result.components.mu

    time = np.exp(np.concatenate([low, high]))
    run = jax.jit(jax.value_and_grad(means, has_aux=True))
    (_, mu), gradient = run(time)
    assert_allclose(mu, [low.mean(), high.mean()], atol=1e-9)
    direction = time * rng.normal(size=80)
    assert_allclose(
        gradient @ direction, central_difference(lambda t: run(t)[0][0], time, direction), rtol=1e-5
    )
