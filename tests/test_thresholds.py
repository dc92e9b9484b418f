import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import mmljax as mml
from tests.helpers import MODELS, rows_of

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
    result = mml.fit_threshold(**columns(name), method="ml")
    found = [*jax.tree.leaves(result.params), result.threshold, result.log_likelihood]
    assert_allclose(found, list(CASES[name]["fits"]["weibull3"].values()), rtol=1e-8)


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


def test_too_few_times_and_other_rows_are_refused():
    with pytest.raises(mml.DataError, match="three different times"):
        mml.fit_threshold([1.0, 1.0, 2.0, 5.0], [1, 1, 1, 0], count=[1, 1, 1, 1])
    with pytest.raises(ValueError, match="free spread"):
        mml.fit_threshold([1.0, 2.0, 3.0], family="exponential")
