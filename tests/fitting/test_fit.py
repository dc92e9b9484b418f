import collections

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import mmljax as mml
from benchmarks.robustness import families as sweep
from mmljax._numerics import lbfgs
from tests.helpers import FAMILIES, REFERENCE, censored_sample, quick_jit
from tests.oracles import families as oracle


@pytest.mark.parametrize("criterion", ["ml", "invariant", "half_cauchy"])
@pytest.mark.parametrize("family", FAMILIES)
def test_reference_fits(family, criterion):
    for name, case in REFERENCE.items():
        options = {"method": "ml"} if criterion == "ml" else {"prior": criterion}
        censoring = mml.TypeII() if case.get("type2") else "auto"
        result = mml.fit(
            case["time"],
            case.get("event"),
            count=case.get("count"),
            family=family,
            censoring=censoring,
            **options,
        )
        for key, value in case["expected"][family][criterion].items():
            if key in ("codelength", "log_likelihood"):
                tolerance, found = 1e-5, getattr(result, key)
            else:
                found = getattr(result.params, key)
                tolerance = 2e-6 * (max(1, result.params.sigma) if key == "mu" else value)
            assert abs(found - value) < tolerance, (name, key)


@pytest.mark.parametrize(
    ("family", "scheme", "options"),
    [
        ("weibull", "multiple", {}),
        ("lognormal", "type1", {}),
        ("weibull", "complete", {"prior": mml.HalfCauchyPrior(1e9)}),
        ("exponential", "type2", {"method": "ml"}),
    ],
)
def test_lbfgs_agrees_with_newton_under_vmap(x64, family, scheme, options):
    time, event, declared = censored_sample(scheme, (40, 15))
    time[3, 0] = np.nan

    def fit_by(solver):
        def one(time, event):
            return mml.fit(time, event, family=family, censoring=declared, solver=solver, **options)

        return quick_jit(jax.vmap(one))(time, event)

    newton, other = fit_by("newton"), fit_by("lbfgs")
    assert list(newton.status) == list(other.status) == [0, 0, 0, mml.Status.NAN_TIME] + [0] * 36
    assert_allclose(jax.tree.leaves(other.params), jax.tree.leaves(newton.params), rtol=1e-8)


def test_lbfgs_stops_evaluating_once_it_has_converged(x64):
    evaluations = []

    def bowl(point, centre):
        jax.debug.callback(evaluations.append, point)
        return jnp.sum((point - centre) ** 2)

    point, _ = lbfgs.descend(bowl, np.zeros((2, 1)), np.array([[1.0], [2.0]]), np.ones(1, bool))
    assert_allclose(point, [[1], [2]])
    assert 0 < len(evaluations) < 30


def test_the_default_prior_ignores_the_time_unit():
    time, event = mml.load_dataset("genfan")
    chosen = [mml.select(time * unit, event) for unit in 10.0 ** np.arange(-12, 13, 3)]
    assert_allclose(
        [x.fits["weibull"].params.shape for x in chosen],
        chosen[4].fits["weibull"].params.shape,
        rtol=1e-9,
    )
    assert_allclose([x.margin for x in chosen], chosen[4].margin, rtol=1e-9)
    assert {x.best for x in chosen} == {"lognormal"}


@pytest.mark.parametrize(
    ("family", "criterion"),
    [
        ("weibull", "invariant"),
        ("weibull", "exposure"),
        ("weibull", "ml"),
        ("lognormal", "half_cauchy"),
    ],
)
def test_hostile_sweep(family, criterion):
    batch, tally = sweep.hostile_batch(np.random.default_rng(5), 1500, 2, 24), collections.Counter()
    assert sweep.faults_of_batch(batch, family, criterion, 12, tally) == []
    assert min(tally["OK"], tally["NO_FAILURES"], tally["NO_SPREAD"]) > 10


