import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import mmljax as mml
from tests.helpers import central_difference, quick_jit

DAYS, DIED = mml.load_dataset("pbc_group4")
TIME = DAYS / 1000


def test_ml_and_its_information(x64):
    result = mml.koziol_green_ml(TIME, DIED)
    assert_allclose(result.params, [1.296469, 0.946485, 0.161290], atol=1e-6)

    def misfit(point, y, d):
        shape, rate, beta = point
        return (
            (1 + beta) * rate * y**shape
            - jnp.log(shape * rate)
            - (shape - 1) * jnp.log(y)
            - (1 - d) * jnp.log(beta)
        )

    shape, rate, beta = point = np.array(result.params)
    w, step = np.linspace(-35, 4, 600, retstep=True)
    y, chance = (np.exp(w) / (rate * (1 + beta))) ** (1 / shape), step * np.exp(w - np.exp(w))
    # The Hessian is linear in the event, so its mean stands in for it.
    hessians = jax.jit(jax.vmap(jax.hessian(misfit), (None, 0, None)))(point, y, 1 / (1 + beta))
    expected = 36 * np.tensordot(chance, hessians, 1)
    assert_allclose(result.fisher_information, expected, rtol=1e-8)
    reach = stats.norm.ppf(0.975) * np.sqrt(np.diag(np.linalg.inv(expected)))
    for name, value, half in zip(result.params._fields, point, reach, strict=True):
        assert_allclose(
            result.interval(name, log_scale=False), [value - half, value + half], rtol=1e-8
        )
        assert_allclose(
            result.interval(name), value * np.exp([-half / value, half / value]), rtol=1e-8
        )


@pytest.mark.parametrize(
    ("prior", "expected"),
    [("jeffreys", (1.293110, 0.933244, 0.180328)), ("reference", (1.293110, 0.931012, 0.183333))],
)
def test_posterior_means(prior, expected):
    posterior = mml.koziol_green(TIME, DIED, prior=prior)
    assert_allclose(posterior.mean, expected, atol=1e-6)
    assert_allclose(posterior.expect(lambda p: p.rate), expected[1], atol=1e-6)
    for unit in (1e-9, 1e3, 1e12):
        assert_allclose(
            mml.koziol_green(TIME * unit, DIED, prior=prior).mean.shape,
            posterior.mean.shape,
            rtol=1e-10,
        )


def shape_grid(time):
    k = np.linspace(0.3, 3, 1500)
    log_sum = special.logsumexp(k[:, None] * np.log(time), 1)
    return k, log_sum, special.softmax(35 * np.log(k) + k * np.log(time).sum() - 36 * log_sum)


@pytest.mark.parametrize("unit", [1, 1000])
def test_hpd_intervals_hold_their_mass_between_equal_densities(unit):
    posterior = mml.koziol_green(TIME * unit, DIED, prior="reference")
    k, log_sum, weight = shape_grid(TIME * unit)
    phi = stats.beta(31, 5.5).ppf((np.arange(400) + 0.5) / 400)
    scale = phi[None] * np.exp(-log_sum)[:, None]
    assert_allclose(posterior.mean.rate, 31 / 36.5 * 36 * weight @ np.exp(-log_sum), rtol=1e-8)
    laws = {
        "shape": (
            lambda x: np.interp(x, k, np.cumsum(weight) - weight / 2),
            lambda x: np.interp(x, k, weight),
        ),
        "beta": (stats.betaprime(5.5, 31).cdf, stats.betaprime(5.5, 31).pdf),
        "rate": tuple(
            lambda x, f=f: weight @ f(x, 36, scale=scale).mean(1)
            for f in (stats.gamma.cdf, stats.gamma.pdf)
        ),
    }
    for name, (cdf, density) in laws.items():
        lower, upper = posterior.interval(name, 0.9)
        assert_allclose(cdf(upper) - cdf(lower), 0.9, atol=1e-4)
        assert_allclose(density(lower), density(upper), rtol=5e-3)


def test_hpd_of_a_falling_density_starts_at_zero():
    lower, upper = mml.koziol_green(TIME, np.ones(36)).interval("beta", 0.9)
    assert lower == 0
    assert_allclose(upper, stats.betaprime(0.5, 36.5).ppf(0.9), rtol=1e-5)


def test_posterior_draws():
    draws = mml.koziol_green(TIME, DIED).sample(jax.random.key(0), 4000)
    k, _, weight = shape_grid(TIME)
    gamma = draws.rate * (1 + draws.beta) * np.sum(TIME ** draws.shape[:, None], 1)
    assert stats.kstest(draws.shape, lambda x: np.interp(x, k, np.cumsum(weight))).pvalue > 0.01
    assert stats.kstest(draws.beta, stats.betaprime(5.5, 31.5).cdf).pvalue > 0.01
    assert stats.kstest(gamma, stats.gamma(36).cdf).pvalue > 0.01


def test_importance_sampling_reports_and_warns():
    with pytest.warns(RuntimeWarning, match="effective draws"):
        sampled = mml.koziol_green(TIME, DIED, method="importance", key=0, draws=40_000)
    assert 0.06 < sampled.effective_sample_size / 40_000 < 0.1
    assert_allclose(sampled.mean, (1.293110, 0.933244, 0.180328), rtol=0.03)
    expected = optimize.minimize_scalar(
        lambda p: np.diff(stats.betaprime(5.5, 31.5).ppf([p, p + 0.95]))[0], bounds=(0, 0.05)
    ).x
    assert_allclose(
        sampled.interval("beta"),
        stats.betaprime(5.5, 31.5).ppf([expected, expected + 0.95]),
        atol=0.02,
    )
    with pytest.warns(RuntimeWarning):
        assert (
            mml.koziol_green(
                DAYS, DIED, method="importance", key=0, draws=40_000
            ).effective_sample_size
            < 100
        )


def test_a_traced_batch_with_a_failed_dataset_has_gradients(x64):
    time = np.stack([TIME, np.ones(36)])

    def total(time):
        posterior = mml.koziol_green(time, DIED)
        return jnp.where(
            posterior.ok, posterior.mean.rate + posterior.interval("shape")[1], 0
        ).sum(), posterior.status

    run = quick_jit(jax.value_and_grad(total, has_aux=True))
    (_, status), gradient = run(time)
    assert list(status) == [0, mml.Status.NO_SPREAD]
    assert_allclose(
        np.sum(gradient * time**2),
        central_difference(lambda t: run(t)[0][0], time, time**2, 1e-2),
        rtol=2e-3,
    )
