import itertools
import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mmljax as mml
from mmljax._inference.nonparametric import turnbull as iteration
from tests.oracles import turnbull as oracle

INF = np.inf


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


def test_kaplan_meier_with_late_entry_against_its_risk_sets():
    rng = np.random.default_rng(0)
    entry = rng.integers(0, 6, (4, 30)) * 1.0
    time, event = entry + rng.integers(0, 6, entry.shape), rng.random(entry.shape) < 0.5
    count, ages = rng.choice([0, 0.1, 1, 2.7], entry.shape), np.arange(11.0)[:, None, None]
    failing = event & (time == ages)
    watched = ((entry < ages) | (entry == 0) | failing) & (time >= ages)
    failed, at_risk = (np.sum(count * x, -1) for x in (failing, watched))
    survival = np.cumprod(1 - failed / np.maximum(at_risk, 0.01), 0)
    greenwood = np.cumsum(failed / np.maximum(at_risk * (at_risk - failed), 1e-9), 0)
    curve = mml.kaplan_meier(time, event, count=count, entry=entry)
    assert_allclose(curve.at(ages[..., 0]), survival, atol=1e-14)
    errors = np.take_along_axis((survival * np.sqrt(greenwood)).T, curve.time.astype(int), 1)
    assert_allclose(curve.standard_error, errors, atol=1e-14)
    entry[1, count[1].argmax()] = 99
    traced = jax.jit(lambda x: mml.kaplan_meier(time, event, count=count, entry=x))(entry)
    assert list(traced.status) == [0, mml.Status.ENTRY_AFTER_TIME, 0, 0]
    assert_allclose(traced.at(5.0), survival[5] * [1, np.nan, 1, 1], atol=1e-6)


def test_turnbull_is_kaplan_meier_for_exact_times():
    time, event = mml.load_dataset("pbc_group4")
    upper, ages, p = np.where(event, time, INF), np.append(time, time * 0.99), [0.1, 0.5, 0.99]
    theirs = stats.ecdf(stats.CensoredData.right_censored(time, event == 0)).sf
    assert_allclose(mml.turnbull(time, upper=upper).at(ages), theirs.evaluate(ages), atol=1e-13)
    entry = np.resize([0, 0, 0.5], len(time)) * time
    curve, limit = (
        mml.turnbull(time, upper=upper, entry=entry),
        mml.kaplan_meier(time, event, entry=entry),
    )
    assert_allclose(curve.at(ages), limit.at(ages), atol=1e-13)
    assert_allclose(curve.quantile(p), limit.quantile(p))
    assert_allclose(curve.start, curve.time, rtol=0)


def test_turnbull_is_isotonic_regression_for_one_inspection_each():
    rng = np.random.default_rng(0)
    age, count = np.sort(rng.uniform(0, 2, 2000)), 10 ** rng.uniform(0, 4, 2000)
    failed = rng.weibull(2, 2000) < age
    curve = mml.turnbull(np.where(failed, 0, age), upper=np.where(failed, age, INF), count=count)
    expected = optimize.isotonic_regression(failed, weights=count).x
    assert_allclose(1 - curve.at(age), expected, atol=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_turnbull_against_a_direct_maximisation(seed):
    rng, ages = np.random.default_rng(seed), np.arange(1, 17) / 2
    entry = rng.integers(0, 4, 25) * (seed % 2)
    time = entry + rng.integers(0, 3, 25)
    upper = np.maximum(time + rng.choice([0, 1, 2, 3, INF], 25), entry + 1)
    # One unit outlives the rest, so that no hazard is infinite.
    time[0], upper[0], entry[0], count = 8, INF, 0, rng.uniform(0.5, 5, 25)
    lower = np.where(time == upper, time - 0.5, time)

    def misfit(survival):
        def at(age):
            return np.interp(age, [0, *ages, 9], [1, *survival, 0])

        return -count @ np.log(np.maximum((at(lower) - at(upper)) / at(entry), 1e-300))

    best = optimize.minimize(
        lambda hazard: misfit(np.exp(-np.cumsum(hazard))),
        np.full(16, 0.2),
        method="SLSQP",
        bounds=[(1e-12, 5)] * 16,
        tol=1e-13,
    )
    found = misfit(mml.turnbull(time, upper=upper, count=count, entry=entry).at(ages))
    assert best.fun - 1e-6 < found < best.fun + 1e-9


@pytest.mark.parametrize("design", oracle.DESIGNS)
def test_turnbull_reaches_the_maximum_of_many_rows_in_few_steps(design, monkeypatch):
    monkeypatch.setattr(iteration, "_MOST_STEPS", 50 if "counts" in design else 22)
    rows = oracle.sample(design, 10_000)
    assert oracle.steepest_slope(mml.turnbull(**rows), **rows) < 1e-9


def test_turnbull_with_counts_of_very_different_sizes(monkeypatch):
    monkeypatch.setattr(iteration, "_MOST_STEPS", 100)
    for seed in (2, 3, 6):
        rows = oracle.sample("half exact", 200, seed)
        rows["count"] = 10 ** np.random.default_rng(seed).uniform(0, 8, 200)
        assert oracle.steepest_slope(mml.turnbull(**rows), **rows) < 1e-6


def test_turnbulls_curve_may_fall_just_before_an_entry():
    curve = mml.turnbull([0, 6, 6], upper=[5, INF, INF], entry=[0, 2, 0])
    assert_allclose([curve.start, curve.time, curve.survival], [[0, 6], [2, 6], [0.5, 0.5]])


def test_turnbull_in_a_batch_and_on_bad_input():
    time, upper = [[0, 1, 2], [3, 1, 2], [1, 2, 3]], [[1, 2, 3], [2, 2, 3], [INF] * 3]
    batch = mml.turnbull(jnp.array(time, float), upper=upper)
    assert list(batch.status) == [0, mml.Status.UPPER_BELOW_TIME, 0]
    assert batch.survival.dtype == np.float32
    assert_allclose(batch.at(2.0), [1 / 3, np.nan, 1], rtol=1e-6)
    assert_allclose(batch.median(), [2, np.nan, np.nan])
    with pytest.raises(mml.DataError, match=r"Row 0 .*upper bound is below"):
        mml.turnbull(time[1], upper=upper[1])
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(mml.turnbull)(jnp.ones(3))
    intervals = stats.CensoredData(left=[1], interval=[[1, 2]])
    with pytest.raises(mml.DataError, match="Use turnbull"):
        mml.kaplan_meier(intervals)
    assert_allclose(mml.turnbull(intervals).survival, [0.5, 0])


def test_turnbull_says_if_it_stopped_short(monkeypatch):
    monkeypatch.setattr(iteration, "_MOST_STEPS", 1)
    time, upper = [0, 0, 1, 2], [1, 2, 2, INF]
    with pytest.raises(mml.DataError, match="did not reach the maximum"):
        mml.turnbull(time, upper=upper, count=[1, 4, 3, 2])
    batch = mml.turnbull(time, upper=upper, count=[[1, 4, 3, 2], [1, 0, 1, 2]])
    assert list(batch.status) == [mml.Status.NOT_CONVERGED, 0]
    assert_allclose(batch.at(1), [np.nan, 0.75])
