"""``pool``. Each program takes seconds to compile, so the tests share a few shapes."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mmljax as mml
from mmljax._inference.pool import grouping
from mmljax._inference.pool.blocks import overview_block
from mmljax._inference.pool.group_integral import integrate
from mmljax._inference.pool.likelihood import Groups
from mmljax._inference.pool.model import Normal, log_centre_prior
from mmljax._observations.data import Data
from tests.helpers import quick_jit
from tests.oracles import windows as window_oracle
from tests.oracles.pool import Pooled, centre_prior

INF = np.inf
TIME = np.array(
    [
        [0.21, 0.34, 0.48, 0.55, 0.71, 0.83, 0.97, 1.0],
        [0.62, 0.9, 1.2, 1.3, np.nan, -1.0, 0.0, 0.0],
        [0.8, 1.1, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0],
    ]
)
EVENT = np.array([[1] * 7 + [0], [1] * 3 + [0] * 5, [0] * 8])
COUNT = np.array([[1] * 7 + [9], [1, 2, 1, 20, 0, 0, 0, 0], [10, 25, 0, 0, 0, 0, 0, 0]])
WINDOWS = [
    [(0.2, 0.5, 0.2, 3), (0.5, 0.9, 0.1, 4), (0.7, 0.7, 0.3, 1), (1.0, INF, 0.2, 6)],
    [(0.4, 0.4, 0.1, 1), (0.6, 1.2, 0.6, 2), (1.1, 1.1, 0.2, 1), (1.2, INF, 0.4, 12)],
    [(0.9, INF, 0.5, 5), (1.0, INF, 0.1, 5), (1.1, INF, 0.3, 2), (1.3, INF, 0.2, 3)],
]


@pytest.fixture(scope="module")
def pooled():
    return mml.pool(TIME, EVENT, count=COUNT)


@pytest.fixture(scope="module")
def oracle():
    rows = np.stack([TIME, np.where(EVENT, TIME, INF), 0 * COUNT, COUNT], -1)
    return Pooled("weibull", [x[x[:, 3] > 0] for x in rows])


def test_estimates_and_codelengths_match_dense_grids(pooled, oracle):
    assert_allclose(pooled.params.location, oracle.means(oracle.mu), atol=0.01)
    assert_allclose(pooled.params.spread, oracle.means(oracle.sigma), rtol=0.01)
    assert_allclose(pooled.population.location_width, oracle.location_width, rtol=0.02)
    assert_allclose(pooled.codelength, oracle.codelength, atol=0.01)
    assert_allclose(pooled.one_law_codelength, oracle.one_law_codelength, atol=0.01)
    assert pooled.differ


def test_so_do_the_evidence_and_the_prior_for_inspected_units_that_entered_late():
    time, upper, entry, count = np.moveaxis(WINDOWS, -1, 0)
    # A usual population, one of nearly identical groups, and one far wider than a spread.
    nodes = np.array([[0.2, -0.6, 0.4, 0.2], [0.3, -0.3, 1e-3, 1e-3], [0.5, -1.2, 2.0, 0.3]])

    def both(data, nodes):
        whole = jax.tree.map(lambda x: x.reshape(1, -1), data)
        overview = jax.tree.map(lambda x: x[0], overview_block(None, whole, None, None)[0])
        nodes = nodes._replace(location=nodes.location - jnp.log(overview.unit))
        evidence = integrate(Groups.of(data, overview.unit, mml.LogLogistic), nodes).normalised()[1]
        return evidence, log_centre_prior(nodes, overview, family=mml.LogLogistic)

    with jax.enable_x64(True):
        found = quick_jit(both)(Data(time, None, count, None, upper, entry), Normal(*nodes.T))
    z, rows = np.linspace(-7, 7, 281), np.reshape(WINDOWS, (-1, 4)).T
    mass = np.outer(*[stats.norm.pdf(z) * 0.05] * 2)
    for (m, s, tau, omega), evidence in zip(nodes, found[0].T, strict=True):
        point = (m + tau * z[:, None, None, None], s + omega * z[:, None, None])
        terms = window_oracle.row_log_likelihoods("loglogistic", *point, time, upper, entry)
        likelihood = np.exp(np.sum(count * terms, -1))
        assert_allclose(evidence, np.log(np.einsum("ij,ijk", mass, likelihood)), atol=0.01)
    assert_allclose(np.exp(found[1]), centre_prior(stats.logistic, rows, *nodes.T[:3]), rtol=1e-6)


def test_bounds_leave_the_stated_mass_outside(pooled, oracle):
    lower, upper = np.log(pooled.quantile_interval(0.1, 0.9))
    assert_allclose(oracle.below(oracle.log_life(0.1), lower), 0.05, atol=0.003)
    assert_allclose(oracle.below(oracle.log_life(0.1), upper), 0.95, atol=0.003)
    # A lower bound on a B-life is an upper bound on the fraction failed by then.
    survival, open_end = pooled.survival_interval(np.exp(lower), side="lower")
    assert_allclose(survival, 0.9, atol=0.002)
    assert_array_equal(open_end, 1)


def test_the_population_predicts_a_new_group(pooled, oracle):
    life = pooled.population.quantile(0.1)
    w = (np.log(life) - oracle.mu) / oracle.sigma
    with np.errstate(over="ignore"):
        failing, density = (
            np.sum(oracle.new_group * x)
            for x in (oracle.law.cdf(w), oracle.law.pdf(w) / oracle.sigma / life)
        )
    assert_allclose(failing, 0.1, atol=0.002)
    assert_allclose(np.exp(pooled.population.log_prob(life)), density, rtol=0.02)
    assert_allclose(pooled.population.survival([0, life, INF]), [1, 0.9, 0])
    bounds = np.log(pooled.population.quantile_interval(0.1, 0.9))
    outside = oracle.below(oracle.log_life(0.1), bounds, [oracle.new_group] * 2)
    assert_allclose(outside, [0.05, 0.95], atol=0.003)


def test_labels_order_and_the_unit_change_nothing(pooled):
    lots = np.repeat([["worn"], ["fair"], ["good"]], 8, 1)
    units = {"hours": 1e7 * TIME, "failed": EVENT == 1, "lot": lots}
    table = pd.DataFrame({k: np.repeat(x, COUNT.ravel()) for k, x in units.items()})
    table = table.sample(frac=1, random_state=0)
    found = mml.pool(table.hours, table.failed, group=table.lot.astype("category"))
    frame = pickle.loads(pickle.dumps(found)).to_frame().set_index("group")
    assert found.groups == tuple(frame.index) == ("fair", "good", "worn")
    assert_array_equal(frame[["units", "failures"]], [[24, 4], [35, 0], [16, 7]])
    assert_allclose(frame["scale"] / 1e7, pooled.params.scale[[1, 2, 0]], rtol=1e-9)
    assert_allclose(found.codelength - 11 * np.log(1e7), pooled.codelength, rtol=1e-9)
    assert "The groups differ" in repr(found)
    with pytest.raises(mml.DataError, match="different orders"):
        mml.pool(table.hours, table.failed, group=table.lot.sort_index())


def test_ragged_groups_keep_every_row():
    rng = np.random.default_rng(0)
    group = rng.permutation(np.repeat(np.arange(300), [700] + [3] * 299))
    time = rng.integers(1, 500, len(group)).astype(float)
    rows = grouping.merged(grouping.by_label(Data.of(time), group))
    batches, order = grouping.in_batches(rows)
    totals = np.concatenate([np.sum(x.count * x.time, 1) for x in batches])
    assert len(batches) == 2
    assert_array_equal(totals, np.bincount(group, time)[list(order)])


def test_the_weibulls_sums_match_scipy_on_long_groups_and_empty_ones():
    rng = np.random.default_rng(1)
    time, event = rng.uniform(1, 3, (2, 64)), rng.random((2, 64)) < 0.4
    entry, count = (
        time * rng.random((2, 64)) * (time > 2),
        np.outer([1.0, 0.0], rng.integers(0, 3, 64)),
    )

    def both(data):
        groups = Groups.of(data, jnp.float64(2), mml.Weibull)
        location, log_spread = (jnp.full((1, 1, 2, 1), x) for x in (0.3, -0.7))
        return [x(log_spread)(location).ravel() for x in (groups.section, groups.section_by_rows)]

    with jax.enable_x64(True):
        found = jax.jit(both)(Data(time, event, count, None, None, entry))
    misfit = window_oracle.misfit(
        "weibull", time[0], np.where(event, time, INF)[0], entry[0], count[0]
    )
    assert_allclose(found, [[-misfit((0.3 + np.log(2), -0.7)), 0]] * 2, rtol=1e-12)


def test_single_precision_gradients_in_a_batch_with_a_bad_dataset(pooled):
    def loss(time):
        fit = mml.pool(time, EVENT, count=COUNT)
        return jnp.nansum(fit.params.location[..., 2] + fit.codelength), fit

    time = jnp.asarray([TIME, -TIME], np.float32)
    gradient, fit = jax.jit(jax.grad(loss, has_aux=True))(time)
    assert fit.params.shape.dtype == np.float32
    assert_array_equal(fit.status, [mml.Status.OK, mml.Status.NEGATIVE_TIME])
    assert_allclose(fit.params.scale, [pooled.params.scale, [np.nan] * 3], rtol=1e-3)
    assert_array_equal(gradient[1], 0)
    assert_array_equal(np.asarray(gradient[0])[COUNT == 0], 0)
    direction = np.random.default_rng(0).normal(size=TIME.shape)
    ends = [mml.pool(TIME + x * direction, EVENT, count=COUNT) for x in (1e-5, -1e-5)]
    above, below = (x.params.location[2] + x.codelength for x in ends)
    assert_allclose(np.vdot(gradient[0], direction), (above - below) / 2e-5, rtol=0.01)


def test_failures_tied_at_a_groups_last_time_are_refused():
    time, count = TIME.copy(), COUNT.copy()
    time[1, :4], count[1, 0] = 1.3, 12
    with pytest.raises(mml.DataError, match=r"Group 1: its failures are all tied.*upper"):
        mml.pool(time, EVENT, count=count)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"event": 0 * EVENT}, "no failures in any group.*weibayes"),
        ({"count": COUNT + 1}, r"Group 1: Row 4 \(time nan"),
        ({"event": 2 * EVENT}, "Group 0: Row 0.*neither 1"),
        ({"time": np.ones((3, 8))}, "all equal"),
        ({"group": list("abc")}, "one label for each of the 8 rows"),
        ({"group": [*"aaaabbb", None]}, "Row 7 has no group"),
        ({"time": TIME[0], "event": EVENT[0], "count": None}, "several groups"),
        ({"family": "exponential"}, "free spread"),
        ({"family": "gamma"}, "a location and a spread"),
    ],
)
def test_refusals_name_the_cause(changes, words):
    with pytest.raises(ValueError, match=words):
        mml.pool(**{"time": TIME, "event": EVENT, "count": COUNT} | changes)


def test_questions_that_have_no_answer_are_refused(pooled):
    with pytest.raises(ValueError, match=r"beyond 0\.999"):
        pooled.quantile_interval(0.1, 0.99999)
    with pytest.raises(ValueError, match="last axis of 1"):
        pooled.quantile_interval([0.1, 0.5])
    with pytest.raises(TypeError, match="Use interval"):
        pooled.standard_errors()


def test_a_dataset_without_failures_is_pointed_to_pool():
    with pytest.raises(mml.DataError, match=r"weibayes.*use pool"):
        mml.fit([1.0, 2.0], [0, 0])
