"""Regression, and the choice of covariates."""

import itertools
import json
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mmljax as mml
from benchmarks.accuracy.covariates import accelerated_test
from mmljax import Status
from mmljax._app.cli import main
from tests.helpers import REGRESSIONS, central_difference, quick_jit, rows_of
from tests.oracles import windows as window_oracle

INF = np.inf
MOTORS = rows_of(REGRESSIONS["imotor"])
STRESS = np.array(REGRESSIONS["imotor"]["covariates"]["arrhenius"])


def sample(shape=(30,), effects=(0.6,), seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(*shape, len(effects)))
    life = np.exp(x @ effects) * rng.weibull(2.0, shape)
    return {"time": np.minimum(life, 1.3), "event": life <= 1.3, "x": x}


def misfit(family, x, time, upper, entry=None, count=None):
    """By SciPy, in the intercept, the coefficients and the log spread."""
    time, count = np.array(time, float), np.ones(len(x)) if count is None else np.array(count)
    rows = (time, upper, 0.0 if entry is None else np.array(entry, float))
    return lambda p: (
        -count @ window_oracle.row_log_likelihoods(family, p[0] + x @ p[1:-1], p[-1], *rows)
    )


def point_of(result):
    return np.hstack([result.intercept, result.coefficients, np.log(result.spread)])


@pytest.mark.parametrize("family", window_oracle.LAWS)
def test_reference_fits_standard_errors_and_predictions(family):
    for name, case in REGRESSIONS.items():
        result = mml.regress(**rows_of(case), x=case["covariates"], family=family, method="ml")
        expected = case["fits"][family]
        found = [
            *point_of(result),
            result.log_likelihood,
            *np.hstack([*result.standard_errors().values()]),
        ]
        wanted = [expected["intercept"], *expected["beta"], np.log(expected["sigma"])]
        assert_allclose(
            found, [*wanted, expected["log_likelihood"], *expected["se"]], rtol=1e-8, err_msg=name
        )
        if known := expected.get("prediction"):
            assert_allclose(
                result.at(known["at"]).quantile(known["p"]), known["quantile"], rtol=1e-8
            )
            lower, upper = result.quantile_interval(known["p"], known["at"], method="wald")
            assert_allclose(
                np.log(upper / lower) / 2, stats.norm.ppf(0.975) * known["se_log"], rtol=1e-8
            )


def expected_hessian(point, x, end, inspections):
    """Of one Weibull unit, by autodiff and quadrature over its outcomes."""
    location, spread = point[0] + point[1] * x, np.exp(point[2])
    edges = np.exp((np.log([1e-300, *(inspections or [end])]) - location) / spread)
    chance, ages = -np.diff(np.exp(-np.append(edges, INF))), [0, *(inspections or [end])]
    time, upper = np.array(ages, float), np.append(ages[1:], INF)
    if not inspections:
        nodes, weights = np.polynomial.legendre.leggauss(150)
        w = np.log(edges[1]) - 15 * (1 + nodes)
        chance = np.append(15 * weights * np.exp(w - np.exp(w)), chance[-1])
        time = np.append(np.exp(location + spread * w), end)
        upper = np.append(time[:-1], INF)
    law = mml.Weibull(1 / spread, np.exp(location))

    def of(values):
        return -chance @ mml.log_likelihood(
            law.from_unconstrained(values), time[:, None], upper=upper[:, None]
        )

    chain = np.array([[1, x, 0], [0, 0, 1]])
    return chain.T @ quick_jit(jax.hessian(of))(law.to_unconstrained()) @ chain


def assertion(point, x, information):
    """For one covariate, under the invariant prior."""
    spread = np.exp(point[2])
    scale = 0.7 * spread / x.std()
    log_prior = (
        stats.cauchy.logpdf(point[1], scale=scale)
        + stats.halfcauchy.logpdf(spread)
        + np.log(spread / 100)
    )
    log_determinant = np.linalg.slogdet(information + np.diag([0, scale**-2, 0]))[1]
    return log_determinant / 2 - log_prior + 1.5 * (1 + np.log(19 / (192 * 2 ** (1 / 3))))


