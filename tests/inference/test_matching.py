import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.interpolate import CubicSpline

import mmljax as mml
from benchmarks.accuracy.designs import Design
from benchmarks.accuracy.few_failures import one_sided_coverage
from tests.helpers import FAMILIES, censored_sample
from tests.oracles import families as oracle

TIME, EVENT, _ = censored_sample("multiple")


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "columns",
    [
        (TIME, EVENT, None),
        ([1, 2.5, 3, 4], [1, 1, 1, 0], [1, 1, 1, 997]),
        ([1, 4], [1, 0], [1, 30]),
    ],
)
def test_matching_bounds_are_quantiles_of_the_documented_posterior(family, columns):
    data, law = oracle.Dataset(family, *columns), oracle.LAWS[family]
    location, log_spread = oracle.minimise(data.objective("ml"), data.start())[0]
    w, survived = (data.x - location) / np.exp(log_spread), data.count * (1 - data.event)
    cumulative, hazard, a = -law.logsf(w), law.pdf(w) / law.sf(w), oracle.hazard_slope(family, w)
    share = survived @ cumulative / (data.count @ cumulative)
    power = np.average(a * a, weights=survived * hazard) * (survived @ cumulative)
    power /= 2 * (data.count * data.event) @ (a * a)
    # w at the last time, and the log shape: the prior is flat in w / shape.
    u, log_shape = np.meshgrid(np.linspace(-18, 9, 700), np.linspace(-18, 3.5, 500))
    w = u[..., None] + np.exp(log_shape)[..., None] * (data.x - data.x.max())
    log_sf = oracle.log_sf(family, w)
    rows = np.where(data.event, oracle.log_pdf(family, w) + log_shape[..., None], log_sf)
    counted = data.count * (1 if family == "weibull" else 1 - data.event)
    log_prior = power * np.log(-log_sf @ counted) + (share - 1) * log_shape
    weight = special.softmax(rows @ data.count + log_prior)
    rows = [CubicSpline(u[0], row).antiderivative() for row in weight]
    by_shape = CubicSpline(log_shape[:, 0], weight.sum(1)).antiderivative()

    def shorter(time, p):
        limits = law.ppf(p) - np.exp(log_shape[:, 0]) * (np.log(time) - data.x.max())
        longer = sum(row(x) for x, row in zip(np.clip(limits, -18, 9), rows, strict=True))
        return 1 - longer / sum(row(9) for row in rows)

    result = mml.fit(*columns[:2], count=columns[2], family=family, prior="exposure")
    found = [
        by_shape(-np.log(result.interval("spread", 0.8))[::-1]) / by_shape(3.5),
        [shorter(x, 0.1) for x in result.quantile_interval(0.1, 0.8)],
        [shorter(2.0, 1 - x) for x in result.survival_interval(2.0, 0.8)],
    ]
    assert_allclose(found, [[0.1, 0.9]] * 3, atol=1e-5)


def test_auto_is_conditional_where_that_is_exact():
    for scheme in ("complete", "type2"):
        time, event, declared = censored_sample(scheme)
        result = mml.fit(time, event, censoring=declared)
        exact = result.quantile_interval(0.1, method="conditional")
        assert result.quantile_interval(0.1) == exact
        assert_allclose(result.quantile_interval(0.1, method="matching"), exact, rtol=1e-9)
    all_failed = mml.fit(TIME, np.ones(12))
    assert_allclose(all_failed.interval("shape"), mml.fit(TIME).interval("shape"), rtol=1e-9)


def test_each_side_holds_with_six_failures_of_a_thousand():
    design = Design("weibull", 1, "type I", 6, 1000)
    assert_allclose(one_sided_coverage(design, design.draw(1500)), 0.95, atol=0.025, rtol=0)


def test_a_known_shape_follows_the_chi_square_rule():
    # NIST/SEMATECH e-Handbook of Statistical Methods, section 8.4.5.1.
    result = mml.fit([50, 150, 600], [1, 1, 0], family="exponential", censoring=mml.TypeI(600))
    assert np.round(result.interval("mean", 0.9)).tolist() == [127, 2251]
    assert np.round(result.interval("mean", 0.9, method="conditional")).tolist() == [169, 2251]
    for level in (0.9, 0.2):
        lower, upper = (result.interval("mean", level, side=x) for x in ("lower", "upper"))
        expected = 1600 / stats.chi2.ppf([level, 1 - level], [6, 4])
        assert_allclose([lower[0], upper[1]], expected, rtol=1e-6)
    assert_allclose(
        mml.fit(TIME, EVENT, shape=2.0).interval("scale", 0.9, side="lower")[0],
        mml.weibayes(TIME, EVENT, shape=2.0).scale,
        rtol=1e-6,
    )


def test_weibayes():
    hours = np.arange(100, 700, 100)
    assert_allclose(mml.weibayes(hours, [0] * 6, shape=2.0, level=0.9).scale, 628.7, atol=0.05)
    time = np.array([[1e200, 3e200], [1, 3], [1, 3], [1, -3]])
    count, level = np.array([[2, 5], [1e5, 1e6], [1, 4], [1, 1]]), np.array([0.999, 0.9, 0.01, 0.9])
    found = mml.weibayes(time, [1, 0], count, shape=3.0, level=level)
    total = 2 * count @ [1, 27] / stats.chi2.ppf(level, 2 * count[:, 0] + 2)
    assert_allclose(found.scale, total ** (1 / 3) * [1e200, 1, 1, np.nan], rtol=1e-9)
    with pytest.raises(mml.DataError, match=r"Row 1 .*negative"):
        mml.weibayes([1, -3], [0, 0])
    with pytest.raises(ValueError, match="level must be"):
        mml.weibayes([1, 3], [0, 0], level=90)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_large_batch_gets_each_datasets_own_bounds(family):
    # The coarse grid serves the first kinds of question, and the fine one must take over the last.
    time, event, _ = censored_sample("multiple", (64, 20))
    p, some = np.resize([0.3, 0.1, 0.01, 1e-4], 64), [0, 1, 2, 3, 63]
    found = np.transpose(mml.fit(time, event, family=family).quantile_interval(p))
    alone = [mml.fit(time[i], event[i], family=family).quantile_interval(p[i]) for i in some]
    errors = np.log(found[some] / alone) / np.diff(np.log(alone))
    assert_allclose(errors, 0, atol=1e-7 if family == "weibull" else 1e-6)
