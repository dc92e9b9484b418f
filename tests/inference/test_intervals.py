import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import mmljax as mml
from tests.helpers import FAMILIES, REFERENCE, censored_sample, central_difference, quick_jit
from tests.oracles import families as oracle

TIME, EVENT, _ = censored_sample("multiple")


@pytest.mark.parametrize("family", FAMILIES)
def test_standard_errors_and_wald_intervals_match_survreg(family):
    result = mml.fit(*mml.load_dataset("genfan"), family=family, method="ml")
    errors, expected = (
        result.standard_errors(),
        REFERENCE["genfan"]["survreg_standard_errors"][family],
    )
    assert_allclose([errors[name] for name in expected], list(expected.values()), rtol=1e-8)
    reach = stats.norm.ppf([0.025, 0.975])
    assert_allclose(
        result.interval("location", method="wald"),
        result.params.location + reach * expected["location"],
        rtol=1e-8,
    )
    name = "shape" if family == "weibull" else "sigma"
    spread = getattr(result.params, name) * np.exp(reach * expected["log_spread"])
    assert_allclose(result.interval(name, method="wald"), spread, rtol=1e-8)
    assert_allclose(errors[name], getattr(result.params, name) * expected["log_spread"], rtol=1e-8)


@pytest.mark.parametrize("family", FAMILIES)
def test_profile_bounds_sit_on_the_likelihood_ratio_limit(family):
    result, data = mml.fit(TIME, EVENT, family=family), oracle.Dataset(family, TIME, EVENT)
    limit = oracle.minimise(data.objective("ml"), data.start())[1] + stats.chi2.ppf(0.9, 1) / 2
    law = oracle.LAWS[family]

    def profiled(log_time, w):
        return optimize.minimize_scalar(
            lambda s: -data.log_likelihood(log_time - np.exp(s) * w, s), (-1, 0)
        ).fun

    for bound in result.quantile_interval(0.1, 0.9, method="profile"):
        assert_allclose(profiled(np.log(bound), law.ppf(0.1)), limit, atol=1e-7)
    for bound in result.survival_interval(5.0, 0.9, method="profile"):
        assert_allclose(profiled(np.log(5), law.isf(bound)), limit, atol=1e-7)


@pytest.mark.parametrize("data", [(TIME, EVENT), ([1.0, 2.0, *[3.0] * 28], np.arange(30) < 2)])
def test_weibull_conditional_bounds_by_adaptive_quadrature(data):
    time, event = np.array(data[0]), data[1]
    result, d, x = mml.fit(time, event), event.sum(), np.log(time)

    def log_sum(k):
        return special.logsumexp(k * x)

    def integral(chance, top=40.0):
        def density(k):
            return (
                k ** (d - 2)
                * np.exp(k * x[event].sum() - d * (log_sum(k) - log_sum(1)))
                * chance(k)
            )

        return integrate.quad(
            density, 0, top, epsabs=0, epsrel=1e-10, limit=300, points=[top / 1000, top / 30]
        )[0]

    def below(life, p):
        return integral(
            lambda k: stats.gamma.sf(
                -np.log1p(-p) * np.exp(min(log_sum(k) - k * np.log(life), 50)), d
            )
        )

    exact = {"method": "conditional"}
    found = [
        [integral(lambda k: 1, bound) for bound in result.interval("shape", **exact)],
        [below(bound, 0.01) for bound in result.quantile_interval(0.01, **exact)],
        [below(bound, 1 - 1 / np.e) for bound in result.interval("scale", **exact)],
        [below(2.5, 1 - bound) for bound in result.survival_interval(2.5, **exact)],
    ]
    assert_allclose(np.array(found) / integral(lambda k: 1), [[0.025, 0.975]] * 4, atol=2e-6)


