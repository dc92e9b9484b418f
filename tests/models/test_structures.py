"""The gamma laws, cures, mixtures, competing modes, and the choice among them."""

import json

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import mmljax as mml
from tests.helpers import DATA, MODELS, quick_jit, rows_of

MODES = json.loads((DATA / "modes.json").read_text())
EARLY, LATE = stats.weibull_min(0.5, scale=5000), stats.weibull_min(5, scale=400)
PARTS = [mml.Weibull(0.5, 5000.0), mml.Weibull(5.0, 400.0)]
SURVIVALS = [
    (mml.Cure(PARTS[1], 0.3), lambda t: 0.7 + 0.3 * LATE.sf(t)),
    (mml.Mixture(PARTS, [0.2, 0.8]), lambda t: 0.2 * EARLY.sf(t) + 0.8 * LATE.sf(t)),
    (mml.Competing(PARTS), lambda t: EARLY.sf(t) * LATE.sf(t)),
]


def two_modes(seed=0, n=100):
    rng = np.random.default_rng(seed)
    life = np.minimum(EARLY.rvs(n, rng), LATE.rvs(n, rng))
    return np.minimum(life, 420), life < 420


@pytest.mark.parametrize("family", ["gamma", "weibull_cure"])
def test_ml_matches_the_reference(family):
    cases = [x for x in MODELS.values() if "gamma" in x["fits"]]
    assert len(cases) == 5
    for case in cases:
        if family not in case["fits"]:
            with pytest.raises(mml.DataError, match=r"no maximum.*'mml'") as caught:
                mml.fit(**rows_of(case), family=family, method="ml")
            assert caught.value.status == mml.Status.NO_MAXIMUM
            continue
        result, expected = (
            mml.fit(**rows_of(case), family=family, method="ml"),
            case["fits"][family],
        )
        found = result.params.to_dict() | {"log_likelihood": result.log_likelihood}
        assert_allclose([found[name] for name in expected], list(expected.values()), rtol=1e-8)


def exact_log_survival(w, q):
    if q == 0:
        return mpmath.log(mpmath.ncdf(-w))
    ends = (mpmath.exp(q * w) / q**2, mpmath.inf) if q > 0 else (0, mpmath.exp(q * w) / q**2)
    return mpmath.log(mpmath.gammainc(1 / q**2, *ends, regularized=True))


def test_the_generalised_gamma_and_its_second_derivatives(x64):
    def ours(point):
        return mml.GeneralizedGamma(-point[0], 1.0, point[1]).log_survival(1.0)

    both = quick_jit(lambda x: (ours(x), jax.hessian(ours)(x)))
    with mpmath.workdps(40):
        for w, q in [(w, q) for w in (-7, -0.3, 0.0, 0.4, 3) for q in (-2, -0.1, 0.3, 1, 4)]:
            value, hessian = both(np.array([w, q], float))
            at = (mpmath.mpf(w), mpmath.mpf(q))
            assert_allclose(value, float(exact_log_survival(*at)), rtol=1e-9)
            if abs(w) < 1:
                bends = [
                    float(mpmath.diff(exact_log_survival, at, x)) for x in ((2, 0), (1, 1), (0, 2))
                ]
                assert_allclose(hessian[np.triu_indices(2)], bends, rtol=1e-6, atol=1e-9)
    assert_allclose(both(np.array([1.5, 0.0]))[0], stats.norm.logsf(1.5), rtol=1e-12)


def test_the_gammas_predictions_are_scipys():
    p = np.array([1e-6, 0.5, 0.999])
    for law in (mml.Gamma(0.2, 3.0), mml.Gamma(900.0, 1e-3), mml.GeneralizedGamma(1.0, 0.5, -0.8)):
        theirs = law.to_scipy()
        assert_allclose([*law.quantile(p), law.mean()], [*theirs.ppf(p), theirs.mean()], rtol=1e-9)
        assert_allclose(law.log_prob(theirs.ppf(p)), theirs.logpdf(theirs.ppf(p)), atol=1e-9)
    assert_allclose(mml.GeneralizedGamma(1.0, 0.5, 0.0).mean(), np.exp(1.125))
    assert mml.GeneralizedGamma(1.0, 2.0, -0.8).mean() == np.inf


