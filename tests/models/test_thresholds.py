import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import mmljax as mml
from tests.helpers import MODELS, central_difference, quick_jit, rows_of

CASES = {name: x for name, x in MODELS.items() if x["has_threshold_maximum"] is not None}


def columns(name):
    rows = rows_of(CASES[name])
    return {"time": np.array(rows["time"]), "event": rows["upper"] < np.inf, "count": rows["count"]}


@pytest.mark.parametrize("name", CASES)
def test_ml_gives_the_reference_maximum_or_says_that_there_is_none(name):
    if not CASES[name]["has_threshold_maximum"]:
        with pytest.raises(mml.DataError, match="no local maximum"):
            mml.fit_threshold(**columns(name), method="ml")
        return
    result = mml.fit(**columns(name), family="weibull_threshold", method="ml")
    found = [*result.params.to_dict().values(), result.log_likelihood]
    assert_allclose(found, list(CASES[name]["fits"]["weibull3"].values()), rtol=1e-8)
    assert_allclose(result.codelength, mml.fit_threshold(**columns(name)).codelength, rtol=1e-12)


@pytest.mark.parametrize("name", CASES)
def test_mml_stays_clear_of_the_first_failure_in_any_unit(name):
    data = columns(name)
    result, first = mml.fit_threshold(**data), data["time"][data["event"]].min()
    assert 0 < result.threshold < 0.98 * first
    assert result.warranted == (name == "alloy_t7987")
    other = mml.fit_threshold(**data | {"time": 1e6 * data["time"]})
    assert_allclose(
        [other.threshold / 1e6, other.params.shape],
        [result.threshold, result.params.shape],
        rtol=1e-7,
    )


def test_the_message_integrates_the_shifted_fits():
    data = columns("ball_bearings")
    thresholds = 17.88 - np.geomspace(17.88, 1e-6, 401)
    lengths = mml.fit(data["time"] - thresholds[:, None], prior="exposure").codelength
    gaps = -np.log(17.88 - thresholds)
    reached = integrate.cumulative_simpson(np.exp(120 - lengths - gaps) / 17.88, x=gaps, initial=0)
    expected = 120 - np.log(0.15 * reached[-1]) + (1 + np.log(np.pi / 6)) / 2
    result = mml.fit_threshold(**data)
    assert_allclose(result.codelength, expected, atol=1e-4, rtol=0)
    assert_allclose(result.threshold, np.interp(0.5, reached / reached[-1], thresholds), rtol=1e-3)
    shifted = mml.fit(data["time"] - result.threshold, prior="exposure")
    assert_allclose(result.quantile(0.1), result.threshold + shifted.params.quantile(0.1))


def test_bounds_allow_for_the_threshold():
    result = mml.fit_threshold(**columns("alloy_t7987"))
    (lower, _), (upper, _) = result.quantile_interval([0.001, 0.1])
    data = columns("alloy_t7987") | {"time": columns("alloy_t7987")["time"] - result.threshold}
    as_if_known = result.threshold + np.array(mml.fit(**data).quantile_interval(0.001))
    assert lower < as_if_known[0] - 3 and as_if_known[1] < upper
    # Under any law, the first of 72 failures (here 94) precedes B0.1 in 7% of samples.
    assert 94 < upper < 96


def test_refusals_give_the_reason():
    with pytest.raises(mml.DataError, match="three different times"):
        mml.fit_threshold([1.0, 1.0, 2.0, 5.0], [1, 1, 1, 0], count=[1, 1, 1, 1])
    with pytest.raises(ValueError, match="free spread"):
        mml.fit_threshold([1.0, 2.0, 3.0], family="exponential")
    law, time = mml.Threshold(mml.Weibull(2.0, 3.0), 1.0), [2.0, 3.0, 5.0]
    with pytest.raises(ValueError, match="integrated out"):
        mml.codelength(law, time)
    with pytest.raises(ValueError, match="Use observed_information"):
        mml.fisher_information(law, time)
    with pytest.raises(ValueError, match="prior of its own"):
        mml.fit(time, family=law.name, prior=lambda law: -law.threshold)
    with pytest.raises(mml.DataError, match="no maximum"):
        mml.fit(**columns("genfan"), family=law.name).standard_errors()


@pytest.mark.parametrize(
    ("family", "known"),
    [
        (mml.Weibull(0.7, 3.0), stats.weibull_min(0.7, 2, 3)),
        (mml.LogNormal(0.0, 0.5), stats.lognorm(0.5, 2)),
    ],
)
def test_the_law_on_both_sides_of_its_threshold(family, known):
    law, time = mml.Threshold(family, 2.0), np.array([0.5, 1.9, 2.1, 7.0])
    assert_allclose(law.log_prob(time), known.logpdf(time))
    assert_allclose(law.hazard(time), known.pdf(time) / known.sf(time))
    assert_allclose(law.to_scipy().cdf(time), known.cdf(time))
    assert_allclose(law.quantile([0, 0.3, 1]), known.ppf([0, 0.3, 1]))
    left = [known.expect(lb=max(x, 2), conditional=True) - x for x in (1, 3)]
    assert_allclose([law.mean(), *law.mean_remaining_life([1, 3])], [known.mean(), *left], 1e-7)
    rows = {"time": [1.0, 1.5, 3.0, 4.0], "upper": [np.inf, 2.5, 3.0, 5.0], "entry": [0, 1, 1, 3]}
    chance = known.cdf(2.5) * known.pdf(3) * (known.sf(4) - known.sf(5)) / known.sf(3)
    assert_allclose(mml.log_likelihood(law, **rows), np.log(chance))
    for early in (1.0, 1.9):
        assert mml.log_likelihood(law, **rows | {"upper": [early, 2.5, 3.0, 5.0]}) == -np.inf