def test_lognormal_conditional_bounds_are_the_classical_ones_for_complete_data():
    time = censored_sample("complete")[0][:6]
    result, mean, s = (
        mml.fit(time, family="lognormal"),
        np.log(time).mean(),
        np.log(time).std(ddof=1),
    )
    tails = np.array([0.025, 0.975])
    assert_allclose(result.interval("mu"), mean + s / np.sqrt(6) * stats.t.ppf(tails, 5), rtol=1e-6)
    assert_allclose(result.interval("sigma"), s * np.sqrt(5 / stats.chi2.isf(tails, 5)), rtol=1e-6)
    factor = stats.nct.ppf(tails, 5, np.sqrt(6) * stats.norm.ppf(0.1)) / np.sqrt(6)
    assert_allclose(result.quantile_interval(0.1), np.exp(mean + s * factor), rtol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_conditional_bounds_on_lives_by_brute_force(family):
    result, data = mml.fit(TIME, EVENT, family=family), oracle.Dataset(family, TIME, EVENT)
    shift, log_spread = np.meshgrid(np.linspace(-5, 5, 1500), np.linspace(-2.5, 3.5, 400))
    sigma = np.exp(log_spread)
    mu = 1 + sigma * shift
    w = (data.x - mu[..., None]) / sigma[..., None]
    failed = oracle.log_pdf(family, w) - log_spread[..., None]
    weight = special.softmax(np.where(EVENT, failed, oracle.log_sf(family, w)).sum(-1) + log_spread)
    running, age = np.cumsum(weight, 1) - weight / 2, np.minimum((np.log(2) - mu) / sigma, 6)
    if family == "weibull":
        mean = np.exp(mu) * special.gamma(1 + sigma)
        remaining = mean * special.gammaincc(sigma, np.exp(age)) * np.exp(np.exp(age))
    else:
        mean = np.exp(np.minimum(mu + sigma**2 / 2, 600))
        remaining = mean * stats.norm.sf(age - sigma) / stats.norm.sf(age) - 2

    def below(bound, values):
        return sum(np.interp(bound, *row) for row in zip(values, running, strict=True))

    for values, bounds in (
        (mean, result.interval("mean", 0.8, method="conditional")),
        (remaining, result.remaining_life_interval(2.0, 0.8, method="conditional")),
    ):
        assert_allclose([below(bound, values) for bound in bounds], [0.1, 0.9], atol=2e-4)


def test_known_shape_gives_the_chi_square_interval():
    result = mml.fit(TIME, EVENT, family="exponential")
    assert_allclose(
        result.interval("scale", method="conditional"),
        2 * TIME.sum() / stats.chi2.isf([0.025, 0.975], 2 * EVENT.sum()),
        rtol=1e-6,
    )
    assert result.interval("shape") == (1, 1)
    d, ml = EVENT.sum(), TIME.sum() / EVENT.sum()
    ratio = ml / np.array(result.interval("scale", method="profile"))
    assert_allclose(2 * d * (ratio - 1 - np.log(ratio)), stats.chi2.ppf(0.95, 1), rtol=1e-7)
    assert ratio[0] > 1 > ratio[1]


def test_random_censoring_uses_every_time():
    result = mml.fit(TIME, EVENT, method="ml", censoring=mml.RandomCensoring())
    assert_allclose(result.interval("shape"), mml.fit(TIME).interval("shape"), rtol=1e-8)
    point = np.array([*jax.tree.leaves(result.params)])
    covariance = np.linalg.inv(
        mml.observed_information(result.params, TIME, EVENT, censoring=result.censoring)
    )
    expected = point[1] * np.exp(
        stats.norm.ppf([0.025, 0.975]) * np.sqrt(covariance[1, 1]) / point[1]
    )
    assert_allclose(result.interval("scale", method="wald"), expected, rtol=1e-8)


def test_sides_ranges_and_shapes():
    result = mml.fit(TIME, EVENT, family="lognormal")
    lower, upper = result.interval("sigma", 0.8)
    assert_allclose(result.interval("sigma", 0.9, side="lower"), (lower, np.inf))
    assert_allclose(result.interval("sigma", 0.9, side="upper"), (0, upper))
    assert_allclose(result.interval("sigma", 0.1, side="lower"), (upper, np.inf))
    lower, upper = result.survival_interval([0, 1e-30, 2, 1e30])
    assert np.all((lower >= 0) & (lower <= upper) & (upper <= 1))
    assert lower[0] == 1
    with pytest.raises(ValueError, match=r"such as 0\.95"):
        result.interval("mu", 95)
    with pytest.raises(mml.DataError, match="method='profile'"):
        mml.fit([1.0, 2.0], [1, 0], method="ml").interval("shape", method="conditional")


def test_a_batch_equals_its_rows():
    time, event, _ = censored_sample("multiple", (3, 12))
    event[1] = False
    lower, _ = mml.fit(time, event).quantile_interval([[0.1], [0.5]])
    assert lower.shape == (2, 3)
    assert np.isnan(lower[:, 1]).all()
    assert_allclose(lower[1, 2], mml.fit(time[2], event[2]).quantile_interval(0.5)[0], rtol=1e-8)


def test_changed_data_are_noticed():
    time = censored_sample("complete", (4000, 20))[0]
    result = mml.fit(time, method="ml")
    assert np.isfinite(result.standard_errors()["shape"]).all()
    time[5, 5] *= 2
    with pytest.raises(mml.DataError, match="have changed"):
        result.standard_errors()


@pytest.mark.parametrize("method", ["wald", "profile", "conditional", "matching"])
def test_intervals_are_differentiable(x64, method):
    time, event, _ = censored_sample("multiple" if method == "matching" else "complete")
    run = quick_jit(
        jax.value_and_grad(
            lambda t: mml.fit(t, event, method="ml").quantile_interval(0.1, method=method)[0]
        )
    )
    assert_allclose(
        run(time)[1] @ time**2, central_difference(lambda t: run(t)[0], time, time**2), rtol=1e-4
    )


def test_single_precision_intervals():
    single = mml.fit(jnp.asarray(TIME, np.float32), EVENT).quantile_interval(0.1)
    assert single[0].dtype == np.float32
    assert_allclose(single, mml.fit(TIME, EVENT).quantile_interval(0.1), rtol=1e-4)


def test_conditional_intervals_cover_under_type_two_censoring():
    estimator = mml.Estimator("ml", interval="conditional")
    study = mml.monte_carlo(
        mml.Weibull(2.0, 1.0),
        20,
        estimator,
        censoring=mml.TypeII(5),
        replicates=25_000,
        quantities=["shape", "B10"],
        metrics=["lower_coverage", "upper_coverage"],
    )
    for side in ("lower_coverage", "upper_coverage"):
        assert_allclose([row["value"] for row in study.where(metric=side).rows], 0.975, atol=0.004)
    coverage = [row["value"] for row in study.where(metric="coverage", failed=0).rows]
    assert_allclose(coverage, [0.95, 0.95], atol=0.005, rtol=0)