def test_the_lower_of_two_half_cauchy_minima_is_returned():
    data = oracle.Dataset(
        "lognormal", np.exp(11.2 + 19 * stats.norm.ppf((np.arange(26) + 0.5) / 26))
    )
    minima = [
        optimize.minimize(
            data.objective("half_cauchy"),
            [mu, 3.0],
            method="L-BFGS-B",
            bounds=[bounds, (2, 4)],
            tol=1e-14,
        )
        for mu, bounds in ((0.3, (-1, 2)), (7.0, (5, 10)))
    ]
    # Each is inside its bounds, and the one nearer the data is the higher.
    assert -1 < minima[0].x[0] < 2 and 5 < minima[1].x[0] < 10
    assert minima[0].fun < minima[1].fun - 0.1
    result = mml.fit(data.time, family="lognormal", prior="half_cauchy")
    assert_allclose(oracle.point_of(result.params), minima[0].x, atol=1e-4)


def test_known_shape_and_the_exponential():
    time, event, _ = censored_sample("multiple")
    ml = mml.fit(time, event, method="ml", shape=2.5)
    assert ml.params.shape == 2.5
    assert_allclose(ml.params.scale, (np.sum(time**2.5) / event.sum()) ** 0.4, rtol=1e-12)
    result, data = (
        mml.fit(time, event, family="exponential"),
        oracle.Dataset("weibull", time, event),
    )
    best = optimize.minimize_scalar(
        lambda x: data.codelength(x, 0, known_shape=True), (0, 2), tol=1e-10
    )
    assert_allclose([np.log(result.params.scale), result.codelength], [best.x, best.fun], rtol=1e-7)
    assert_allclose(mml.codelength(result.params, time, event), result.codelength, rtol=1e-12)
    assert_allclose(result.assertion + result.detail, result.codelength)


def test_one_failure_is_served_by_a_time_unit_or_a_known_shape():
    data = {"time": [400.0, 900.0], "event": [1, 0], "count": [1, 5]}
    objective = oracle.Dataset("weibull", **data).objective("half_cauchy", unit=1000.0)
    result = mml.fit(**data, prior=mml.HalfCauchyPrior(1000.0))
    assert_allclose(
        oracle.point_of(result.params), oracle.minimise(objective, np.array([8.0, 0]))[0], atol=1e-6
    )
    assert_allclose(mml.fit(**data, method="ml", shape=1.0).params.scale, 4900)


def test_random_censoring():
    time, event, declared = censored_sample("random")
    n, d = len(time), event.sum()
    observed, result = mml.fit(time), mml.fit(time, event, censoring=declared)
    phi, (shape, scale) = (d + 0.5) / (n + 1), jax.tree.leaves(observed.params)
    binomial = -(d + 0.5) * np.log(phi) - (n + 0.5 - d) * np.log(1 - phi) + (1 + np.log(n / 12)) / 2
    assert_allclose(result.codelength, observed.codelength + binomial, rtol=1e-12)
    assert_allclose(result.params.scale, scale * phi ** (-1 / shape), rtol=1e-10)
    assert_allclose(result.censoring_params.scale, scale * (1 - phi) ** (-1 / shape), rtol=1e-10)
    assert_allclose(
        mml.codelength(result.params, time, event, censoring=declared),
        result.codelength,
        rtol=1e-12,
    )


def test_a_users_prior_is_a_density_in_the_natural_parameters():
    def papers(params):
        return jnp.log(4 / np.pi**2) - jnp.log1p(params.shape**2) - jnp.log1p(params.scale**2)

    case = REFERENCE["complete_small"]
    result, expected = (
        mml.fit(case["time"], prior=papers),
        case["expected"]["weibull"]["half_cauchy"],
    )
    assert_allclose(
        [*jax.tree.leaves(result.params), result.codelength], list(expected.values()), rtol=2e-6
    )


def test_a_users_prior_is_not_cached_past_a_change():
    centre = [1.0]

    def prior(params):
        return -50 * jnp.log(params.shape / centre[0]) ** 2

    time = censored_sample("complete")[0]
    first = mml.fit(time, prior=prior).params.shape
    centre[0] = 3.0
    assert first < 1.2 < 2.2 < mml.fit(time, prior=prior).params.shape


