"""A derivative of ``simulate`` is right, or it warns. Any other warning fails a test."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mmljax as mml

pytestmark = pytest.mark.usefixtures("x64")
LAW = mml.Weibull(2.0, 1.0)


def total(law=LAW, scheme="complete", **options):
    """Sensitive both to the times and to which units failed."""
    time, event = mml.simulate(0, law, 200, None, scheme, **options)
    return jnp.sum(jnp.where(event.astype(bool), time, time**2))


def at_time(time):
    return total(scheme=mml.TypeI(time))


def in_scale(scheme):
    return lambda x: total(mml.Weibull(2.0, x), scheme)


BIASED = {
    "time": at_time,
    "fraction": lambda x: total(scheme=mml.TypeI(fraction=x)),
    "random": lambda x: total(scheme=mml.RandomCensoring(x)),
    "duration": lambda x: total(scheme=mml.StaggeredEntry(x)),
    "inspections": lambda x: total(scheme=mml.Inspections([x, 2.0])),
    "entry": lambda x: total(scheme=mml.TypeI(1.0), entry=x),
    "law, by a time": in_scale(mml.TypeI(1.0)),
    "law, staggered": in_scale(mml.StaggeredEntry(1.0)),
    "law, inspected": in_scale(mml.Inspections([0.5, 2.0])),
}
RIGHT = {
    "complete": in_scale("complete"),
    "type II": in_scale(mml.TypeII(80)),
    "fraction": in_scale(mml.TypeI(fraction=0.4)),
    "random": lambda x: total(mml.Weibull(x, 1.0), mml.RandomCensoring(0.4)),
    "entry": lambda x: total(entry=x),
    "held": lambda x: x * at_time(jax.lax.stop_gradient(x) * 0 + 1),
}


@pytest.mark.parametrize("name", BIASED)
def test_a_derivative_that_misses_crossings_warns(name):
    with pytest.warns(UserWarning, match="wrong sign.*finite difference") as caught:
        jax.eval_shape(jax.grad(BIASED[name]), 0.7)
    assert [x.filename for x in caught] == [__file__]
    jax.eval_shape(jax.vmap(BIASED[name]), jnp.ones(2) / 2)


@pytest.mark.parametrize("name", RIGHT)
def test_other_derivatives_match_wide_differences(name):
    # Simpson's rule across a span in which dozens of units would cross a fixed time.
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(RIGHT[name])))(jnp.array([0.9, 1, 1.1]))
    assert_allclose(slope @ np.array([1.0, 4, 1]) / 6, (value[2] - value[0]) / 0.2, rtol=1e-3)


def test_it_warns_however_and_whenever_the_derivative_is_traced():
    compiled = jax.jit(at_time)
    compiled(0.7)
    ways = [
        jax.grad(compiled),
        jax.jacfwd(at_time),
        jax.grad(lambda x: jax.vmap(at_time)(x[None])[0]),
        lambda x: jax.vmap(jax.grad(at_time))(x[None]),
        jax.grad(lambda x: jax.lax.map(jax.checkpoint(at_time), x[None])[0]),
        jax.hessian(at_time),
    ]
    for way in ways:
        with pytest.warns(UserWarning, match="a change in the scheme"):
            jax.eval_shape(way, 0.7)
    life = np.sqrt(-np.log1p(-LAW.cdf(mml.simulate(0, LAW, 200)[0])))
    for _ in range(2):
        with pytest.warns(UserWarning, match="a change in the scheme"):
            value, slope = jax.value_and_grad(at_time)(0.7)
        assert_allclose(slope, 2 * 0.7 * np.sum(life > 0.7))
    assert_array_equal(value, at_time(jnp.array(0.7)))
