"""Inspection data and late entry."""

import collections
import functools
import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from scipy.interpolate import CubicSpline

import mmljax as mml
from benchmarks.robustness import windows as window_sweep
from mmljax import Status
from mmljax._inference.nonparametric.turnbull import turnbull
from tests.helpers import MODELS, censored_sample, central_difference, quick_jit, rows_of
from tests.oracles import families as oracle
from tests.oracles import windows as window_oracle

INF = np.inf
TRUTHS = {
    "weibull": mml.Weibull(1.7, 3.0),
    "lognormal": mml.LogNormal(0.8, 0.7),
    "loglogistic": mml.LogLogistic(2.2, 2.5),
}
MIXED = {
    "time": np.array([0, 0.5, 1.1, 1.3, 2.1, 2.6, 3.2, 4.1]),
    "upper": np.array([0.9, 1.7, 1.1, INF, 3.4, 2.6, INF, 5.5]),
    "entry": np.array([0, 0.2, 0.6, 0, 1.5, 0.3, 2.2, 0.8]),
    "count": np.array([1, 2, 1, 3, 1, 1, 2, 1.0]),
}


@pytest.mark.parametrize("family", TRUTHS)
def test_reference_fits_and_standard_errors(family):
    for name, case in MODELS.items():
        if case["has_threshold_maximum"] is None or family == "loglogistic":
            result, expected = (
                mml.fit(**rows_of(case), family=family, method="ml"),
                case["fits"][family],
            )
            found = [result.params.location, result.params.spread, result.log_likelihood]
            found += [result.standard_errors()[x] for x in ("location", "log_spread")]
            wanted = [
                *(expected[x] for x in ("intercept", "sigma", "log_likelihood")),
                *expected["se"],
            ]
            assert_allclose(found, wanted, rtol=1e-8, err_msg=name)


@pytest.mark.parametrize("family", TRUTHS)
def test_narrow_and_distant_intervals_keep_their_probability_and_slope(x64, family):
    @functools.cache
    def survival(w):
        if family == "lognormal":
            return mp.ncdf(-w)
        return mp.exp(-mp.exp(w)) if family == "weibull" else 1 / (1 + mp.exp(w))

    def exact(time, upper):
        return mp.log(survival(mp.log(time)) - survival(mp.log(upper)))

    w, width = np.array(
        list(itertools.product([-40, -3, -0.05, 0.4, 6], [1e-13, 1e-5, 0.1, 0.3, 4]))
    ).T
    time, upper = np.exp(w), np.exp(w) * np.exp(width)
    law = type(TRUTHS[family]).from_location_spread(0.0, 1.0)

    def ours(time, upper):
        return mml.log_likelihood(law, time[None], upper=upper[None])

    found = quick_jit(jax.vmap(jax.value_and_grad(ours, (0, 1))))(time, upper)
    with mp.workdps(420):
        expected = [
            [
                float(mp.diff(exact, ends, order, h=mp.mpf("1e-50")))
                for order in ((0, 0), (1, 0), (0, 1))
            ]
            for ends in zip(time.tolist(), upper.tolist(), strict=True)
        ]
    values, *slopes = np.transpose(expected)
    assert_allclose(found[0], values, rtol=1e-12)
    scale = np.abs(slopes * np.array([time, upper])).max(0) / np.array([time, upper])
    assert_allclose(found[1] / scale, slopes / scale, atol=1e-9)


def expected_hessian(truth, edges):
    """Over the outcomes of one unit that enters at the first edge and is inspected at the rest."""
    # Repeats fill four rows, so that every schedule uses one program.
    time, upper = (np.resize(x, (4, 1)).astype(float) for x in (edges, [*edges[1:], INF]))
    rows = {"upper": upper, "entry": np.full_like(time, edges[0])}
    chance = -np.diff(
        np.exp(truth.to_scipy().logsf([*edges, INF]) - truth.to_scipy().logsf(edges[0]))
    )
    return np.tensordot(chance, mml.observed_information(truth, time, **rows)[: len(edges)], 1)