def test_counts_repeat_rows_and_zero_pads():
    time, event, _ = censored_sample("multiple")
    count = np.arange(12) % 4
    padded = np.where(count > 0, time, [np.nan, 0, 0, 0, 0, 0, 0, 0, -np.inf, 0, 0, 0])
    for family in FAMILIES:
        short = mml.fit(padded, np.where(count > 0, event, 7), count=count, family=family)
        long = mml.fit(np.repeat(time, count), np.repeat(event, count), family=family)
        assert_allclose(
            [short.codelength, short.params.spread],
            [long.codelength, long.params.spread],
            rtol=1e-11,
        )


def test_host_inputs_get_double_precision_and_jax_inputs_keep_theirs():
    assert not jax.config.jax_enable_x64
    time, event = mml.load_dataset("genfan")
    exact = mml.fit(time, event)
    for columns in (
        (list(time), list(event)),
        (pd.Series(time), pd.Series(event, dtype="Int64")),
        (time.astype("f4"), jnp.array(event)),
    ):
        result = mml.fit(*columns)
        assert result.params.shape == exact.params.shape
        assert result.params.quantile(0.1).dtype == np.float64
    inside = jax.jit(lambda x: x * np.float32(mml.fit(time, event).params.shape))(1.0)
    assert_allclose(inside, exact.params.shape, rtol=1e-6)
    for family in FAMILIES:
        single = jax.jit(lambda t, e, f=family: mml.fit(t, e, family=f))(
            jnp.array(time, "f4"), event
        )
        assert single.codelength.dtype == np.float32
        assert_allclose(
            jax.tree.leaves(single.params),
            jax.tree.leaves(mml.fit(time, event, family=family).params),
            rtol=3e-5,
        )


def test_selection_scores():
    time, event = mml.load_dataset("genfan")
    expected = REFERENCE["genfan"]["expected"]
    for family in FAMILIES:
        ml, data = expected[family]["ml"], oracle.Dataset(family, time, event)
        log_spread = np.log(ml.get("sigma") or 1 / ml["shape"])
        grid, step = np.linspace(5, 20, 1500, retstep=True)
        scores = {
            "mml": expected[family]["invariant"]["codelength"],
            "aic": 4 - 2 * ml["log_likelihood"],
            "bic": 2 * np.log(70) - 2 * ml["log_likelihood"],
            "si": -special.logsumexp([data.log_likelihood(x, log_spread) for x in grid], b=step),
        }
        for criterion, score in scores.items():
            assert_allclose(
                mml.select(time, event, criterion=criterion).scores[family],
                score,
                atol=1e-5,
                rtol=0,
            )
    bic = mml.select(time, event, criterion="bic")
    assert_allclose(bic.margin, 135.152719943 - 134.549648222, atol=1e-7)
    assert (bic.best, bic.strength, bic.decisive) == ("lognormal", "cannot tell", False)


def test_selection_in_a_batch():
    p = (np.arange(100) + 0.5) / 100
    time = np.stack([stats.weibull_min.ppf(p, 2), stats.lognorm.ppf(p, 1), np.ones(100)])
    chosen = mml.select(time)
    assert list(chosen.best) == ["weibull", "lognormal", ""]
    assert list(chosen.strength) == ["very strong", "very strong", ""]
    assert list(chosen.to_frame()["status"]) == ["ok", "ok", "no_spread"]
    assert "1 no_spread" in repr(chosen)


def test_results_read_well():
    time, event = mml.load_dataset("genfan")
    result = mml.fit(time, event)
    assert repr(result).splitlines()[:2] == ["weibull fit by mml", "shape           0.979643"]
    assert result.to_dict()["params"] == {
        "shape": result.params.shape,
        "scale": result.params.scale,
    }
    assert result.to_frame().loc[0, "codelength"] == result.codelength
    assert_allclose(result.to_scipy().ppf(0.1), result.params.quantile(0.1), rtol=1e-12)
    ml = mml.fit(time, event, method="ml")
    data = oracle.Dataset("weibull", time, event)
    assert_allclose(ml.codelength, data.codelength(*oracle.point_of(ml.params)), rtol=1e-10)
    other = mml.fit(time, event, method="ml", prior="half_cauchy")
    assert_allclose(
        other.codelength, data.codelength(*oracle.point_of(ml.params), "half_cauchy"), rtol=1e-10
    )
