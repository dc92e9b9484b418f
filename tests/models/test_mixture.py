import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mmljax as mml
from tests.helpers import central_difference


def pair(rng, shape):
    return np.where(
        rng.random(shape) < 0.4, 10 * rng.weibull(3, shape), 100 * rng.weibull(4, shape)
    )


def documented_codelength(point, time, event, end):
    """The formulas of docs/methods/laws.md, for two Weibull components under type I censoring."""

    def log_terms(x, time):
        weights = special.softmax([0, x[4]])
        laws = stats.weibull_min(
            np.exp(-x[1] - np.c_[[0, x[3]]]), scale=np.exp(x[0] + np.c_[[0, x[2]]])
        )
        return np.log(weights @ laws.pdf(time)), np.log(weights @ laws.sf(time))

    nodes, weights = np.polynomial.legendre.leggauss(400)
    ages, n = np.append(end * np.exp(-6 * (1 + nodes)), end), len(time)
    density, alive = log_terms(point, ages)
    scores = np.array(
        [central_difference(lambda x: log_terms(x, ages), point, d) for d in np.eye(5)]
    )
    scores = np.column_stack([scores[:, 0, :-1], scores[:, 1, -1]])
    chances = np.append(6 * weights * ages[:-1] * np.exp(density[:-1]), np.exp(alive[-1]))
    information, failing = n * (scores * chances) @ scores.T, 1 - chances[-1]
    slope, spread = np.sqrt(information[0, 0] / (n * failing)), np.exp(point[1] + point[3] / 2)
    shapes = stats.norm(np.log(0.325 * 75) / 2, np.log(75 / 0.325) / (2 * stats.norm.ppf(0.95)))
    prior = failing**1.65 * slope ** (1 - failing) * shapes.pdf(np.log(slope)) / 100
    prior *= 2 * stats.cauchy.pdf(point[2], scale=3 * spread) * stats.norm.pdf(point[3], scale=0.7)
    prior *= stats.logistic.pdf(point[4])
    information += np.diag([0, 0, (3 * spread) ** -2, 0.7**-2, 0.3])
    rounding = -2.5 * math.log(2 * math.pi) + math.log(5 * math.pi) / 2 - np.euler_gamma
    stated = np.linalg.slogdet(information)[1] / 2 - np.log(prior) + rounding
    return stated + 2 * (1 + 16 / event.sum()) - np.where(event, *log_terms(point, time)).sum()


def test_the_fit_minimises_the_documented_codelength_in_any_unit():
    life = pair(np.random.default_rng(0), 120)
    time, event = np.minimum(life, 95), life < 95
    result = mml.fit_mixture(time, event, max_components=3)
    assert result.n_components == 2
    parts = result.components
    point = result.law.to_unconstrained()
    length = functools.partial(documented_codelength, time=time, event=event, end=95)
    assert_allclose(result.codelength, length(point), rtol=1e-9)
    assert_allclose([central_difference(length, point, d, 1e-4) for d in np.eye(5)], 0, atol=1e-4)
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
    with pytest.warns(UserWarning, match="seem to be rounded"):
        tied = mml.fit_mixture(rounded, np.ones(120), max_components=3)
    result = mml.fit_mixture(outlying, np.ones(120), max_components=3)
    assert np.all(tied.components.shape < 30) and np.all(result.components.shape < 30)
    assert result.n_components == 1
    with pytest.raises(mml.DataError, match="all equal"):
        mml.fit_mixture(np.ones(120), np.ones(120), max_components=3)


def test_the_number_of_components_is_recovered_in_a_batch():
    rng = np.random.default_rng(2)
    time = np.stack([rng.weibull(2, (20, 200)), pair(rng, (20, 200))])
    result = mml.fit_mixture(time, max_components=3)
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
