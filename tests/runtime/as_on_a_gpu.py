"""Imported by a fresh process, in which JAX's CPUs pass for eight small GPUs."""

import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import mmljax as mml
from mmljax._runtime import device_blocks, host_feed
from tests.helpers import MODELS, REFERENCE, REGRESSIONS, TRUTH, first_time, rows_of

jax.default_backend = lambda: "gpu"
jax.config.update("jax_enable_x64", True)
device_blocks.memory_of = lambda device: 2**22
FANS, FAILED = mml.load_dataset("genfan")
# The fans in many units of time, which must change only the scale.
UNITS = np.geomspace(0.01, 100, 300)
TIME, EVENT = UNITS[:, None] * FANS, np.tile(FAILED, (len(UNITS), 1))


def a_host_batch_reaches_every_device():
    used, put, host_feed._LEAST_DEVICE_WORK = set(), jax.device_put, 2**10
    jax.device_put = lambda x, device: (used.add(device), put(x, device))[1]
    time = np.random.default_rng(0).weibull(2, (2100, 10))
    found = mml.fit(time, method="menon").params.shape
    jax.device_put = put
    assert_allclose(found, np.pi / 6**0.5 / np.log(time).std(1, ddof=1), rtol=1e-12)
    assert len(used) == 8


def fits_in_several_blocks():
    found = mml.fit(jax.numpy.asarray(TIME), EVENT).params
    expected = REFERENCE["genfan"]["expected"]["weibull"]["invariant"]
    assert_allclose(found.shape, expected["shape"], rtol=2e-6)
    assert_allclose(found.scale, UNITS * expected["scale"], rtol=2e-6)


def gradients_in_several_blocks():
    def log_scales(time):
        return jax.numpy.log(mml.fit(time, EVENT, shape=2.0, method="ml").params.scale).sum()

    expected = TIME / (TIME**2).sum(1, keepdims=True)
    assert_allclose(jax.jit(jax.grad(log_scales))(TIME), expected, rtol=1e-9)


def exact_bounds():
    found = mml.fit(FANS, FAILED, shape=1.0).quantile_interval(0.1, method="conditional")
    rates = stats.gamma.ppf([0.975, 0.025], FAILED.sum()) / FANS.sum()
    assert_allclose(found, -np.log(0.9) / rates, rtol=1e-8)


def a_regression_and_a_richer_law():
    motors = REGRESSIONS["imotor"]
    found = mml.regress(**rows_of(motors), x=motors["covariates"], family="lognormal", method="ml")
    assert_allclose(found.coefficients, motors["fits"]["lognormal"]["beta"], rtol=1e-8)
    cure = mml.fit(FANS, FAILED, family="weibull_cure", method="ml")
    assert_allclose(cure.log_likelihood, MODELS["genfan"]["fits"]["weibull_cure"]["log_likelihood"])


def a_study_draws_the_same_stream():
    with jax.default_device(jax.devices()[0]):
        on_a_cpu = mml.monte_carlo(TRUTH, 3, first_time, replicates=900).rows[0]
    found = mml.monte_carlo(TRUTH, 3, first_time, replicates=900).rows[0]
    assert_allclose(found["value"], on_a_cpu["value"], rtol=1e-12)
    assert abs(found["value"] - np.sqrt(np.pi) / 2) < 4 * found["se"]


a_host_batch_reaches_every_device()
fits_in_several_blocks()
gradients_in_several_blocks()
exact_bounds()
a_regression_and_a_richer_law()
a_study_draws_the_same_stream()
print("checked")