@pytest.mark.parametrize("family", TRUTHS)
def test_the_information_is_the_expected_hessian_where_inspections_are_known(family):
    truth, times = TRUTHS[family], [1.0, 2.5, 4.0]
    rows = {"time": [0, 1, 2.5, 4], "upper": [1, 2.5, 4, INF], "count": [2, 1, 1, 3]}
    expected = 7 * expected_hessian(truth, [0, *times])
    for censoring in (mml.Inspections(times), "auto"):
        assert_allclose(
            mml.fisher_information(truth, **rows, censoring=censoring), expected, rtol=1e-9
        )
    found = mml.fisher_information(
        truth,
        [0, 1.5, 4],
        upper=[1, 2.5, INF],
        entry=[0, 1.5, 0.5],
        censoring=mml.Inspections(times),
    )
    schedules = ([0, *times], [1.5, 2.5, 4], [0.5, *times])
    assert_allclose(found, sum(expected_hessian(truth, x) for x in schedules), rtol=1e-9)
    once = mml.fisher_information(
        truth, [0, 2, 0.5, 5], upper=[1, INF, 3, INF], entry=[0, 0, 0.5, 1]
    )
    assert_allclose(
        once, sum(expected_hessian(truth, x) for x in ([0, 1], [0, 2], [0.5, 3], [1, 5])), rtol=1e-9
    )


@pytest.mark.parametrize("family", TRUTHS)
@pytest.mark.parametrize("hazard", [0.3, 30])
def test_the_information_under_late_entry_is_the_expected_hessian(family, hazard):
    truth = TRUTHS[family]
    # SciPy's laws of the log time keep their digits this far out; its `fisk` does not.
    law = window_oracle.LAWS[family](truth.location, truth.spread)
    x, weight = np.polynomial.legendre.leggauss(40)
    low, high = law.isf(np.exp(-hazard - np.array([0, 2])))
    nodes = low + (high - low) * (1 + x) / 2
    chance = np.append((high - low) / 2 * weight * law.pdf(nodes), law.sf(high)) / law.sf(low)
    time, entry, end = np.exp(np.append(nodes, high))[:, None], np.exp(low), np.exp(high)
    each = mml.observed_information(truth, time, time < end, entry=np.full_like(time, entry))
    found = mml.fisher_information(truth, [time[9, 0], end], [1, 0], entry=[entry, entry])
    assert_allclose(found, 2 * np.tensordot(chance, each, 1), rtol=1e-6, atol=1e-14)


@pytest.mark.parametrize("family", ["weibull", "lognormal"])
def test_shrinking_intervals_give_the_results_for_exact_times(family):
    time, event, _ = censored_sample("multiple")
    exact = mml.fit(time, event, family=family, prior="exposure")
    narrow = mml.fit(
        time, upper=np.where(event, time * (1 + 1e-9), INF), family=family, prior="exposure"
    )
    assert_allclose(jax.tree.leaves(narrow.params), jax.tree.leaves(exact.params), rtol=1e-7)
    assert_allclose(
        narrow.codelength + np.log(1e-9 * time[event]).sum(), exact.codelength, rtol=1e-7
    )
    for method in ("auto", "profile"):
        found, expected = (x.quantile_interval(0.1, method=method) for x in (narrow, exact))
        assert_allclose(found, expected, rtol=1e-5)


def test_mixed_rows_minimise_the_codelength_in_any_unit():
    rows = MIXED
    result = mml.fit(**rows, prior="exposure")
    point = oracle.point_of(result.params)
    assert_allclose(result.log_likelihood, -window_oracle.misfit("weibull", **rows)(point))

    def length(point):
        return mml.codelength(mml.Weibull.from_unconstrained(point), **rows, prior="exposure")

    assert_allclose([central_difference(length, point, d) for d in np.eye(2)], 0, atol=1e-7)
    assert_allclose(length(point), result.codelength, rtol=1e-12)
    scaled = {name: x * (1 if name == "count" else 1e9) for name, x in rows.items()}
    other = mml.fit(**scaled, prior="exposure")
    assert_allclose(oracle.point_of(other.params), point + np.log([1e9, 1]), rtol=1e-9)
    bic = mml.select(**MIXED, criterion="bic")
    best = oracle.minimise(window_oracle.misfit("lognormal", **MIXED), point)[1]
    assert_allclose(bic.scores["lognormal"], 2 * best + 2 * np.log(12), rtol=1e-9)


