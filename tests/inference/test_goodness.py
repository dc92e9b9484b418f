import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import mmljax as mml
from benchmarks.accuracy.designs import Design
from tests.helpers import FAMILIES, censored_sample
from tests.models.test_laws import Gompertz


@pytest.mark.parametrize("family", FAMILIES)
def test_complete_data_agree_with_scipy(family):
    time = censored_sample("complete", (20,), seed=3)[0]
    found = mml.fit(time, family=family, method="ml")
    test = found.goodness_of_fit(0, replicates=999)
    cdf, place = found.to_scipy().cdf(np.sort(time)), np.arange(1, 21)
    assert_allclose(test.statistic, -20 - np.mean((2 * place - 1) * np.log(cdf * (1 - cdf[::-1]))))
    law = stats.gumbel_l if family == "weibull" else stats.norm
    expected = stats.goodness_of_fit(law, np.log(time), n_mc_samples=999, rng=0).pvalue
    assert abs(test.p_value - expected) < 0.06


def test_the_censored_statistic_by_quadrature_and_its_seed():
    time, event, _ = censored_sample("multiple")
    result = mml.fit(time, event, method="ml")
    law = result.to_scipy()
    lives, watched = (
        stats.ecdf(stats.CensoredData.right_censored(time, x)) for x in (~event, event)
    )

    def integrand(t):
        gap = lives.cdf.evaluate(t) - law.cdf(t)
        return watched.sf.evaluate(t) * gap**2 / (law.cdf(t) * law.sf(t)) * law.pdf(t)

    edges = [0, *np.sort(time), 15]
    total = sum(integrate.quad(integrand, *edges[i : i + 2])[0] for i in range(13))
    test = result.goodness_of_fit(seed=0, replicates=199)
    assert_allclose(test.statistic, 144 / event.sum() * total, rtol=1e-7)
    # Neither the unit, the order, padding nor the method of the estimate moves the p-value.
    moved = mml.fit([*60 * time[::-1], np.nan], [*event[::-1], 1], count=[1] * 12 + [0])
    assert moved.goodness_of_fit(seed=0, replicates=199).p_value == test.p_value
    assert result.goodness_of_fit(seed=1, replicates=199).p_value != test.p_value


@pytest.mark.parametrize("size", [("type I", 6, 1000), ("type II", 10, 200), ("staggered", 14, 20)])
def test_p_values_are_uniform_under_the_true_family(size):
    samples = Design("weibull", 2, *size).draw(600, least=3)
    found = mml.fit(**samples.options(), method="ml").goodness_of_fit(0, replicates=19)
    assert found.ok.all()
    assert 0.02 < np.mean(found.p_value <= 0.05) < 0.08
    assert abs(found.p_value.mean() - 0.525) < 0.04


def test_the_level_holds_when_the_oldest_of_a_few_staggered_units_often_fails():
    samples = Design("weibull", 2, "staggered", 6, 20).draw(1500, least=3)
    found = mml.fit(**samples.options(), method="ml").goodness_of_fit(0, replicates=99)
    assert 0.035 < np.mean(found.p_value <= 0.05) < 0.065


def test_a_mixture_is_rejected_in_a_traced_batch(x64):
    rng = np.random.default_rng(0)
    life = np.where(np.arange(40) < 12, 1, 8) * rng.weibull(6, (3, 40))
    count = np.ones((3, 40))
    life[1, 0], count[2] = np.nan, 1000

    def run(life, count):
        result = mml.fit(jax.numpy.minimum(life, 8), life < 8, count=count, method="ml")
        return result.goodness_of_fit(0, replicates=99)

    found = jax.jit(run)(life, count)
    assert list(found.status) == [0, mml.Status.NAN_TIME, mml.Status.NEEDS_CONCRETE_COUNTS]
    assert_allclose(found.p_value, [0.01, np.nan, np.nan])


def test_what_cannot_be_tested():
    with pytest.raises(mml.DataError, match="three failures"):
        mml.fit([1.0, 2.0, 3.0], [1, 1, 0]).goodness_of_fit(replicates=199)
    with pytest.raises(mml.DataError, match="whole numbers"):
        mml.fit([1.0, 2, 3, 4], [1, 1, 1, 1], count=[1, 1, 1, 0.5]).goodness_of_fit(replicates=199)
    with pytest.raises(ValueError, match="at least 19"):
        mml.fit([1.0, 2.0, 3.0]).goodness_of_fit(replicates=5)


def test_a_users_law_on_inspections_after_late_entry():
    scheme, entry = mml.Inspections([1, 2, 3, 4, 5, 6]), np.resize([0.0, 1.0], 60)
    true = mml.simulate(0, Gompertz(0.1, 2.0), 60, 100, scheme, entry=entry)
    kinds = mml.Mixture([mml.Weibull(5.0, 1.7), mml.Weibull(9.0, 5.5)], [0.5, 0.5])
    false = mml.simulate(0, kinds, 60, 4, scheme, entry=entry)
    time, upper = np.concatenate([true, false], 1)
    result = mml.fit(time, upper=upper, entry=entry, family=Gompertz, method="ml")
    found = result.goodness_of_fit(replicates=19).p_value
    assert stats.binomtest(np.sum(found[:100] <= 0.2), 100, 0.2).pvalue > 0.01
    assert_allclose(found[100:], 0.05)


def test_where_failures_stop_a_cure_fits_and_a_weibull_does_not():
    cured = mml.Cure(mml.Weibull(2.0, 1.0), 0.4)
    time, event = map(np.array, mml.simulate(0, cured, 100, 60, mml.StaggeredEntry(9.0)))
    # A sample with no survivors, whose replicas may have units that never fail.
    time[0], event[0] = mml.simulate(0, cured.law, 100)
    found = mml.fit(time, event, family="weibull_cure").goodness_of_fit(replicates=19)
    assert np.all(found.replicates == 19)
    assert stats.binomtest(np.sum(found.p_value <= 0.2), 60, 0.2).pvalue > 0.01
    plain = mml.fit(time[1:], event[1:], method="ml").goodness_of_fit(replicates=19)
    assert_allclose(plain.p_value, 0.05)