@pytest.mark.parametrize("inspections", [None, [0.5, 0.9, 1.3]])
def test_the_codelength_from_the_expected_hessian_and_scipys_priors(x64, inspections):
    x = np.repeat([-1.0, 2.0], 10)
    life = np.exp(0.2 * x) * np.random.default_rng(1).weibull(2.0, 20)
    time, upper = np.minimum(life, 1.3), np.where(life <= 1.3, life, INF)
    if inspections:
        place = np.searchsorted(inspections, life)
        time, upper = np.array([0, *inspections])[place], np.array([*inspections, INF])[place]
    result = mml.regress(time, upper=upper, x=x, prior="invariant")
    point = point_of(result)
    information = sum(
        10 * expected_hessian(point, level, 1.3, inspections) for level in (-1.0, 2.0)
    )
    detail = misfit("weibull", x[:, None], time, upper)(point)
    assert_allclose(result.codelength, detail + assertion(point, x, information), rtol=1e-9)


def test_units_that_enter_between_inspections_keep_their_information(x64):
    x, entry = np.tile([-1.0, 2.0], 15), np.repeat([0.2, 0.6, 1.0], 10)
    life = np.hypot(entry, np.exp(0.2 * x) * np.random.default_rng(1).weibull(2.0, 30))
    ages = np.array([0, 0.5, 0.9, 1.3, 1.7, INF])
    place = np.searchsorted(ages, life)
    time, upper = np.maximum(ages[place - 1], entry), ages[place]
    result = mml.regress(time, upper=upper, entry=entry, x=x, prior="invariant")
    point = point_of(result)

    def log_chances(p):
        """Of each unit's outcomes, with 0 for a window that closed before it entered."""
        starts = np.maximum(ages[:-1, None], entry)
        found = window_oracle.row_log_likelihoods(
            "weibull", p[0] + p[1] * x, p[2], starts, ages[1:, None], entry
        )
        return np.where(ages[1:, None] > entry, found, 0)

    scores = np.array([central_difference(log_chances, point, d) for d in np.eye(3)])
    information = np.einsum("ikn,jkn,kn", scores, scores, np.exp(log_chances(point)))
    detail = misfit("weibull", x[:, None], time, upper, entry)(point)
    assert_allclose(result.codelength, detail + assertion(point, x, information), rtol=1e-8)


@pytest.mark.parametrize("name", ["imotor", "channing_sex"])
def test_mml_minimises_its_codelength_in_any_units(name):
    rows, (x,) = rows_of(REGRESSIONS[name]), REGRESSIONS[name]["covariates"].values()
    result = mml.regress(**rows, x=np.array(x) - np.mean(x))

    def length(p):
        where = lambda r: (r.intercept, r.coefficients, r.spread, r._codelength)  # noqa: E731
        return eqx.tree_at(where, result, (p[0], p[1:2], np.exp(p[2]), None)).codelength

    point = point_of(result)
    assert_allclose(length(point), result.codelength, rtol=1e-12)
    assert_allclose([central_difference(length, point, d, 1e-6) for d in np.eye(3)], 0, atol=2e-5)
    scaled = {k: None if y is None else 1e6 * np.array(y) for k, y in rows.items()}
    other = mml.regress(**scaled, x=1e4 - 1e-3 * (np.array(x) - np.mean(x)))
    assert_allclose(
        other.at([1e4 - 2e-3]).quantile(0.1), 1e6 * result.at([2]).quantile(0.1), rtol=1e-6
    )
    assert_allclose(other.codelength - np.sum(rows["upper"] < INF) * np.log(1e6), result.codelength)


def test_without_covariates_it_is_fit():
    ours, plain = mml.regress(**MOTORS, x=np.empty((40, 0))), mml.fit(**MOTORS, prior="exposure")
    assert (ours.intercept, ours.spread, ours.codelength) == (
        plain.params.location,
        plain.params.spread,
        plain.codelength,
    )
    assert ours.quantile_interval(0.1, []) == plain.quantile_interval(0.1)
    assert ours.mean_interval([]) == plain.interval("mean")
    assert "intercept" in repr(ours)


def test_matching_bounds_are_students_for_a_complete_lognormal_sample():
    data = sample((12,))
    y, x = np.log(data["time"]), data["x"][:, 0]
    result, line = mml.regress(np.exp(y), x=x, family="lognormal"), stats.linregress(x, y)
    half = stats.t.ppf(0.975, 10) * line.stderr
    assert_allclose(np.subtract(result.interval("x0"), line.slope), [-half, half], rtol=0.02)
    squares = np.sum((y - line.intercept - line.slope * x) ** 2)
    assert_allclose(
        result.interval("spread"), np.sqrt(squares / stats.chi2.isf([0.025, 0.975], 10)), rtol=0.02
    )