@pytest.mark.parametrize("family", ["weibull", "loglogistic"])
def test_the_tuned_fit_of_declared_inspections_minimises_the_plain_codelength(family):
    # The second dataset lies far in the lower tail, and no unit outlives the third's second window.
    count = np.array([[2, 3, 1, 4], [1, 0, 2, 1e9], [9, 5, 1, 0]])
    rows = {
        "time": np.array([0, 1, 2.5, 40] * 2),
        "upper": np.array([1, 2.5, 40, INF] * 2),
        "count": np.concatenate([count, 0 * count + [1, 0, 0, 0]], 1),
        "censoring": mml.Inspections([1, 2.5, 40]),
        "prior": "exposure",
    }
    result = mml.fit(**rows, family=family)
    point = result.params.to_unconstrained()

    def length(point):
        return mml.codelength(type(result.params).from_unconstrained(point), **rows)

    assert_allclose(length(point), result.codelength, rtol=1e-10)
    assert_allclose([central_difference(length, point, d) for d in np.eye(2)], 0, atol=1e-5)


def test_mml_under_late_entry_keeps_its_shape_from_collapsing():
    rng = np.random.default_rng(0)
    entry = rng.uniform(0.4, 1.6, (16, 30))
    time = entry + rng.exponential(size=entry.shape)
    ours, ml = (mml.fit(time, entry=entry, **x) for x in ({"prior": "exposure"}, {"method": "ml"}))
    assert np.array_equal(ours.ok, ml.ok) and ml.ok.sum() > 12
    errors = [np.nanmean(np.log(x.params.shape) ** 2) for x in (ours, ml)]
    assert errors[0] < errors[1]


def test_the_test_of_fit_tells_a_mixture_from_a_weibull_in_intervals_and_after_late_entry():
    edges = np.arange(0, 8.0)
    chances = [-np.diff(np.exp(-(np.append(edges / x, INF) ** 3))) for x in (1, 5)]
    count = np.round(100 * np.array([chances[1], 0.3 * chances[0] + 0.7 * chances[1]]))
    rows = {"time": edges, "upper": np.append(edges[1:], INF), "count": count}
    p_value = mml.fit(**rows, entry=np.minimum(edges, 0.1), method="ml").goodness_of_fit(
        0, replicates=39
    )
    assert p_value.p_value[0] > 0.5 and p_value.p_value[1] < 0.05


def test_derivatives_in_the_bounds_entry_ages_and_prior_despite_a_bad_dataset(x64):
    wiggle = np.random.default_rng(0).normal(size=(3, 8))

    def total(x):
        upper = jnp.where(
            MIXED["upper"] < INF,
            np.nan_to_num(MIXED["upper"], posinf=1) * jnp.exp(x[1] * wiggle[1]),
            INF,
        )
        time = MIXED["time"] * jnp.exp(x[0] * wiggle[0])
        upper = jnp.where(MIXED["upper"] == MIXED["time"], time, upper)
        entry = (MIXED["entry"] * jnp.exp(x[2] * wiggle[2]))[None] + np.array([[0.0], [9.0]])
        late = mml.fit(time, upper=upper, entry=entry, method="ml")
        early = mml.fit(time, upper=upper, prior=mml.ExposurePrior((1 + x[3], 4.0)))
        ends = (jnp.where(f.ok, f.params.location + f.params.spread, 0) for f in (late, early))
        return sum(map(jnp.sum, ends)), late.status

    run, x = quick_jit(jax.value_and_grad(total, has_aux=True)), np.zeros(4)
    assert list(run(x)[0][1]) == [0, Status.ENTRY_AFTER_TIME]
    expected = [central_difference(lambda x: run(x)[0][0], x, d) for d in np.eye(4)]
    assert_allclose(run(x)[1], expected, rtol=1e-5)


@pytest.mark.parametrize(("name", "family"), [("psych", "weibull"), ("channing", "loglogistic")])
def test_profile_bounds_sit_on_the_likelihood_ratio_limit(name, family):
    rows = rows_of(MODELS[name])
    result, misfit = (
        mml.fit(**rows, family=family, method="ml"),
        window_oracle.misfit(family, **rows),
    )
    limit, start = stats.chi2.ppf(0.9, 1) / 2 - result.log_likelihood, np.log(result.params.spread)
    w = window_oracle.LAWS[family].ppf(0.1)
    for bound in np.log(result.quantile_interval(0.1, 0.9)):
        best = optimize.minimize_scalar(
            lambda s, x=bound: misfit([x - np.exp(s) * w, s]), (start, start + 0.1)
        )
        assert_allclose(best.fun, limit, atol=1e-5, rtol=0)
    for bound in np.log(result.interval("spread", 0.9)):
        near = result.params.location + np.array([0, 0.01])
        assert_allclose(
            optimize.minimize_scalar(lambda x, s=bound: misfit([x, s]), tuple(near)).fun,
            limit,
            atol=1e-7,
            rtol=0,
        )