@pytest.mark.parametrize(("law", "survival"), SURVIVALS)
def test_a_structures_predictions(law, survival):
    time, p = np.array([0, 1e-3, 100, 500, np.inf]), np.array([1e-4, 0.1, 0.29])
    assert_allclose(law.survival(time), survival(time), rtol=1e-12)
    assert_allclose(survival(law.quantile(p)), 1 - p, rtol=1e-12)
    density = (survival(299.99) - survival(300.01)) / 0.02
    assert_allclose(
        [law.hazard(300), np.exp(law.log_prob(300))], [density / survival(300), density], rtol=1e-7
    )
    again = type(law).from_unconstrained(law.to_unconstrained())
    assert_allclose(list(again.to_dict().values()), list(law.to_dict().values()))
    if isinstance(law, mml.Cure):
        assert (law.quantile(0.31), law.mean(), law.shape) == (np.inf, np.inf, 5)
        return
    for age in (0, 350):
        left = integrate.quad(
            lambda x: survival(np.exp(x)) * np.exp(x), np.log(age + 1e-12), 18, points=[6, 6.5]
        )
        assert_allclose(law.mean_remaining_life(age), left[0] / survival(age), rtol=1e-7)


def test_a_mixtures_information_holds_across_the_gap_between_its_components():
    def log_density(x, time):
        first, second = (stats.weibull_min.pdf(time, k, scale=s) for k, s in (x[1:3], x[3:]))
        return np.log(x[0] * first + (1 - x[0]) * second)

    def products(log_time):
        time, steps = np.exp(log_time), 1e-6 * np.diag(x)
        score = np.array([log_density(x + h, time) - log_density(x - h, time) for h in steps]) / (
            2e-6 * x
        )
        return np.exp(log_density(x, time)) * time * np.outer(score, score)

    x = np.array([0.05, 8, 1, 2, 1000])
    law = mml.Mixture([mml.Weibull(*x[1:3]), mml.Weibull(*x[3:])], [x[0], 1 - x[0]])
    expected = 3 * integrate.quad_vec(products, -5, 8.8, points=[-1, 0, 0.3, 1, 6], epsrel=1e-9)[0]
    unit = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert_allclose(mml.fisher_information(law, [1, 500, 900]) / unit, expected / unit, atol=2e-6)


def test_competing_ml_is_scipys_and_a_tenth_has_failed_by_its_b10():
    def misfit(x):
        laws = stats.weibull_min(np.exp(x[:2, None]), scale=np.exp(x[2:, None]))
        hazard = np.exp(laws.logpdf(time) - laws.logsf(time)).sum(0)
        return -np.sum(event * np.log(hazard) + laws.logsf(time).sum(0))

    time, event = two_modes()
    result = mml.fit(time, event, family="weibull_competing", method="ml")
    best = optimize.minimize(misfit, np.log([0.5, 5, 5000, 400]), method="Nelder-Mead", tol=1e-10)
    law = result.params
    assert_allclose([law.shape1, law.shape2, law.scale1, law.scale2], np.exp(best.x), rtol=1e-5)
    lower, upper = result.quantile_interval(0.1)
    assert lower < np.quantile(time, 0.1) < upper < mml.fit(time, event).quantile(0.3)


def test_a_life_that_is_never_reached_is_infinite_and_said_to_be():
    result = mml.fit(**rows_of(MODELS["integrated_circuits"]), family="weibull_cure")
    assert result.quantile(0.1) == np.inf and "are infinite" in repr(result)
    assert result.quantile_interval(0.1) == (np.inf, np.inf)
    # Failures have stopped, so the fraction is nearly a binomial's: 28 of 4,156.
    assert_allclose(
        result.interval("susceptible"), stats.beta(28.5, 4128.5).ppf([0.025, 0.975]), rtol=0.05
    )
    assert result.interval("susceptible", side="upper")[0] == 0
    with pytest.raises(mml.DataError, match="method='matching'"):
        result.quantile_interval(0.1, method="profile")
    with pytest.raises(ValueError, match="method='profile'"):
        result.quantile_interval(0.001, 0.99999)