def test_profile_bounds_sit_on_the_likelihood_ratio_limit():
    result, of = (
        mml.regress(**MOTORS, x=STRESS, method="ml"),
        misfit("weibull", STRESS[:, None], **MOTORS),
    )
    lives = result.quantile_interval(0.1, [28.8], 0.9, method="profile")
    for life in lives:
        best = optimize.minimize(
            lambda p, y=life: of(
                np.array([np.log(y) - 28.8 * p[0] - np.exp(p[1]) * np.log(-np.log(0.9)), *p])
            ),
            point_of(result)[1:],
            method="Nelder-Mead",
            options={"xatol": 1e-8, "fatol": 1e-11},
        )
        assert_allclose(best.fun + result.log_likelihood, stats.chi2.ppf(0.9, 1) / 2, atol=1e-7)
    assert_allclose(result.survival_interval(lives[0], [28.8], 0.9, method="profile")[0], 0.9)


def test_default_bounds_hold_in_a_two_by_two_test():
    law, use = mml.Weibull(2.0, 1.0), [-1, -1]
    data = accelerated_test(np.random.default_rng(0), law, "2 by 2", 22, 4, 1500)
    lower, upper = mml.regress(**data, method="ml").quantile_interval(0.1, use, 0.9)
    held = np.mean([lower <= law.quantile(0.1), upper >= law.quantile(0.1)], 1)
    assert_allclose(held, 0.95, atol=0.015)


@pytest.mark.parametrize(
    ("family", "power", "finite"),
    [("weibull", 1, 2), ("loglogistic", 2, 2), ("loglogistic", 3, 1), ("loglogistic", 4, 1)],
)
def test_profile_bounds_on_the_mean(family, power, finite):
    data = sample()
    data["time"] **= power
    result = mml.regress(**data, family=family, method="ml")
    of = misfit(family, data["x"], data["time"], np.where(data["event"], data["time"], INF))
    law = {"weibull": stats.weibull_min, "loglogistic": stats.fisk}[family]
    ends = result.mean_interval([1.0], method="profile")
    # A log-logistic's mean is infinite from a spread of 1.
    assert (
        np.isfinite(ends).sum()
        == finite
        == 1 + (result.interval("spread", method="profile")[1] < 1)
    )
    for mean in ends[:finite]:
        best = optimize.minimize(
            lambda p, y=mean: of(np.array([np.log(y / law.mean(np.exp(-p[1]))) - p[0], *p])),
            [result.coefficients[0], np.log(min(result.spread, 0.8))],
            bounds=[(None, None), (None, -0.01)],
        )
        assert_allclose(best.fun + result.log_likelihood, stats.chi2.ppf(0.95, 1) / 2, atol=1e-6)


def test_matching_bounds_on_a_lognormal_mean_are_near_lands_exact_ones():
    y, x = np.random.default_rng(2).normal(size=(2, 15))
    line, units = stats.linregress(x, y), 15 / (1 + x.mean() ** 2 / x.var())
    squares = np.sum((y - line.intercept - line.slope * x) ** 2)

    def tail(mean):
        """The chance of a lower intercept, given the sum of squares about the log of this mean."""
        seen = line.intercept - np.log(mean)
        reach = np.sqrt(seen**2 + squares / units)
        gap = np.linspace(-reach, reach, 200_001)[1:-1]
        density = (reach**2 - gap**2) ** (13 / 2 - 1) * np.exp(-units * gap / 2)
        return density[gap < seen].sum() / density.sum()

    ends = mml.regress(np.exp(y), x=x, family="lognormal").mean_interval([0.0], 0.9)
    assert_allclose([tail(mean) for mean in ends], [0.95, 0.05], atol=0.003)


def test_the_command_scores_regressions_by_bic(tmp_path, capsys):
    table = {"time": MOTORS["time"], "event": (MOTORS["upper"] < INF) * 1, "heat": STRESS}
    pd.DataFrame(table).to_csv(path := str(tmp_path / "motors.csv"), index=False)
    assert main(["fit", path, "--covariate", "heat", "--method", "ml", "--json"]) == 0
    scores, fits = json.loads(capsys.readouterr().out)["scores"], REGRESSIONS["imotor"]["fits"]
    for family in ("weibull", "lognormal"):
        assert_allclose(scores[family], 3 * np.log(40) - 2 * fits[family]["log_likelihood"])


def test_a_frame_keeps_a_covariate_that_is_named_like_a_column():
    result = mml.regress(**MOTORS, x={"status": STRESS}, method="ml")
    (row,) = result.to_frame().to_dict("records")
    assert_allclose(row["status (covariate)"], REGRESSIONS["imotor"]["fits"]["weibull"]["beta"][0])
    assert (row["status"], row["family"]) == ("ok", "weibull")


