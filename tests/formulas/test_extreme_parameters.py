"""Any finite output of a network gives right values and finite gradients."""

import itertools
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mmljax as mml
from tests.helpers import quick_jit

FAMILIES = [mml.Weibull, mml.Exponential, mml.LogNormal, mml.LogLogistic]
INF = np.inf
# Time, upper and entry: exact, surviving, in an interval and left-censored, then entering late.
ROWS = np.array(
    [
        *[(2, 2, 0), (1, 1, 0), (3, INF, 0), (0.5, 4, 0), (2, 2.125, 0), (0, 2, 0)],
        *[(2, 2, 0.5), (3, INF, 2), (3, INF, 3), (2, 4, 0.5), (2, 4, 2)],
    ]
)
METHODS = ("log_prob", "log_survival", "survival", "cdf", "hazard")


def outputs(dtype):
    """Every pair of some hard values, and random pairs of every size."""
    rng = np.random.default_rng(0)
    sizes = [0.3, 5, 50, 90, 800, 1e4, 1e30, np.finfo(dtype).max]
    grid = list(itertools.product([0, *sizes, *np.negative(sizes)], repeat=2))
    powers = rng.uniform(-2, rng.choice([2, 3, 38], (400, 2)))
    return np.concatenate([grid, rng.choice([-1, 1], (400, 2)) * 10**powers]).astype(dtype)


def exactly(family, location, log_spread):
    """The log likelihood of each of ``ROWS``, then ``METHODS`` at time 2."""
    log_spread = mp.mpf(0 if family is mml.Exponential else log_spread)

    def exp(x):
        return mp.exp(min(x, 3000)) if x > -3000 else mp.mpf(0)

    def at(time):
        """The log density, log survival and log cdf."""
        w = (mp.log(time) - location) * mp.exp(-log_spread)
        if family is mml.LogNormal:
            tail = -w * w / 2 - mp.log(abs(w) * mp.sqrt(2 * mp.pi)) if abs(w) > 1e9 else None
            small = mp.log(mp.ncdf(-abs(w))) if tail is None else tail
            large = mp.log1p(-exp(small))
            density = -w * w / 2 - mp.log(2 * mp.pi) / 2
            alive, dead = (small, large) if w > 0 else (large, small)
        elif family is mml.LogLogistic:
            alive, dead = (-max(x, 0) - mp.log1p(exp(-abs(x))) for x in (w, -w))
            density = alive + dead
        else:
            # Beyond 2000 any hazard overflows, so long as it still rises.
            alive = -exp(w) if w < 2000 else -exp(2000) * w
            density, dead = w + alive, w if w < -200 else mp.log1p(-exp(alive))
        return density - log_spread - mp.log(time), alive, dead, w

    known, values = {time: at(time) for time in (0.5, 1, 2, 2.125, 3, 4)}, []
    for time, upper, entry in ROWS.tolist():
        if time == 0:
            value = known[upper][2]
        elif upper in (time, INF):
            value = known[time][upper == INF]
        else:
            right = known[time][3] > 0
            more, less = (known[x][2 - right] for x in (upper, time)[:: 1 - 2 * right])
            value = more + mp.log1p(-exp(less - more))
        values.append(value - (known[entry][1] if entry else 0))
    density, alive, dead, w = known[2]
    weibull = family in (mml.Weibull, mml.Exponential)
    hazard = w - log_spread - mp.log(2) if weibull else density - alive
    return np.array([*values, density, alive, exp(alive), exp(dead), exp(hazard)])


