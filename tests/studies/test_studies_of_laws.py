"""Simulation, divergence and studies for laws that are not a location and a spread."""

import itertools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import mmljax as mml
from tests.helpers import first_time, values
from tests.models.test_laws import Gompertz

AGEING, WEAR = Gompertz(0.1, 2.0), mml.Weibull(2.0, 3.0)
GOMPERTZ = stats.gompertz(0.1, scale=2.0)
CURED = mml.Cure(WEAR, 0.3)
EARLY, LATE = mml.Weibull(0.6, 9.0), mml.Weibull(6.0, 4.0)


def by_scipy(law):
    """The density and the survival function, as logs."""
    if isinstance(law, mml.Cure):
        part, share = law.law.to_scipy(), law.susceptible
        return lambda t: np.log(share) + part.logpdf(t), lambda t: np.log1p(-share * part.cdf(t))
    if isinstance(law, mml.Mixture):
        pairs = list(zip(np.log(law.weights), (x.to_scipy() for x in law.parts), strict=True))
        return (
            lambda t: np.logaddexp(*(w + x.logpdf(t) for w, x in pairs)),
            lambda t: np.logaddexp(*(w + x.logsf(t) for w, x in pairs)),
        )
    frozen = GOMPERTZ if law is AGEING else law.to_scipy()
    return frozen.logpdf, frozen.logsf


@pytest.mark.parametrize("law", [AGEING, CURED])
def test_late_entrants_follow_the_law_beyond_their_age(law):
    time, event = mml.simulate(1, law, 4000, censoring=mml.TypeI(5.0), entry=1.5)
    logsf = by_scipy(law)[1]
    failing = lambda t: -np.expm1(logsf(t) - logsf(1.5))  # noqa: E731
    assert stats.binomtest(event.sum(), 4000, failing(5.0)).pvalue > 0.01
    assert stats.kstest(time[event], lambda t: failing(t) / failing(5.0)).pvalue > 0.01


def test_a_users_law_under_every_scheme():
    law, life = GOMPERTZ, mml.simulate(0, AGEING, 2000)[0]
    assert stats.kstest(life, law.cdf).pvalue > 0.01
    ends = {mml.TypeI(fraction=0.3): law.ppf(0.3), mml.TypeII(50): np.sort(life)[49]}
    for scheme, end in ends.items():
        assert_allclose(mml.simulate(0, AGEING, 2000, None, scheme)[0], np.minimum(life, end))
    event = mml.simulate(0, AGEING, 2000, None, mml.RandomCensoring(0.7))[1]
    assert stats.binomtest(event.sum(), 2000, 0.7).pvalue > 0.01
    lower, upper = mml.simulate(0, AGEING, 2000, None, mml.Inspections([2, 4]))
    assert np.all((lower < life) & (life <= upper))


def test_no_test_waits_for_units_that_never_fail():
    endless = ("complete", mml.TypeII(20), mml.TypeI(fraction=0.4), mml.RandomCensoring(0.5))
    for scheme in endless:
        with pytest.raises(ValueError, match=r"70% of the units never fail.*TypeI\(time\)"):
            mml.simulate(0, CURED, 100, censoring=scheme)
    with pytest.raises(ValueError, match="never fail"):
        mml.monte_carlo(CURED, 10, first_time)
    time, event = mml.simulate(0, CURED, 500, censoring=mml.TypeII(20))
    assert event.sum() == 20 and time.max() == time[event].max() < np.inf
    traced = jax.jit(lambda law: mml.simulate(0, law, 500)[0])(CURED)
    assert 0.6 < np.isnan(traced).mean() < 0.8 and not np.isinf(traced).any()


PAIRS = [
    (AGEING, WEAR),
    (WEAR, AGEING),
    (mml.LogLogistic(5.0, 2.0), WEAR),
    (EARLY, mml.LogLogistic(30.0, 2.0)),
    (CURED, mml.Cure(mml.Weibull(1.2, 5.0), 0.5)),
    (WEAR, CURED),
    (mml.LogLogistic(5.0, 2.0), mml.LogNormal(1.0, 0.1)),
    (mml.Mixture([EARLY, LATE], [0.3, 0.7]), mml.Mixture([WEAR, LATE], [0.5, 0.5])),
]


@pytest.mark.parametrize(("true", "fitted"), PAIRS)
def test_divergence_matches_quadrature(true, fitted):
    (f, own), (g, other) = by_scipy(true), by_scipy(fitted)
    last = 2.8 if true is AGEING else 4.5 if true is WEAR or true is CURED else 15

    def integrand(x):
        return np.exp(x + f(np.exp(x))) * (f(np.exp(x)) - g(np.exp(x)))

    for end, scheme in ((np.log(2.5), mml.TypeI(2.5)), (last, "auto")):
        edges = [-22 if isinstance(fitted, mml.LogLogistic) else -60, *np.linspace(-3, end, 7)]
        expected = sum(integrate.quad(integrand, *x)[0] for x in itertools.pairwise(edges))
        if scheme != "auto" or true is CURED:
            expected += np.exp(own(t := np.exp(end))) * (own(t) - other(t))
        rtol = 1e-4 if isinstance(fitted, mml.LogLogistic) else 1e-6
        assert_allclose(mml.kl_divergence(true, fitted, scheme), expected, rtol=rtol)


