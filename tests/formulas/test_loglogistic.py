import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mmljax as mml


@pytest.mark.parametrize("u", [-25, -2, -1e-9, 0.7, 30])
def test_the_log_logistic_kernel(u):
    def entry(power):
        return mp.quad(
            lambda w: mp.exp(w) / (1 + mp.exp(w)) ** 4 * (1 + mp.exp(w) + w) ** power,
            np.linspace(min(u, 0) - 45, u, 16).tolist(),
        )

    with mp.workdps(25):
        expected = float(mp.log(entry(0) * entry(2) - entry(1) ** 2))
    assert_allclose(mml.censored_log_determinant(u, "loglogistic"), expected, atol=1e-10, rtol=0)


@pytest.mark.parametrize("shape", [1.001, 2, 200])
def test_the_log_logistic_remaining_life(shape):
    w = np.array([-60, -3, 0, 2, 50])
    with mp.workdps(60):
        s, alive = 1 / mp.mpf(shape), [1 / (1 + mp.exp(x)) for x in w.tolist()]
        expected = [float(s * mp.betainc(1 - s, s, 0, x) / x) for x in alive]
    assert_allclose(
        mml.LogLogistic(shape, 1.0).mean_remaining_life(np.exp(w / shape)), expected, rtol=1e-9
    )


def test_an_infinite_mean_has_honest_bounds():
    time = stats.fisk.ppf((np.arange(12) + 0.5) / 12, 0.9)
    result = mml.fit(time, family="loglogistic", method="ml")
    assert result.params.mean() == result.params.mean_remaining_life(2.0) == np.inf
    lower, upper = result.interval("mean")
    assert np.median(time) < lower < upper == np.inf
    assert result.interval("mean", method="wald") == (0, np.inf)