def misfit_by_scipy(point, time, upper, entry, count):
    law, exact = stats.weibull_min(point[0], point[2], point[1]), time == upper
    with np.errstate(all="ignore"):
        rows = np.where(exact, law.pdf(time), np.where(time > 0, law.sf(time), 1) - law.sf(upper))
        value = -np.sum(count * np.log(rows / np.where(entry > 0, law.sf(entry), 1)))
    return value if np.isfinite(value) else 1e9


def lowest(function, start):
    options = {"xatol": 1e-8, "fatol": 1e-11}
    return optimize.minimize(function, start, method="Nelder-Mead", options=options)


def test_intervals_and_late_entry():
    rng = np.random.default_rng(3)
    life, entry = 5 + 4 * rng.weibull(2.2, 60), rng.integers(0, 8, 60).astype(float)
    life, entry = life[life > entry], entry[life > entry]
    time, upper = np.floor(life), np.ceil(life)
    time[:3], upper[:3] = np.maximum(entry[:3], 3), upper[:3] + 1
    data = {"time": time, "upper": upper, "entry": entry, "count": np.ones_like(time)}
    best = lowest(lambda x: misfit_by_scipy(x, **data), [2.2, 4, 5])
    result = mml.fit(**data, family="weibull_threshold", method="ml")
    assert_allclose(jax.tree.leaves(result.params), best.x, rtol=1e-5)
    assert_allclose(result.log_likelihood, -best.fun, rtol=1e-10)
    # The prior reaches to the earliest upper bound, past rows' starts and entry ages.
    thresholds = upper.min() * (np.arange(60) + 0.5) / 60
    shifted = [np.maximum(np.stack([time, upper, entry]) - x, 0) for x in thresholds[::-1]]
    time, upper, entry = np.stack(shifted, 1)
    lengths = mml.fit(time, upper=upper, entry=entry, prior="exposure").codelength
    expected = -np.log(0.15 * np.mean(np.exp(-lengths))) + (1 + np.log(np.pi / 6)) / 2
    assert_allclose(result.codelength, expected, atol=0.01, rtol=0)


def test_a_declared_scheme_moves_with_the_threshold():
    time = np.minimum(columns("ball_bearings")["time"], 80)
    result = mml.fit(time, time < 80, censoring=mml.TypeI(80), family="weibull_threshold")
    age = result.params.threshold
    plain = mml.fit(time - age, time < 80, censoring=mml.TypeI(80 - age), prior="exposure")
    assert_allclose(jax.tree.leaves(result.params.law), jax.tree.leaves(plain.params), rtol=1e-8)


def test_draws_agree_with_the_quadrature():
    result, p = mml.fit_threshold(**columns("ball_bearings")), np.array([0.01, 0.1, 0.9])
    lower, upper = result.quantile_interval(p)
    # A life's bound is the age at which the same bound on survival is 1 - p.
    assert_allclose(1 - result.survival_interval(lower)[0], p, rtol=0.02)
    assert_allclose(1 - result.survival_interval(upper)[1], p, rtol=0.04)
    assert result.interval("threshold")[0] == 0 < result.interval("threshold")[1] < 17.88


def test_profile_bounds_and_standard_errors():
    data = columns("ball_bearings")
    result, time = mml.fit(**data, family="weibull_threshold"), data["time"]
    peak = np.array(list(CASES["ball_bearings"]["fits"]["weibull3"].values()))

    def misfit(point):
        return misfit_by_scipy(point, time, time, 0 * time, 1)

    assert result.survival_interval(5.0, method="profile") == (0, 1)
    lower, upper = result.interval("threshold", method="profile")
    rise = lowest(lambda x: misfit([*x, lower]), peak[:2]).fun + peak[3]
    assert_allclose(2 * rise, stats.chi2.ppf(0.95, 1), rtol=1e-5)
    # On the other side the profile falls that far only within 0.001 of the first failure.
    assert 17.86 < upper < 17.88

    def slopes(point):
        return [central_difference(misfit, point, x, 1e-3) for x in np.eye(3)]

    hessian = [central_difference(slopes, peak[:3], x, 1e-3) for x in np.eye(3)]
    errors = np.sqrt(np.diag(np.linalg.inv(hessian)))
    assert_allclose(list(result.standard_errors().values()), errors, rtol=1e-4)


def test_gradients_beside_a_dataset_with_no_estimate(x64):
    time = np.stack([[3.1, 3.4, 3.5, 4.2, 5.0, 7.3], [1.0, 1.0, 1.0, 2.0, 2.0, 2.0]])

    def total(time):
        result = mml.fit(time, family="weibull_threshold")
        return (result.params.threshold + result.params.shape + result.codelength)[0], result.status

    slopes, status = quick_jit(jax.grad(total, has_aux=True))(time)
    assert list(status) == [0, mml.Status.TOO_FEW_FAILURES] and not np.any(slopes[1])
    direction = np.array([[1, -2, 0.5, 1, 3, -1], [0] * 6])
    expected = central_difference(lambda x: total(x)[0], time, direction)
    assert_allclose(np.sum(slopes * direction), expected, rtol=1e-4)