def test_a_region_that_reaches_a_shape_of_zero_gives_open_bounds():
    late = mml.fit([11, 12.5, 13, 15, 19], entry=[10] * 5, method="ml")
    once = mml.fit([0, 1, 0, 3, 0], upper=[2, INF, 4, INF, 5], method="ml")
    for result in (late, once):
        assert result.interval("shape")[0] == result.quantile_interval(0.1)[0] == 0
        assert result.params.shape < result.interval("shape")[1] < INF


def test_the_posterior_for_coarse_inspections_by_brute_force():
    rows = {"time": [0, 1, 2, 3], "upper": [1, 2, 3, INF], "count": [1, 1, 2, 40]}
    time, upper, count = (np.array(x, float) for x in rows.values())
    u, log_shape = np.meshgrid(np.linspace(-9, 1, 400), np.linspace(-9, 3, 400))
    location = np.log(3) - u / np.exp(log_shape)
    each = window_oracle.row_log_likelihoods(
        "weibull", location[..., None], -log_shape[..., None], time, upper
    )
    weight = special.softmax(each @ count - log_shape)
    across = [CubicSpline(u[0], row).antiderivative() for row in weight]
    for bound, p in zip(
        mml.fit(**rows).quantile_interval(0.05, 0.9, method="conditional"),
        (0.95, 0.05),
        strict=True,
    ):
        limits = np.clip(np.log(-np.log(0.95)) - np.exp(log_shape[:, 0]) * np.log(bound / 3), -9, 1)
        longer = sum(row(x) for x, row in zip(limits, across, strict=True))
        assert_allclose(longer / sum(row(1) for row in across), p, atol=1e-5)


def test_censored_data_from_scipy():
    data = stats.CensoredData(
        [1.1, 2.6], left=[0.9], right=[3.2], interval=[[0.5, 1.7], [2.1, 3.4]]
    )
    result = mml.fit(data, method="ml")
    assert_allclose(
        jax.tree.leaves(result.params), stats.weibull_min.fit(data, floc=0)[::2], rtol=1e-4
    )
    assert_allclose(mml.kaplan_meier(stats.CensoredData([1.0], right=[2.0])).survival, 0.5)
    with pytest.raises(mml.DataError, match="koziol_green does not apply"):
        mml.koziol_green(data, None)


@pytest.mark.parametrize(
    ("time", "upper", "options", "status", "words"),
    [
        ([1, 3, 4], [2, 2, INF], {}, Status.UPPER_BELOW_TIME, r"Row 1 \(time 3, upper 2\)"),
        ([1, 3, 4], [2, np.nan, INF], {}, Status.UPPER_BELOW_TIME, "upper=inf for a survivor"),
        ([1, 0, 4], [2, 0, INF], {}, Status.ZERO_TIME, "Row 1"),
        ([1, 3, 4], [2, 4, INF], {"entry": [0, 3.5, 0]}, Status.ENTRY_AFTER_TIME, "Row 1"),
        ([1, 3, 4], [2, 4, INF], {"entry": [0, -1, 0]}, Status.INVALID_ENTRY, "Row 1"),
        ([1, 1, 1], [2, 2, 2], {}, Status.ONE_INTERVAL, "every failure's interval"),
        ([0, 0, 0], [1, 2, 3], {}, Status.ONE_INTERVAL, "every failure's interval"),
        ([0, 0, 2], [3, 4, INF], {}, Status.SEPARATED, "after every survivor"),
        ([0, 0, 2, 5], [1, 3, INF, INF], {}, Status.NO_TREND, "no later on average"),
        (
            [10.1, 10.2, 11, 900],
            [10.1, 10.3, 11, 900],
            {"entry": [10] * 4},
            Status.RUNS_AWAY,
            "power law",
        ),
        (
            [1, 2, 3],
            [2, 3, INF],
            {"censoring": mml.Inspections([2, 3])},
            Status.CONTRADICTS_SCHEME,
            "Row 0",
        ),
        ([1, 2], [2, 3], {"event": [1, 1]}, None, "upper or event, not both"),
    ],
)
def test_rows_without_an_estimate(time, upper, options, status, words):
    with pytest.raises(mml.DataError, match=words) as caught:
        mml.fit(time, upper=upper, method="ml", **options)
    assert caught.value.status == status


