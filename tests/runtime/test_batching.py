import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import mmljax as mml
from mmljax._fitting.charts import Totals, best_chart
from mmljax._fitting.penalty import message_penalty
from mmljax._fitting.problem import Problem, Settings, plain_objective, source_of
from mmljax._model.priors import PRIORS
from mmljax._numerics.jet import Jet
from mmljax._observations.data import Data
from mmljax._runtime.precision import evaluate
from tests.helpers import (
    FAMILIES,
    SCHEMES,
    censored_sample,
    counting_compilations,
)
from tests.oracles import families as oracle


@pytest.mark.parametrize("prior", ["half_cauchy", "exposure"])
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("family", FAMILIES)
def test_tuned_jets_equal_autodiff_of_the_plain_codelength(family, scheme, prior):
    law, prior = FAMILIES[family], PRIORS[prior]

    def both(data, point, prior):
        sample, settings = data.screen(), Settings(law, "mml")
        totals = Totals.of(sample, sample.log_time)
        chart, _ = best_chart(law, sample, sample.log_time, totals, True)
        view = chart.view(point)
        jet: Jet = view.misfit + message_penalty(
            law, prior, sample, sample.log_time, totals, False, True
        )(view)

        def plain(point):
            location = chart.view(point).offset.value * jnp.exp(-point[1])
            value = plain_objective(
                settings, Problem(sample, prior), source_of(settings, sample), location, -point[1]
            )[0]
            return (value - jnp.sum(sample.failed * jnp.log(sample.time), 0)).sum()

        gradient, bend = jax.linearize(jax.grad(plain), point)
        one, zero = jnp.ones_like(point[0]), jnp.zeros_like(point[0])
        hessian = (*bend((one, zero)), bend((zero, one))[1])
        bends = tuple(x + zero for x in jet.hessian)
        return (jet.value.sum(), jet.gradient, bends), (plain(point), gradient, hessian)

    time, event, declared = censored_sample(scheme, (6, 9))
    point = tuple(np.random.default_rng(0).uniform(-1.5, 1.5, (2, 6)))
    tuned, plain = evaluate(both, Data.of(time, event, None, declared), point, prior)
    for ours, theirs, tolerance in zip(tuned, plain, (1e-11, 1e-8, 1e-6), strict=True):
        assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("family", FAMILIES)
def test_rows_of_a_large_batch_equal_the_rows_alone(family, optimised):
    # Whole blocks of type I data, then mixed ones: both branches of the tuned path.
    parts = [censored_sample(scheme, (4000, 23))[:2] for scheme in ("type1", "multiple")]
    time, event = (
        np.concatenate(columns).reshape(2, 4000, 23) for columns in zip(*parts, strict=True)
    )
    time[0, 17, 3] = -1
    batch = mml.fit(time, event, family=family)
    assert batch.status[0, 17] == mml.Status.NEGATIVE_TIME
    for index in [(0, 0), (0, 16), (0, 18), (0, 3999), (1, 0), (1, 2222), (1, 3999)]:
        alone = mml.fit(time[index], event[index], family=family)
        assert_allclose(
            [
                x[index]
                for x in (*jax.tree.leaves(batch.params), batch.codelength, batch.log_likelihood)
            ],
            [*jax.tree.leaves(alone.params), alone.codelength, alone.log_likelihood],
            rtol=1e-10,
        )
    swapped = mml.fit(time.transpose(1, 0, 2), event.transpose(1, 0, 2), family=family)
    assert_allclose(swapped.codelength.T, batch.codelength, rtol=1e-12)


def test_single_precision_on_the_tuned_path():
    time, event, declared = censored_sample("type1", (3000, 20))
    exact = mml.fit(time, event, censoring=declared)
    single = mml.fit(jnp.asarray(time, np.float32), event, censoring=declared)
    assert single.params.shape.dtype == np.float32
    assert_allclose(single.params.shape, exact.params.shape, rtol=2e-5)


def test_one_long_dataset_with_distinct_censoring_times():
    time, event, _ = censored_sample("multiple", (20_001,))
    x = np.log(time)
    shape = optimize.brentq(
        lambda k: np.average(x, weights=time**k) - 1 / k - x[event].mean(), 1, 3, xtol=1e-14
    )
    result = mml.fit(time, event)
    assert_allclose(result.params.shape, shape, rtol=3e-4)
    expected = oracle.Dataset("weibull", time, event).codelength(*oracle.point_of(result.params))
    assert_allclose(result.codelength, expected, rtol=1e-11)


def test_datasets_of_many_lengths_share_compilations():
    rng = np.random.default_rng(0)
    with counting_compilations() as seen:
        for n in range(3, 1003, 5):
            assert mml.fit(rng.weibull(2, n), method="yang_xie").ok
    assert 1 <= len(seen) <= 4


def test_an_empty_batch():
    assert mml.fit(np.ones((0, 5))).params.shape.shape == (0,)