def answers(law, count):
    """As ``exactly`` lays them out, for parameters of shape ``(n, 1)``."""
    time, upper, entry = (jnp.asarray(x[:, None], count.dtype) for x in ROWS.T)
    rows = mml.log_likelihood(law, time[None, :], upper=upper, entry=entry, count=count)
    return jnp.concatenate([rows, *(getattr(law, name)(2.0) for name in METHODS)], -1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("family", FAMILIES)
def test_rows_of_every_kind_are_right_with_finite_gradients(x64, family, dtype):
    @jax.jit
    def run(u, count, weight):
        value, back = jax.vjp(lambda u: answers(family.from_unconstrained(u[:, None]), count), u)
        return value, back(jnp.broadcast_to(weight, value.shape))[0]

    u, rows = outputs(dtype), len(ROWS)
    weights, count = np.eye(rows + len(METHODS), dtype=dtype), np.ones((rows, 1), dtype)
    values, gradients = map(np.array, zip(*(run(u, count, x) for x in weights), strict=True))
    assert not np.isnan(values).any()
    assert np.isfinite(gradients).all()
    masked, gradient = run(u, 0 * count, weights[:rows].sum(0))
    assert not np.any(masked[:, :rows])
    assert not np.any(gradient)

    tolerance = 1000 * np.finfo(dtype).eps
    some = np.flatnonzero((np.abs(u[:330]) <= [1e31, 100]).all(1))[::2]
    near = np.flatnonzero(np.isin(u[:, 0], [0, 90, -90]) & np.isin(u[:, 1], [0, 5, 90]))
    with mp.workdps(200), np.errstate(over="ignore"):
        expected = np.array([exactly(family, *x) for x in u[some].tolist()], float).astype(dtype)
        assert_allclose(values[0, some], expected, rtol=tolerance, atol=tolerance)
        step = mp.mpf(10) ** -20
        for i in near:
            here = exactly(family, *u[i].tolist())
            moved = [exactly(family, *x) for x in u[i].astype(object) + step * np.eye(2, dtype=int)]
            slopes = ((np.array(moved) - here) / step).astype(float).T
            held = np.abs(slopes).max(1) < 1e30
            # Far out, a slope is the difference of terms as large as the location.
            assert_allclose(gradients[held, i], slopes[held], rtol=tolerance, atol=tolerance * 90)


@pytest.mark.parametrize("family", FAMILIES)
def test_other_ways_in_and_other_questions_meet_no_nan(family):
    def ask(u):
        law = family.from_unconstrained(u)
        # The second may have a spread of 0, and the third has lost its coordinates.
        given = family.from_location_spread(u[:, 0], jax.nn.softplus(u[:, 1]))
        time, event = jnp.array([[2.0, 1, 3]]), jnp.array([1, 1, 0])
        found = [mml.log_likelihood(x, time, event) for x in (given, jax.tree.map(jnp.copy, law))]
        found += [law.quantile(0.1), law.mean(), law.mean_remaining_life(2.0)]
        return jnp.stack([*found, mml.codelength(law, time)])

    def both(u):
        value, back = jax.vjp(ask, u)
        return value, back(jnp.ones_like(value))

    assert not any(np.isnan(x).any() for x in jax.tree.leaves(jax.jit(both)(outputs(np.float32))))


def test_a_codelength_has_a_gradient_in_single_precision_when_units_enter_far_in_the_tail(x64):
    def length(u):
        time, upper, entry = ROWS.T.astype(u.dtype)
        return mml.codelength(mml.Weibull.from_unconstrained(u), time, upper=upper, entry=entry)

    def gradient(u):
        return quick_jit(jax.grad(length))(u)

    u = np.array([0.04, -1.4])
    assert_allclose(gradient(u.astype(np.float32)), gradient(u), rtol=1e-3)


def test_a_weibull_beyond_the_range_of_its_scale():
    law = mml.Weibull.from_location_spread(jnp.float32(90), jnp.float32(100))
    assert (law.scale, law.location) == (INF, 90)
    assert_allclose(law.log_survival(1.0), -np.exp(-0.9), rtol=1e-6)
    assert_allclose(law.cdf(1.0), 1 - np.exp(-np.exp(-0.9)), rtol=1e-6)
    assert_allclose(mml.Weibull.from_unconstrained([1e4, 90.0]).to_unconstrained(), [1e4, 90])
    with pytest.raises(ValueError, match="spread must be positive"):
        mml.Weibull.from_location_spread(0.0, -1.0)


def test_the_leaves_of_a_weibull_are_its_shape_and_scale_however_it_was_made():
    law, time = mml.Weibull.from_unconstrained(jnp.log(jnp.array([3.0, 0.5]))), jnp.array([6.0])
    assert jax.tree.structure(law) == jax.tree.structure(mml.Weibull(2.0, 3.0))
    assert_allclose(jax.tree.leaves(law), [2, 3], rtol=1e-6)
    assert pickle.loads(pickle.dumps(law)).to_dict() == vars(law)
    slopes = jax.grad(mml.log_likelihood)(law, time)
    assert_allclose(jax.tree.leaves(slopes), [0.5 - 3 * np.log(2), 2], rtol=1e-5)
    moved = optax.apply_updates(law, mml.Weibull(jnp.array(1.0), jnp.array(3.0)))
    edited = eqx.tree_at(lambda x: x.scale, law, jnp.array(12.0))
    assert_allclose([moved.log_survival(6.0), edited.log_survival(6.0)], [-1, -0.25], rtol=1e-5)
    assert_allclose(mml.fisher_information(law, time)[1, 1], 4 / 9, rtol=1e-5)


def test_a_dataset_that_is_all_padding_has_a_log_likelihood_of_zero():
    assert mml.log_likelihood(mml.Weibull(1.0, 1.0), [np.nan, 2.0], count=[0, 0]) == 0
    found = mml.log_likelihood(mml.Weibull(1.0, 1.0), [[1.0], [2.0], [-1]], count=[[1], [0], [1]])
    assert_array_equal(found, [-1, 0, np.nan])
