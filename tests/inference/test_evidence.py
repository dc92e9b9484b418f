"""Pointwise likelihoods, the prior's density, the evidence, and the warning of a narrow prior."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import special, stats

import mmljax as mml
from mmljax._numerics.log_integral import find_peak, log_sum_and_error, rule_about
from tests.helpers import censored_sample, oracle_scheme
from tests.oracles import families as oracle
from tests.oracles import windows as window_oracle

HOURS = np.array([16.0, 34, 53, 75, 93, 120])
WINDOWS = {
    "time": np.array([0, 2, 4, 3, 6, 5.0]),
    "upper": np.array([2, 4, 6, 3, np.inf, np.inf]),
    "entry": np.array([0, 0, 1, 2, 0, 3.0]),
}
COUNT = np.array([1, 3, 2, 1, 4, 0.0])


def test_pointwise_terms_are_each_rows_own():
    location, log_spread = np.linspace(1, 2, 6), np.linspace(-0.5, 0.3, 6)
    law = mml.Weibull(np.exp(-log_spread), np.exp(location))
    rows = window_oracle.row_log_likelihoods("weibull", location, log_spread, **WINDOWS)
    assert_allclose(mml.log_likelihood(law, **WINDOWS, count=COUNT, pointwise=True), COUNT * rows)
    gamma, event = stats.gamma(2.0, scale=30.0), HOURS < 80
    assert_allclose(
        mml.log_likelihood(mml.Gamma(2.0, 30.0), HOURS, event, pointwise=True),
        np.where(event, gamma.logpdf(HOURS), gamma.logsf(HOURS)),
    )


def test_pointwise_terms_of_a_batch_with_faulty_and_empty_datasets():
    time, count = np.array([[1.0, 3], [1, -3], [1, 3]]), np.array([[1, 2], [1, 1], [0, 0]])
    found = mml.log_likelihood(mml.Exponential(2.0), time, count=count, pointwise=True)
    assert_allclose(found, [[-np.log(2) - 0.5, -2 * np.log(2) - 3], [np.nan] * 2, [0, 0]])


def test_pointwise_terms_under_random_censoring_include_the_censoring_law():
    event, scheme = HOURS < 80, mml.RandomCensoring(0.75)
    life, censor = (stats.weibull_min(2, scale=x) for x in (70, 70 * 3**0.5))
    expected = np.where(
        event, life.logpdf(HOURS) + censor.logsf(HOURS), life.logsf(HOURS) + censor.logpdf(HOURS)
    )
    found = mml.log_likelihood(mml.Weibull(2, 70), HOURS, event, censoring=scheme, pointwise=True)
    assert_allclose(found, expected)


@pytest.mark.parametrize("scheme", ["type2", "multiple"])
def test_the_exposure_priors_density(scheme):
    time, event, declared = censored_sample(scheme)
    data = oracle.Dataset("lognormal", time, event, **oracle_scheme(scheme))
    found = mml.log_prior(mml.LogNormal(1.4, np.exp(-0.3)), time, event, censoring=declared)
    assert_allclose(found, data.log_exposure_prior(1.4, -0.3, (0.325, 75)), rtol=1e-8)


def test_a_priors_density_is_in_the_unconstrained_coordinates():
    law, shape, scale = mml.Weibull(2.0, 50.0), stats.gamma(3), stats.expon(scale=80)

    def prior(law):
        return jax.scipy.stats.gamma.logpdf(law.shape, 3) - law.scale / 80 - np.log(80)

    expected = shape.logpdf(2) + scale.logpdf(50) + np.log(2 * 50)
    assert_allclose(mml.log_prior(law, HOURS, prior=prior), expected)
    with pytest.raises(ValueError, match="parameters per dataset"):
        mml.log_prior(mml.Weibull(2.0, HOURS), HOURS)


@pytest.mark.parametrize("law", [mml.Weibull(1.5, 4.0), mml.Cure(mml.Weibull(1.5, 4.0), 0.8)])
def test_the_density_is_the_one_in_the_codelength(law):
    def length(prior):
        return mml.codelength(law, **WINDOWS, count=COUNT, prior=prior)

    # Under this prior, the density of the coordinates is the Jacobian alone.
    level = np.log(1.5 * 4 * (0.8 * 0.2 if isinstance(law, mml.Cure) else 1))
    expected = level + length(lambda _: 0.0) - length("exposure")
    assert_allclose(mml.log_prior(law, **WINDOWS, count=COUNT), expected)


def test_a_peak_of_any_place_and_width_is_integrated(x64):
    def log_integral(centre, width, kind):
        def heights(x):
            z = (x - centre) / width
            return jnp.stack([-z * z / 2, z - jnp.exp(z), -jnp.log1p(z * z)])[kind]

        nodes, log_weights = rule_about(find_peak(heights, 0 * centre, 0 * centre + 1))
        return log_sum_and_error(heights(nodes) + log_weights)

    rng, kind = np.random.default_rng(0), np.arange(600) % 3
    centre, width = rng.uniform(-100, 100, 600), 10 ** rng.uniform(-5, 3, 600)
    found, error = map(np.asarray, jax.jit(jax.vmap(log_integral))(centre, width, kind))
    assert_allclose(
        found, np.log(width * np.array([(2 * np.pi) ** 0.5, 1, np.pi])[kind]), atol=1e-3
    )
    assert error.max() < 0.01


def weibull_evidence(time, event, count):
    """Under the exposure prior, for a test that stops at the last time; on an even grid."""
    log_spread, ahead = np.meshgrid(np.linspace(-16, 16, 300), np.linspace(-12, 60, 300))
    w = np.log(time / time.max()) / np.exp(log_spread)[..., None] - ahead[..., None]
    rows = event * (w - log_spread[..., None] - np.log(time)) - np.exp(w)
    failing, (low, high) = -np.expm1(-np.exp(-ahead)), np.log([0.325, 75])
    prior = 1.65 * np.log(failing) - (1 - failing) * log_spread - np.log(100)
    prior += stats.norm.logpdf(
        -log_spread, (low + high) / 2, (high - low) / 2 / special.ndtri(0.95)
    )
    return special.logsumexp(rows @ count + prior + log_spread) + np.log(32 * 72 / 299**2)


def test_the_evidence_with_light_censoring_heavy_and_no_failures():
    event = HOURS < 120
    counts = np.array(
        [[1, 2, 1, 1, 1, 2], [1, 1, 1, 1, 1, 1e6], [0, 1, 0, 0, 0, 50], [0] * 5 + [50]]
    )
    found = [mml.log_evidence(HOURS, event, count=count) for count in counts]
    assert_allclose(found, [weibull_evidence(HOURS, event, x) for x in counts], atol=1e-4)
    in_seconds = mml.log_evidence(HOURS * 3600, event, count=counts[1])
    assert_allclose(in_seconds, found[1] - 5 * np.log(3600), atol=1e-6)


def normal_prior(centre, width):
    def prior(law):
        log_sigma = jnp.log(law.sigma)
        return norm.logpdf(law.mu, centre, width) + norm.logpdf(log_sigma, 0.3, width) - log_sigma

    return prior


def lognormal_evidence(centre, width):
    """The location integrates in closed form."""
    log_sigma, step = np.linspace(0.3 - 7 * width, 0.3 + 7 * width, 200, retstep=True)
    covariances = np.exp(2 * log_sigma)[:, None, None] * np.eye(6) + width**2
    heights = [
        stats.multivariate_normal.logpdf(np.log(HOURS) - centre, None, x) for x in covariances
    ]
    total = special.logsumexp(heights + stats.norm.logpdf(log_sigma, 0.3, width))
    return total + np.log(step) - np.log(HOURS).sum()


def test_the_evidence_and_its_gradient_hold_under_a_prior_of_any_width(x64):
    @jax.jit
    @jax.value_and_grad
    def evidence(settings):
        return mml.log_evidence(HOURS, family="lognormal", prior=normal_prior(*settings))

    for width in (0.8, 1e-2, 1e-4):
        value, gradient = evidence(jnp.array([7.0, width]))
        assert_allclose(value, lognormal_evidence(7, width), atol=1e-5)
        slope = (lognormal_evidence(7.001, width) - lognormal_evidence(6.999, width)) / 0.002
        assert_allclose(gradient[0], slope, rtol=1e-4)


def test_the_evidence_of_a_batch_with_a_known_shape_and_a_faulty_dataset():
    time = jnp.array([HOURS, -HOURS], np.float32)
    found = mml.log_evidence(time, shape=2.0, prior="invariant")
    exact = np.log(2**5 * HOURS.prod() / 100) + special.gammaln(6) - 6 * np.log(HOURS @ HOURS)
    assert found.dtype == np.float32
    assert_allclose(found, [exact, np.nan], rtol=1e-5)


def test_an_infinite_evidence_is_refused():
    with pytest.raises(mml.DataError, match="prior that bounds the location"):
        mml.log_evidence([5.0, 5.0], [0, 0], prior="invariant")
    with pytest.raises(mml.DataError, match="may be infinite"):
        mml.log_evidence([5.0, 5.0], [1, 1], prior="invariant")
    with pytest.raises(ValueError, match="threshold's prior"):
        mml.log_evidence(HOURS, family="weibull_threshold")


def test_the_evidence_of_three_parameters():
    def prior(cure):
        logs = jnp.log(jnp.stack([cure.shape, cure.scale]))
        return jnp.sum(norm.logpdf(logs, np.array([0.5, 4.5]), 0.5) - logs)

    log_shape, log_scale, share = np.meshgrid(
        np.linspace(-2, 3, 60), np.linspace(2, 7, 90), (np.arange(50) + 0.5) / 50, sparse=True
    )
    law = stats.weibull_min(np.exp(log_shape), scale=np.exp(log_scale))
    with np.errstate(over="ignore"):
        heights = sum(np.log(share) + law.logpdf(x) for x in HOURS[:5])
        heights += 4 * np.log1p(-share * law.cdf(120))
    heights += stats.norm.logpdf(log_shape, 0.5, 0.5) + stats.norm.logpdf(log_scale, 4.5, 0.5)
    rows = {"event": HOURS < 120, "count": [1, 1, 1, 1, 1, 4]}
    found = mml.log_evidence(HOURS, **rows, family="weibull_cure", prior=prior)
    assert_allclose(found, special.logsumexp(heights) + np.log(25 / 59 / 89 / 50), atol=0.03)


def test_a_narrow_prior_warns_by_how_much_the_codelength_is_short():
    with pytest.warns(UserWarning, match="too short by about .* use log_evidence") as caught:
        result = mml.fit(HOURS, family="lognormal", prior=normal_prior(4, 0.01))
    stated = float(str(caught[0].message).split("about ")[1].split()[0])
    assert_allclose(stated, -lognormal_evidence(4, 0.01) - result.codelength, atol=0.4)
    assert caught[0].filename == __file__
    # Warnings are errors here.
    mml.fit(HOURS, family="lognormal", prior=normal_prior(4, 1.0))
    mml.fit(HOURS, family="lognormal", prior=normal_prior(4, 0.01), count=np.full(6, 1e5))


def test_a_narrow_range_of_shapes_warns_in_a_batch_too():
    time = np.array([-HOURS, HOURS])
    with pytest.warns(UserWarning, match="narrower than the data"):
        mml.fit(time, prior=mml.ExposurePrior((1.9, 2.1)))
    mml.fit(time, prior=mml.ExposurePrior((1, 4)))
    mml.fit(time[[0, 0]], prior=mml.ExposurePrior((1.9, 2.1)))