@pytest.mark.parametrize(
    "call",
    [
        lambda: mml.fit(**MIXED, method="rank_regression"),
        lambda: mml.fit(**MIXED, method="ml", solver="lbfgs"),
        lambda: mml.fit(**MIXED, method="ml", censoring=mml.TypeII()),
        lambda: mml.select(**MIXED, criterion="si"),
        lambda: mml.fit(**MIXED, method="ml").interval("shape", method="matching"),
    ],
)
def test_what_cannot_serve_such_rows_says_so(call):
    with pytest.raises(ValueError, match=r"(?i)late entry"):
        call()


def test_hostile_sweep():
    batch, tally = (
        window_sweep.hostile_batch(np.random.default_rng(1), 400, 12),
        collections.Counter(),
    )
    assert window_sweep.faults_of_batch(batch, "weibull", "ml", 3, tally) == []
    assert min(tally[x] for x in ("OK", "ONE_INTERVAL", "SEPARATED", "RUNS_AWAY")) > 3


def test_simulated_rows_have_their_law_and_a_study_fits_them():
    truth, scheme, entry = TRUTHS["weibull"], mml.Inspections([1, 2, 4]), [0.0, 1.5]
    late = mml.simulate(0, truth, 2000, entry=40.0)[0]
    assert stats.kstest((late / 3) ** 1.7 - (40 / 3) ** 1.7, "expon").pvalue > 0.01
    key = jax.random.fold_in(jax.random.key(0), 0)
    time, upper = mml.simulate(key, truth, 20, 100, scheme, entry=entry)
    chance = -np.diff(truth.to_scipy().sf([1.5, 2, 4, INF])) / truth.to_scipy().sf(1.5)
    seen = [
        np.sum((time[:, 1::2] == a) & (upper[:, 1::2] == b))
        for a, b in itertools.pairwise([1.5, 2, 4, INF])
    ]
    assert stats.chisquare(seen, 1000 * chance).pvalue > 0.01
    estimators = {
        "ml": "ml",
        "mine": lambda time, event, upper, entry: {"x": jnp.sum(jnp.where(event, upper, entry))},
    }
    study = mml.monte_carlo(
        truth, 20, estimators, censoring=scheme, entry=entry, replicates=100, metrics=["bias"]
    )
    entry = np.resize(entry, 20)
    by_hand = mml.fit(time, upper=upper, entry=entry, censoring=scheme, method="ml").params.shape
    assert_allclose(study.row(quantity="shape")["value"], np.nanmean(by_hand) - 1.7, rtol=1e-8)
    assert_allclose(
        study.row(quantity="x")["value"], np.where(upper < INF, upper, entry).sum(1).mean()
    )


def test_turnbulls_estimate_and_the_plots():
    # With one inspection each it is the isotonic regression of failing on age.
    age, failed = np.arange(1.0, 9), np.array([0, 1, 0, 0, 1, 1, 0, 1])
    drops = turnbull(np.where(failed, 0, age), np.where(failed, age, INF), 0 * age, 1 + 0 * age)
    expected = optimize.isotonic_regression(failed).x
    assert_allclose(1 - drops.survival, expected[drops.end.astype(int) - 1], atol=1e-7)
    result = mml.fit([2.0, 3, 4, 6], [1, 1, 0, 1], entry=[0, 1, 2.5, 0], method="ml")
    paper, curve = Figure().subplots(2)
    mml.plot_probability(result, paper, level=None)
    mml.plot_survival(result, curve, level=None)
    assert_allclose(curve.get_lines()[1].get_ydata()[::2], [1, 2 / 3, 4 / 9, 0], atol=1e-12)
    assert_allclose(paper.get_lines()[1].get_xdata(), [2, 3, 6])
