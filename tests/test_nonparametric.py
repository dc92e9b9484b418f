import itertools
import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mmljax as mml


@pytest.mark.filterwarnings("ignore:The confidence interval is undefined")
@pytest.mark.parametrize("name", ["genfan", "pbc_group4"])
def test_kaplan_meier_matches_scipy(name):
    time, event = mml.load_dataset(name)
    theirs = stats.ecdf(stats.CensoredData.right_censored(time, event == 0)).sf
    curve = mml.kaplan_meier(time, event)
    grid = np.concatenate([time, time * 0.99, [0, 1e6]])
    assert_allclose(curve.at(grid), theirs.evaluate(grid), atol=1e-14)
    inside = (curve.survival > 0) & (curve.survival < 1)
    for method in ("linear", "log-log"):
        for ours, end in zip(
            curve.band(0.9, method), theirs.confidence_interval(0.9, method=method), strict=True
        ):
            assert_allclose(ours[inside], end.evaluate(curve.time[inside]), atol=1e-12)


def test_kaplan_meier_with_counts_in_a_traced_batch():
    time = jnp.array([[1.0, 2, 2, jnp.nan], [1, 2, -3, 4]])
    curve = jax.jit(lambda t: mml.kaplan_meier(t, [1, 0, 1, 1], count=[2, 5, 3, 0]))(time)
    assert list(curve.status) == [0, mml.Status.NEGATIVE_TIME]
    assert_allclose(curve.at(2.0), [0.8 * 5 / 8, np.nan], rtol=1e-6)


def test_henze_by_enumeration():
    events = np.array(
        [np.isin(np.arange(9), chosen) for chosen in itertools.combinations(range(9), 4)]
    )
    runs = 1 + np.sum(events[:, 1:] != events[:, :-1], 1)
    result = jax.jit(jax.vmap(lambda event: mml.henze_test(np.arange(1.0, 10), event)))(events)
    assert list(result.runs) == list(runs)
    assert_allclose(result.p_value, np.mean(runs[None] <= runs[:, None], 1), rtol=1e-5)


def exact_p_value(runs, k, m):
    def orders(r):
        a, b = r // 2 - 1, (r - 1) // 2
        return math.comb(k - 1, a) * math.comb(m - 1, b) + math.comb(k - 1, b) * math.comb(m - 1, a)

    return float(Fraction(sum(map(orders, range(2, runs + 1))), math.comb(k + m, k)))


def test_henze_at_large_n_and_with_counts():
    event = np.random.default_rng(0).random(3000) < 0.4
    result = mml.henze_test(np.arange(1.0, 3001), event)
    assert_allclose(
        result.p_value,
        exact_p_value(int(result.runs), int(event.sum()), int((~event).sum())),
        rtol=1e-10,
    )
    # The tie at 2 puts the failures first, and the padded row is skipped: F F S F S.
    tied = mml.henze_test(
        [1, 2, 2, 0, 3, 4], [1, 0, 1, 0, 1, 0], count=[100, 150, 100, 0, 100, 150]
    )
    assert tied.runs == 4
    assert_allclose(tied.p_value, exact_p_value(4, 300, 300), rtol=1e-9)
    with pytest.raises(mml.DataError, match="one censored"):
        mml.henze_test([1, 2, 3], [1, 1, 1])


def test_kaplan_meier_takes_a_time_of_zero():
    curve = mml.kaplan_meier([0, 8, 13])
    assert_allclose([curve.time, curve.survival], [[0, 8, 13], [2 / 3, 1 / 3, 0]], atol=0)
    assert_allclose(curve.at([-1, 0]), [1, 2 / 3])
    assert_allclose(mml.kaplan_meier([0, 0, 0], [1, 0, 0]).survival, 2 / 3)
    with pytest.raises(mml.DataError, match=r"Row 2 .*negative"):
        mml.kaplan_meier([0, 8, -1])


@pytest.mark.filterwarnings("ignore:The confidence interval is undefined")
def test_kaplan_meier_quantiles():
    time = np.random.default_rng(0).weibull(2, (3, 10))
    p = np.array([0.1, 0.25, 0.5, 0.9])
    expected = np.quantile(time, p, axis=1, method="averaged_inverted_cdf")
    assert_allclose(mml.kaplan_meier(time).quantile(p[:, None]), expected)
    time, event = mml.load_dataset("pbc_group4")
    theirs = stats.ecdf(stats.CensoredData.right_censored(time, event == 0)).sf
    ends = theirs.confidence_interval(0.9, method="log-log")
    expected = [x.quantiles[np.argmax(x.probabilities < 0.6)] for x in (theirs, *ends)]
    curve = mml.kaplan_meier(time, event)
    assert_allclose([curve.quantile(0.4), *curve.quantile_interval(0.4, 0.9)], expected)
    fans = mml.kaplan_meier(*mml.load_dataset("genfan"))
    assert np.isnan(fans.median())
    assert fans.quantile_interval(0.9) == (11500, np.inf)
