import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import mmljax as mml
from tests.helpers import REFERENCE, censored_sample, central_difference

CASE = REFERENCE["complete_small"]
W, STEP = np.linspace(-35, 4, 200, retstep=True)


def weibull_model(to_natural):
    """The paper's model in any parameters, with the information by autodiff."""

    def log_likelihood(x, time):
        shape, scale = to_natural(x)
        return jnp.log(shape / time) + shape * jnp.log(time / scale) - (time / scale) ** shape

    def log_prior(x):
        volume = jnp.linalg.slogdet(jax.jacfwd(to_natural)(x))[1]
        return jnp.sum(jnp.log(2 / np.pi) - jnp.log1p(to_natural(x) ** 2)) + volume

    def outcomes(x, time):
        shape, scale = to_natural(x)
        return scale * jnp.exp(W / shape), len(time) * STEP * np.exp(W - np.exp(W))

    return mml.Model(log_likelihood, log_prior, outcomes=outcomes)


@pytest.mark.parametrize(
    ("to_natural", "start"),
    [
        (lambda x: x, [1.0, 1.0]),
        (lambda x: jnp.exp(jnp.stack([x[0] + x[1], jnp.sinh(x[1])])), [0.0, 0.0]),
    ],
)
def test_the_weibull_result_in_any_parameterisation(x64, to_natural, start):
    result = weibull_model(to_natural).fit(start, CASE["time"])
    expected = list(CASE["expected"]["weibull"]["half_cauchy"].values())
    assert_allclose([*to_natural(result.params), result.codelength], expected, rtol=2e-6)


def binomial(fisher):
    def log_likelihood(params, data):
        return data["k"] * jnp.log(params["p"]) + (data["n"] - data["k"]) * jnp.log1p(-params["p"])

    return mml.Model(log_likelihood, lambda params: 0.0, fisher=fisher)


def test_the_binomial_result_and_its_derivative(x64):
    model = binomial(lambda params, data: data["n"] / (params["p"] * (1 - params["p"])))
    result, p = model.fit({"p": 0.9}, {"k": 3.0, "n": 20.0}), 3.5 / 21
    assert_allclose(result.params["p"], p, rtol=1e-12)
    assert_allclose(
        result.codelength,
        -3.5 * np.log(p) - 17.5 * np.log(1 - p) + (1 + np.log(20 / 12)) / 2,
        rtol=1e-12,
    )
    slopes = jax.vmap(jax.grad(lambda k: model.fit({"p": 0.5}, {"k": k, "n": 20.0}).params["p"]))(
        jnp.arange(3.0)
    )
    assert_allclose(slopes, 1 / 21, rtol=1e-9)


def test_the_observed_information_and_a_missing_minimum():
    model = binomial("observed")
    assert_allclose(
        model.fisher_information({"p": 0.25}, {"k": 3.0, "n": 20.0}), [[3 * 16 + 17 / 0.75**2]]
    )
    flat = mml.Model(lambda x, data: -jnp.exp(-x), lambda x: 0.0, fisher=lambda x, data: 1.0)
    with pytest.raises(mml.DataError, match="No minimum"):
        flat.fit(0.0, None)
    with pytest.raises(ValueError, match="exactly one"):
        mml.Model(lambda x, data: 0.0, lambda x: 0.0)


def test_many_parameters_use_wallaces_approximation():
    model = mml.Model(
        lambda x, y: -jnp.sum((x - y) ** 2) / 2, lambda x: 0.0, fisher=lambda x, y: jnp.eye(5)
    )
    expected = -2.5 * np.log(2 * np.pi) + np.log(5 * np.pi) / 2 - np.euler_gamma
    assert_allclose(model.codelength(np.ones(5), np.ones(5)), expected)


class LogLogistic(mml.Family):
    shape: jax.Array
    scale: jax.Array

    name = "loglogistic"
    location = property(lambda self: jnp.log(self.scale))
    spread = property(lambda self: 1 / self.shape)
    standard_log_pdf = staticmethod(lambda w: w - 2 * jax.nn.softplus(w))
    standard_log_survival = staticmethod(lambda w: -jax.nn.softplus(w))
    standard_quantile = staticmethod(jax.scipy.special.logit)

    @classmethod
    def from_location_spread(cls, location, spread):
        return cls(1 / spread, jnp.exp(location))


def test_a_family_from_outside_the_package():
    time, event, declared = censored_sample("type1")
    data = stats.CensoredData.right_censored(time, ~event)
    ml = mml.fit(time, event, family=LogLogistic, method="ml", censoring=declared).params
    assert_allclose([ml.shape, ml.scale], stats.fisk.fit(data, floc=0)[::2], rtol=1e-4)

    def codelength(point):
        shape, scale = np.exp(point)
        law, u = stats.fisk(shape, scale=scale), shape * np.log(2.8 / scale)

        def entry(i):
            def integrand(w):
                a = stats.logistic.sf(w)
                return stats.logistic.pdf(w) * a ** (2 - i) * (1 + w * a) ** i

            return integrate.quad(integrand, -50, u, epsabs=1e-13)[0]

        misfit = -law.logpdf(time[event]).sum() - law.logsf(time[~event]).sum()
        volume = np.log(12) + np.log(entry(0) * entry(2) - entry(1) ** 2) / 2
        return (
            np.log(50 * np.pi * (1 + shape**2)) + volume + 1 + np.log(5 / 36 / np.sqrt(3)) + misfit
        )

    result = mml.fit(time, event, family=LogLogistic, censoring=declared)
    point = np.log([result.params.shape, result.params.scale])
    assert_allclose(result.codelength, codelength(point), rtol=1e-10)
    assert_allclose([central_difference(codelength, point, d) for d in np.eye(2)], 0, atol=1e-6)