def test_single_precision_agrees():
    time, event = two_modes()
    wide = mml.fit(time, event, family="weibull_competing")
    narrow = mml.fit(jnp.asarray(time, jnp.float32), event, family="weibull_competing")
    assert narrow.codelength.dtype == np.float32
    assert_allclose(
        [narrow.codelength, narrow.quantile(0.1)], [wide.codelength, wide.quantile(0.1)], rtol=2e-3
    )


def test_all_the_laws_are_weighed_by_one_codelength_in_any_unit():
    time, event = two_modes(1)
    choice = mml.select(time, event, families="all")
    assert len(choice.families) == 17 and choice.best.endswith("_competing")
    assert choice.scores["weibull"] == pytest.approx(
        mml.fit(time, event, prior="exposure").codelength
    )
    assert choice.fit.params.name == choice.best and choice.best in repr(choice)
    other = mml.select(1e6 * time, event, families="all", prior="exposure")
    shift = event.sum() * np.log(1e6)
    assert_allclose(
        np.subtract([*other.scores.values()], shift), [*choice.scores.values()], rtol=1e-7
    )
    assert mml.select(*mml.load_dataset("genfan"), families="all").best in (
        "lognormal",
        "loglogistic",
        "weibull",
        "gamma",
    )
    one = mml.select([5, 9, 9, 9], [1, 0, 0, 0], families="all")
    assert one.ok and one.scores["weibull_threshold"] == np.inf
    with pytest.raises(mml.DataError, match="no failures"):
        mml.select([5, 9], [0, 0], families="all")


@pytest.mark.parametrize("case", MODES, ids=lambda case: case["name"])
def test_labelled_modes_match_the_reference(case):
    result, expected = (
        mml.fit_modes(case["lower"], case["mode"], count=case["count"], method="ml"),
        case["fits"]["weibull"],
    )
    for label, fit in result.modes.items():
        wanted = expected[str(label)]
        assert_allclose(
            [fit.params.location, fit.params.spread],
            [wanted["intercept"], wanted["sigma"]],
            rtol=1e-8,
        )
    assert_allclose(
        result.log_likelihood, sum(x["log_likelihood"] for x in expected.values()), rtol=1e-10
    )
    laws = [
        stats.weibull_min(1 / x["sigma"], scale=np.exp(x["intercept"])) for x in expected.values()
    ]
    life = result.quantile(0.1)
    assert_allclose(
        [laws[0].sf(life) * laws[1].sf(life), laws[1].sf(result.without(1).quantile(0.1))], 0.9
    )
    errors = result.standard_errors()
    assert_allclose(errors["scale2"] / result.params.scale2, expected["2"]["se"][0], rtol=1e-7)


def test_a_mode_with_one_failure_and_the_life_without_it():
    table = pd.DataFrame({"hours": [620, 700, 760, 810, 850, 870, 900, 900, 900, 930.0]})
    table["mode"] = ["wear"] * 6 + [None, "", "0", "seal"]
    result = mml.fit_modes(table.hours, table["mode"])
    assert list(result.modes) == ["seal", "wear"] and "B10 without it" in repr(result)
    assert result.to_frame()["mode"].tolist() == ["seal", "wear"]
    alone = mml.fit(table.hours, table["mode"] == "wear", prior="exposure").quantile_interval(0.1)
    assert_allclose(result.without("seal").quantile_interval(0.1), alone, rtol=0.03)
    assert np.all(np.less(result.quantile_interval(0.1), alone))
    with pytest.raises(mml.DataError, match=r"'seal' has one failure.*'mml'"):
        mml.fit_modes(table.hours, table["mode"], method="ml")
    with pytest.raises(mml.DataError, match="different orders"):
        mml.fit_modes(table.hours, table["mode"][::-1])
    with pytest.raises(ValueError, match="no mode 'rust'"):
        result.without("rust")
