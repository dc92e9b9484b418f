import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import mmljax as mml
from benchmarks.accuracy.designs import Design
from benchmarks.accuracy.few_failures import risk_ratios
from tests.helpers import (
    FAMILIES,
    SCHEMES,
    censored_sample,
    central_difference,
    oracle_scheme,
    quick_jit,
)
from tests.oracles import families as oracle


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("family", FAMILIES)
def test_the_fit_minimises_the_documented_codelength_in_any_unit(family, scheme):
    time, event, declared = censored_sample(scheme)
    data = oracle.Dataset(family, time, event, **oracle_scheme(scheme))
    for prior, shapes in (("exposure", (0.325, 75)), (mml.ExposurePrior(shape=(1, 4)), (1, 4))):
        result = mml.fit(time, event, family=family, prior=prior, censoring=declared)
        objective, point = data.objective("exposure", shapes=shapes), oracle.point_of(result.params)
        assert_allclose(oracle.newton_step(objective, point), 0, atol=1e-8)
        plain = mml.codelength(result.params, time, event, prior=prior, censoring=declared)
        assert_allclose([result.codelength, plain], objective(point), rtol=1e-10)
    declared = mml.TypeI(2.8e9) if scheme == "type1" else declared
    other = mml.fit(time * 1e9, event, family=family, prior=prior, censoring=declared)
    assert_allclose(oracle.point_of(other.params), point + np.log([1e9, 1]), rtol=1e-9)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "data",
    [
        {"time": [400.0, 900.0], "event": [1, 0], "count": [1, 1e6]},
        {"time": [400.0, 900.0], "event": [0, 1], "count": [3, 1]},
        {"time": [400.0, 900.0], "event": [1, 0], "count": [1, 0]},
    ],
)
def test_one_failure_has_an_estimate(family, data):
    dataset = oracle.Dataset(family, **data)
    expected = oracle.minimise(dataset.objective("exposure"), np.array([7.0, 0]))[0]
    result = mml.fit(**data, family=family, prior="exposure")
    assert_allclose(oracle.point_of(result.params), expected, atol=2e-6)


def test_no_failures_and_tied_failures_have_none():
    with pytest.raises(mml.DataError, match="weibayes"):
        mml.fit([1.0, 2.0], [0, 0], prior="exposure")
    with pytest.raises(mml.DataError, match="all equal"):
        mml.fit([1.0, 2.0, 2.0], [0, 1, 1], prior="exposure")


def test_a_known_shape():
    time, event, _ = censored_sample("multiple")
    data = oracle.Dataset("weibull", time, event)
    best = optimize.minimize_scalar(
        lambda x: data.codelength(x, -np.log(2.5), "exposure", known_shape=True), (0, 2), tol=1e-10
    )
    result = mml.fit(time, event, shape=2.5, prior="exposure")
    assert_allclose([np.log(result.params.scale), result.codelength], [best.x, best.fun], rtol=1e-7)


@pytest.mark.parametrize("family", FAMILIES)
def test_derivatives_in_the_data_and_the_range(x64, family):
    time, event, _ = censored_sample("multiple", (2, 8), seed=2)
    event[1] = False

    def total(x):
        prior = mml.ExposurePrior(shape=(x[0], x[1]))
        result = mml.fit(time ** x[2], event, family=family, prior=prior)
        return jnp.where(result.ok, result.params.location + result.codelength, 0).sum(), result

    run, x = quick_jit(jax.value_and_grad(total, has_aux=True)), np.array([1.0, 4.0, 1.0])
    expected = [central_difference(lambda x: run(x)[0][0], x, d) for d in np.eye(3)]
    assert_allclose(run(x)[1], expected, rtol=1e-6)
    assert run(np.array([4.0, 1.0, 1.0]))[0][1].status[0] == mml.Status.INVALID_SETTING


@pytest.mark.parametrize(
    ("shape", "words"),
    [(2.0, "known shape"), ((1, 2, 3), "a range"), ((4, 1), "low below"), ((0, 1), "positive")],
)
def test_bad_ranges(shape, words):
    with pytest.raises(ValueError, match=words):
        mml.ExposurePrior(shape=shape)


def test_it_beats_ml_where_the_invariant_prior_is_far_worse():
    assert risk_ratios(Design("weibull", 4, "type I", 6, 1000), 2000).max() < 0.95


def test_a_steep_weibull_is_recognised():
    samples = Design("weibull", 4, "type I", 6, 20).draw(2000)
    assert np.mean(mml.select(**samples.options(), prior="exposure").best == "weibull") > 0.38