def test_a_level_without_failures_has_an_mml_estimate_and_one_bound():
    frame = pd.DataFrame({"heat": pd.Categorical(np.repeat(["150", "170", "190", "220"], 10))})
    with pytest.raises(mml.DataError, match=r"'heat' has no failures at '150'.*no ML estimate"):
        mml.regress(**MOTORS, x=frame, method="ml")
    result = mml.regress(**MOTORS, x=frame)
    assert result.names == ["heat[170]", "heat[190]", "heat[220]"] and "heat[220]" in repr(result)
    assert 8064 < result.at(frame.iloc[0]).quantile(0.5) < 1e5
    lower, upper = result.quantile_interval(0.5, frame.iloc[[0, 10]])
    rest = mml.regress(MOTORS["time"][10:], upper=MOTORS["upper"][10:], x=frame[10:])
    assert 8064 < lower[0] < upper[0] == INF
    assert_allclose(
        [lower[1], upper[1]],
        rest.quantile_interval(0.5, {"heat": "170"}, method="profile"),
        rtol=1e-5,
    )
    # With no failure, half the likelihood ratio is the tail's chance.
    level = stats.chi2.cdf(-2 * np.log(0.05), 1)
    profile = result.quantile_interval(0.5, frame.iloc[0], level, method="profile")
    assert_allclose(lower[0], profile[0], rtol=1e-6)
    assert "by the widened profile method" in repr(result)
    assert result.standard_errors()["intercept"] == INF
    with pytest.raises(mml.DataError, match="no level '130'"):
        result.at({"heat": "130"})


@pytest.mark.parametrize(
    ("change", "status", "words"),
    [
        ({"b": [3.0] * 6}, Status.CONSTANT_COVARIATE, "'b'.*constant"),
        ({"b": ["one"] * 6}, Status.CONSTANT_COVARIATE, "'b'.*constant"),
        ({"b": [9, 7, 5, 3, 1, -1]}, Status.COLLINEAR_COVARIATES, "'b'.*collinear"),
        ({"b": [1, 2, np.nan, 2, 1, 1]}, Status.INVALID_COVARIATE, "Row 2, column 'b'"),
        ({"b": ["u", None, "v", "u", "v", "u"]}, Status.INVALID_COVARIATE, "Row 1, column 'b'"),
        ({"event": [1, 0, 0, 1, 0, 0]}, Status.TOO_MANY_COVARIATES, "'b' is one too many for 2"),
        ({"time": np.exp([0, 1, 2, 3, 4, 5.0])}, Status.EXACT_FIT, "exactly"),
        ({"time": [1, 2, 3, -4, 5, 6]}, Status.NEGATIVE_TIME, "Row 3"),
        ({"b": [1, 2]}, None, "differ in length"),
    ],
)
def test_faults_name_their_column(change, status, words):
    given = {"time": [5, 3, 9, 4, 12, 7], "event": [1] * 6, "b": [0, 1, 1, 0, 3, 1]} | change
    with pytest.raises(mml.DataError, match=words) as caught:
        mml.regress(given["time"], given["event"], x={"a": range(6), "b": given["b"]}, method="ml")
    assert caught.value.status == status


def test_a_batch_and_its_derivatives_despite_a_bad_dataset(x64):
    data, wiggle = sample((8, 12)), np.random.default_rng(1).normal(size=(2, 8, 12))
    data["x"][1, 3] = np.nan

    def total(v):
        time = data["time"] * jnp.exp(v[0] * (wiggle[0] * data["event"]))
        x, prior = data["x"] + v[1] * wiggle[1, ..., None], mml.ExposurePrior((1 + v[2], 4.0))
        found = mml.regress(time, data["event"], x=x, prior=prior)
        life = found.at([0.5]).location + found.codelength
        return jnp.sum(jnp.where(found.ok, life, 0)), found

    run = quick_jit(jax.value_and_grad(total, has_aux=True))
    (_, found), gradient = run(np.zeros(3))
    assert list(found.status[:3]) == [0, Status.INVALID_COVARIATE, 0]
    expected = [central_difference(lambda v: run(v)[0][0], np.zeros(3), d, 1e-4) for d in np.eye(3)]
    assert_allclose(gradient, expected, rtol=1e-4)
    alone = mml.regress(**{k: x[2] for k, x in data.items()}, prior=mml.ExposurePrior((1, 4)))
    assert_allclose(found.coefficients[2], alone.coefficients, rtol=1e-6)