def test_divergence_is_infinite_where_the_fit_rules_out_what_happens():
    assert mml.kl_divergence(CURED, WEAR) == np.inf
    assert mml.kl_divergence(EARLY, AGEING) == np.inf
    found = mml.kl_divergence(mml.Threshold(WEAR, 1.0), mml.Threshold(WEAR, np.array([0, 1, 1.01])))
    true, fitted = stats.weibull_min(2, 1, 3), WEAR.to_scipy()
    expected = true.expect(lambda t: true.logpdf(t) - fitted.logpdf(t), ub=40)
    assert_allclose(found, [expected, 0, np.inf], rtol=1e-6)
    # A log-logistic of shape 1 has the moments below 1, and E[T^k] is pi k / sin(pi k).
    shape = np.array([0.5, 0.999, 1.0, 1.05, np.nan])
    found = mml.kl_divergence(mml.LogLogistic(1.0, 1.0), mml.Weibull(shape, 1.0))
    expected = np.pi * shape[:2] / np.sin(np.pi * shape[:2]) - 2 - np.log(shape[:2])
    assert_allclose(found, [*expected, np.inf, np.inf, np.nan], rtol=1e-7)


def test_the_gradient_of_a_divergence(x64):
    def divergence(level):
        return mml.kl_divergence(WEAR, Gompertz(level, 2.0))

    expected = WEAR.to_scipy().expect(lambda t: np.expm1(t / 2), ub=40) - 1 / 0.1
    assert_allclose(jax.jit(jax.grad(divergence))(0.1), expected, rtol=1e-7)


def test_a_study_of_a_users_law_scores_the_fits_of_its_samples():
    study = mml.monte_carlo(AGEING, 30, "ml", replicates=40, quantities=["scale", "B10"])
    key = jax.random.fold_in(jax.random.key(0), 0)
    fitted = []
    for time in mml.simulate(key, AGEING, 30, 40)[0]:
        level, _, scale = stats.gompertz.fit(time, 0.1, floc=0, scale=2.0)
        fitted.append([scale - 2, stats.gompertz.ppf(0.1, level, scale=scale)])
    found = [study.row(quantity=x, metric="bias")["value"] for x in ("scale", "B10")]
    assert_allclose(found, np.mean(fitted, 0) - [0, GOMPERTZ.ppf(0.1)], atol=1e-3)
    # ML loses about half a nat for each parameter, shared among the units.
    assert 0.6 / 30 < study.row(metric="kl")["value"] < 2 / 30


def test_infinite_lives_are_counted_and_never_dropped():
    def guess(time, event):
        return mml.Cure(WEAR, jnp.where(event[0], 0.6, 0.1))

    options = {"censoring": mml.TypeI(50.0), "replicates": 200, "quantities": ["B20", "B90"]}
    study = mml.monte_carlo(CURED, 2, guess, metrics="bias", **options)
    assert {row["failed"] for row in study.rows} == {0}
    assert study.row(quantity="B20", metric="bias")["value"] == np.inf
    assert 0.6 < study.row(quantity="B20", metric="infinite")["value"] < 0.8
    assert [x["value"] for x in study.where(quantity="B90").rows] == [0, 1]
    assert "never reached" in repr(study) and "length" not in repr(study)
    assert repr(mml.StudyResult.from_json(study.to_json())) == repr(study)


def test_a_checkpoint_serves_one_law_alone(tmp_path):
    options = {"censoring": mml.TypeI(5.0), "replicates": 20, "checkpoint": tmp_path / "c.json"}
    first = mml.monte_carlo(CURED, 2, first_time, **options)
    assert values(mml.monte_carlo(CURED, 2, first_time, **options)) == values(first)
    for other in (mml.Cure(mml.LogLogistic(2.0, 3.0), 0.3), mml.Cure(WEAR, 0.4), WEAR):
        with pytest.raises(ValueError, match="differs in cells"):
            mml.monte_carlo(other, 2, first_time, **options)


def test_a_checkpoint_from_before_the_loglogistic_had_a_divergence_resumes(tmp_path):
    def guess(time, event):
        return mml.LogLogistic(2.0, time[0])

    path, study = tmp_path / "c.json", (mml.LogLogistic(2.0, 1.0), 500, guess)
    mml.monte_carlo(*study, replicates=20, metrics=["bias"], checkpoint=path)
    stored = json.loads(path.read_text())
    stored["study"]["metrics"].append("kl")
    path.write_text(json.dumps(stored))
    resumed = mml.monte_carlo(*study, replicates=40, metrics=["bias", "kl"], checkpoint=path)
    assert_allclose(values(resumed), values(mml.monte_carlo(*study, replicates=40, metrics="bias")))
