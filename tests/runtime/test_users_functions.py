"""A user's awkward function, in every place that takes one, alone and in a large batch.

It computes ``exp`` the hard way, so the answers are known.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize

import mmljax as mml
from mmljax._runtime import staging
from tests.helpers import TRUTH, values

TIME = np.random.default_rng(0).weibull(2, (1500, 10))
heard = []


@jax.custom_jvp
def on_the_host(x):
    result = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return jax.pure_callback(np.asarray, result, x, vmap_method="expand_dims")


@jax.custom_vjp
def with_reverse_rule(x):
    return jnp.exp(x)


on_the_host.defjvp(lambda x, move: (on_the_host(*x), move[0]))
with_reverse_rule.defvjp(lambda x: (with_reverse_rule(x),) * 2, lambda y, back: (y * back,))


@jax.jit
def talking(x):
    jax.debug.callback(lambda: heard.append(True))
    return x


def with_noise(x):
    noise = jax.random.normal(jax.random.split(jax.random.key(3))[1], dtype=x.dtype)
    return (x + noise) - noise


def in_reverse_only(x):
    x = jax.jit(talking)(on_the_host(with_noise(x)))
    return lax.fori_loop(0, 2, lambda _, y: y * y, jax.checkpoint(with_reverse_rule)(x / 4))


def forwards_only(x):
    x = jax.checkpoint(lambda x: x / 4)(on_the_host(talking(with_noise(x))))
    return lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] ** 2), (0, jnp.exp(x)))[1]


AWKWARD = pytest.mark.parametrize("exp", [in_reverse_only, forwards_only])


@pytest.fixture(autouse=True)
def double_everywhere():
    """Callbacks run on threads of JAX's own."""
    jax.config.update("jax_enable_x64", True)
    heard.clear()
    yield
    jax.config.update("jax_enable_x64", False)


@AWKWARD
def test_an_estimator(exp):
    def study(exp):
        def estimator(time, event):
            return {"mean": exp(jnp.log(time)).mean()}

        return values(mml.monte_carlo(TRUTH, 10, estimator, replicates=1500))

    assert_allclose(study(exp), study(jnp.exp), rtol=1e-11)
    assert heard


@pytest.mark.filterwarnings("ignore:JAXopt is no longer")
def test_an_estimator_that_uses_a_solver():
    import jaxopt

    def score(shape, x, xp):
        return xp.sum(x * xp.exp(shape * x)) / xp.sum(xp.exp(shape * x)) - 1 / shape - x.mean()

    def estimator(time, event):
        function = functools.partial(score, xp=jnp)
        solver = jaxopt.Bisection(function, 0.1, 30.0, 60, 1e-12, check_bracket=False)
        return {"shape": solver.run(None, jnp.log(TIME[0]) + 0 * time).params}

    found = mml.monte_carlo(TRUTH, 10, estimator, replicates=50).rows[0]["value"]
    assert_allclose(found, brentq(score, 0.1, 30, (np.log(TIME[0]), np)), rtol=1e-9)


@AWKWARD
def test_a_prior(exp):
    def length(point, time):
        # With complete data, the determinant of the information is a constant over scale squared.
        shape, scale = np.exp(point)
        z = (time / scale) ** shape
        return shape + scale - np.log(scale) - np.sum(np.log(shape * z) - z)

    def prior(law):
        return -exp(jnp.log(law.shape)) - law.scale

    options = {"method": "Nelder-Mead", "options": {"xatol": 1e-9, "fatol": 1e-14}}
    expected = np.exp(minimize(length, [0.0, 0.0], (TIME[-1],), **options).x[0])
    assert_allclose(mml.fit(TIME[-1], prior=prior).params.shape, expected, rtol=1e-6)
    assert_allclose(mml.fit(TIME, prior=prior).params.shape[-1], expected, rtol=1e-6)
    assert heard


@AWKWARD
def test_a_law(exp):
    class Rayleigh(mml.Distribution):
        scale: float

        def logsf(self, time):
            return -exp(2 * jnp.log(time / self.scale))

        def logpdf(self, time):
            return jnp.log(2 * time / self.scale**2) + self.logsf(time)

        def coordinates(self):
            return (jnp.log(self.scale),)

        @classmethod
        def from_coordinates(cls, log_scale):
            return cls(jnp.exp(log_scale))

        @classmethod
        def start(cls, location, spread):
            return cls(jnp.exp(location))

        def log_prior(self):
            return 0 * self.scale

    # The information about the log scale is constant, so MML is ML.
    expected = np.sqrt(np.mean(TIME[:60] ** 2, 1))
    assert_allclose(mml.fit(TIME[0], family=Rayleigh).params.scale, expected[0], rtol=1e-8)
    assert_allclose(mml.fit(TIME[:60], family=Rayleigh).params.scale, expected, rtol=1e-8)
    assert heard


@pytest.mark.parametrize(("exp", "alone"), [(forwards_only, True), (in_reverse_only, False)])
def test_a_model(exp, alone):
    model = mml.Model(lambda x, time: jnp.sum(x - exp(x) * time), lambda x: 0.0, fisher="observed")
    # The observed information takes half a failure from the ten.
    expected = np.log(9.5 / TIME.sum(1))
    if alone:
        assert_allclose(model.fit(0.0, TIME[0]).params, expected[0], rtol=1e-8)
    else:
        assert_allclose(jax.vmap(lambda t: model.fit(0.0, t).params)(TIME), expected, atol=1e-8)
    assert heard


@pytest.mark.parametrize("rows", [1, 1500])
def test_a_network(rows):
    def length(exp):
        network = jax.tree_util.Partial(lambda weights, row: exp(weights * row), np.ones(2) / 3)
        return mml.network_codelength(network, 0.0, TIME[:rows, 0], x=TIME[:rows, 1:2])

    assert_allclose(length(in_reverse_only), length(jnp.exp), rtol=1e-11)
    assert heard


def test_a_callback_in_double_precision_is_told_what_it_needs():
    def estimator(time, event):
        return {"first": on_the_host(time)[0]}

    jax.config.update("jax_enable_x64", False)
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="jax_enable_x64"):
        mml.monte_carlo(TRUTH, 10, estimator, replicates=1500)


def test_what_cannot_be_replayed_runs_once_as_it_is(monkeypatch):
    def function(x):
        return lax.cumsum(in_reverse_only(x), 0)

    def refuse(*_, **__):
        raise NotImplementedError

    x = TIME[:64].T
    assert "cumsum" not in str(jax.make_jaxpr(staging.staged(function))(x))
    monkeypatch.setattr(staging.short_axes, "running_sum", refuse)
    assert_allclose(jax.jit(staging.staged(function))(x), np.cumsum(np.exp(x), 0), rtol=1e-12)
    jax.effects_barrier()
    assert heard == [True]


def test_a_study_keeps_the_callers_settings():
    def estimator(time, event):
        seen.add((jax.default_matmul_precision.value, jax.numpy_rank_promotion.value))
        return {"square": time @ time}

    seen = set()
    with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
        mml.monte_carlo(TRUTH, 5, estimator, replicates=50)
    assert seen == {("highest", "allow")}