def test_a_bound_has_a_derivative_under_vmap(x64):
    data = sample((2, 12))

    def bound(at, time, event, x):
        result = mml.regress(time, event, x=x * (1 + at * x), method="ml")
        return result.quantile_interval(0.1, at[None])[0]

    run = quick_jit(
        lambda at: jax.vmap(jax.value_and_grad(bound), (None, 0, 0, 0))(at, *data.values())
    )
    assert_allclose(
        run(np.float64(0.1))[1],
        central_difference(lambda x: run(x)[0], np.float64(0.1), 1),
        rtol=1e-5,
    )


def test_every_subset_is_scored_and_a_category_goes_as_a_whole():
    data = sample((60,), (0.7, 0.0), seed=1)
    kind = np.resize(["u", "v", "w"], 60)
    frame = pd.DataFrame({"load": data["x"][:, 0], "noise": data["x"][:, 1], "kind": kind})
    rows = {"time": data["time"] * np.where(kind == "w", 3, 1), "event": data["event"]}
    found = mml.select_covariates(**rows, x=frame)
    assert (found.selected.tolist(), found.names) == ([True, False, True], ["load", "kind"])
    own = mml.regress(**rows, x=frame[found.names])
    assert_allclose(found.score, own.codelength + math.log(4 * 3), rtol=1e-10)
    assert_allclose(found.fit.at(frame).location, own.at(frame).location, atol=1e-6)
    assert "noise" not in repr(found)
    coded = np.column_stack([data["x"], kind == "v", kind == "w"])
    upper, scores = np.where(rows["event"], rows["time"], INF), {}
    for chosen in itertools.product([False, True], repeat=3):
        x = coded[:, [*chosen, chosen[2]]]
        best = optimize.minimize(
            misfit("weibull", x, rows["time"], upper), np.zeros(x.shape[1] + 2)
        )
        scores[chosen] = 2 * best.fun + len(best.x) * np.log(60)
    bic, (first, second, *_) = (
        mml.select_covariates(**rows, x=frame, criterion="bic"),
        sorted(scores.values()),
    )
    assert_allclose([bic.score, bic.margin], [first, (second - first) / 2], rtol=1e-7)


def test_a_search_beyond_twelve_columns():
    effects = np.where(np.isin(np.arange(15), [2, 11]), 0.6, 0)
    found = mml.select_covariates(**sample((120,), effects))
    assert found.selected.tolist() == (effects > 0).tolist()


def test_a_study_of_a_regression_scores_its_own_samples():
    def by_hand(time, event, x):
        slope = jnp.cov(x[:, 0], jnp.log(time))[0, 1] / jnp.var(x[:, 0], ddof=1)
        return {"slope": slope, "at zero": jnp.mean(jnp.log(time)) - slope * x.mean()}

    estimators = {
        "ml": mml.Estimator("ml", interval="wald"),
        "mine": by_hand,
        "bic": mml.Selector("bic"),
    }
    options = {"x": {"load": [1, 2, 3]}, "coefficients": [-2], "at": {"load": 0}, "replicates": 400}
    study = mml.monte_carlo(
        mml.LogNormal(1, 0.5), 12, estimators, quantities=["load", "mu"], **options
    )
    for theirs, ours, true in [("slope", "load", -2), ("at zero", "mu", 1)]:
        bias = study.row(estimator="ml", quantity=ours, metric="bias")
        assert_allclose(bias["value"], study.row(quantity=theirs)["value"] - true, atol=1e-9)
        assert abs(bias["value"]) < 4 * bias["se"]
    held = study.row(quantity="load", metric="coverage")
    assert abs(held["value"] - (1 - 2 * stats.t.sf(1.96 * (10 / 12) ** 0.5, 10))) < 4 * held["se"]
    assert study.row(metric="accuracy")["value"] == 1


def test_plots_of_life_and_residuals():
    result = mml.regress(**MOTORS, x={"heat $": STRESS}, method="ml")
    life, residuals = Figure().subplots(2)
    mml.plot_life(result, "heat $", life, at={"heat $": 28.78461615})
    mml.plot_residuals(result, residuals)
    expected = REGRESSIONS["imotor"]["fits"]["weibull"]
    assert_allclose(life.get_lines()[0].get_ydata()[-1], expected["prediction"]["quantile"])
    w = (np.log(MOTORS["time"]) - expected["intercept"] - expected["beta"][0] * STRESS) / expected[
        "sigma"
    ]
    assert_allclose(result.residuals(), w, atol=1e-8)
    assert_allclose(
        residuals.get_lines()[1].get_xdata(), np.sort(w[MOTORS["upper"] < INF]), atol=1e-8
    )
