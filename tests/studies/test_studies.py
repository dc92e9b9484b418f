import csv
import io
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mmljax as mml
from mmljax._studies.published.comparison import Figure
from tests.helpers import DATA, SMALL, TRUTH, counting_compilations, values


def test_simulated_schemes_have_their_laws():
    law = stats.weibull_min(2.0)
    time, event = mml.simulate(0, TRUTH, 4000)
    assert event.all() and time.dtype == np.float64
    assert stats.kstest(time, law.cdf).pvalue > 0.01
    time, event = mml.simulate(jax.random.key(1), TRUTH, 4000, censoring=mml.TypeI(fraction=0.3))
    assert_allclose(time[~event], law.ppf(0.3))
    assert stats.binomtest(int(event.sum()), 4000, 0.3).pvalue > 0.01
    time, event = mml.simulate(jax.random.PRNGKey(2), TRUTH, 10, 4000, mml.TypeII(3))
    assert np.all(event.sum(1) == 3)
    assert stats.kstest(law.cdf(time.max(1)), stats.beta(3, 8).cdf).pvalue > 0.01
    time, event = mml.simulate(3, TRUTH, 4000, censoring=mml.RandomCensoring(0.7))
    assert stats.binomtest(int(event.sum()), 4000, 0.7).pvalue > 0.01
    assert stats.kstest(time[~event], stats.weibull_min(2.0, scale=0.7**0.5).cdf).pvalue > 0.01
    time, event = mml.simulate(
        4, mml.Weibull(2.0, 1e9), 4000, censoring=mml.StaggeredEntry(5.0, 2.0)
    )
    assert stats.kstest(time, stats.uniform(3, 2).cdf).pvalue > 0.01


def test_a_study_equals_the_same_work_done_by_hand():
    scheme, replicates = mml.TypeI(0.6), 3001

    def mine(time, event, truth):
        return {"gap": time.mean() - truth.scale}

    estimators = {"ml": "ml", "mml": mml.Estimator(interval="wald"), "=mine": mine}
    metrics = ["bias", "mse", "variance", "kl", "steps"]
    study = mml.monte_carlo(
        TRUTH,
        8,
        estimators,
        censoring=scheme,
        replicates=replicates,
        seed=7,
        metrics=metrics,
        min_failures=1,
    )
    time, event = mml.simulate(
        jax.random.fold_in(jax.random.key(7), 0), TRUTH, 8, replicates, scheme
    )
    kept = event.any(1)
    ml, result = (
        mml.fit(time[kept], event[kept], method=x, censoring=scheme) for x in ("ml", "mml")
    )
    ok, error = result.ok, result.params.shape - 2
    lower, upper = result.interval("shape", method="wald")
    expected = {
        ("shape", "bias"): error,
        ("shape", "mse"): error**2,
        ("", "kl"): mml.kl_divergence(TRUTH, result.params, scheme),
        ("shape", "coverage"): (lower <= 2) & (upper >= 2),
        ("shape", "length"): upper - lower,
    }
    for (quantity, metric), sample in expected.items():
        row = study.row(estimator="mml", quantity=quantity, metric=metric)
        assert_allclose(
            [row["value"], row["se"]], [sample[ok].mean(), stats.sem(sample[ok])], rtol=1e-8
        )
        assert (row["used"], row["failed"], row["dropped"]) == (
            ok.sum(),
            (~ok).sum(),
            (~kept).sum(),
        )
    assert min(row["failed"], row["dropped"]) > 50
    paired, row = (
        (result.params.shape - ml.params.shape)[ok],
        study.row(estimator="mml", quantity="shape", metric="bias"),
    )
    assert_allclose(
        [row["difference"], row["difference_se"]], [paired.mean(), stats.sem(paired)], rtol=1e-8
    )
    assert_allclose(
        study.row(estimator="mml", quantity="shape", metric="variance")["value"],
        error[ok].var(ddof=1),
        rtol=1e-8,
    )
    assert_allclose(study.row(quantity="gap")["value"], time[kept].mean() - 1)
    assert {row["estimator"] for row in csv.DictReader(io.StringIO(study.to_csv()))} == {
        "ml",
        "mml",
        "'=mine",
    }
    assert (
        json.loads(study.to_json())["rows"][0]["value"]
        == study.to_frame()["value"][0]
        == study.rows[0]["value"]
    )


def test_selection_accuracy_and_a_users_drop_rule():
    def drop(time, event):
        return time[0] > 1

    study = mml.monte_carlo(TRUTH, 10, mml.Selector("aic"), replicates=2000, drop=drop)
    time, _ = mml.simulate(jax.random.fold_in(jax.random.key(0), 0), TRUTH, 10, 2000)
    (row,) = study.rows
    assert row["dropped"] == np.sum(time[:, 0] > 1)
    assert_allclose(
        row["value"], np.mean(mml.select(time, criterion="aic").best[time[:, 0] <= 1] == "weibull")
    )


def test_the_result_ignores_how_work_is_divided_and_values_do_not_recompile(capsys):
    first = mml.monte_carlo(**SMALL, replicates=9000)
    with counting_compilations() as seen:
        again = mml.monte_carlo(**SMALL, replicates=9000, chunk_size=777, workers=1, progress=True)
        mml.monte_carlo(
            [mml.Weibull(0.5, 9.0), mml.Weibull(7.0, 2.0)], 10, "ml", replicates=50, seed=3
        )
    assert seen == []
    assert "9.00k/9.00k" in capsys.readouterr().err
    assert_allclose(values(again), values(first), rtol=1e-10)


def test_a_single_precision_study():
    row = mml.monte_carlo(**SMALL, replicates=20_000, dtype="float32").row(
        quantity="shape", metric="bias"
    )
    assert abs(row["value"] - 2 * 0.169) < 4 * row["se"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"censoring": mml.TypeII(11)}, "more failures than"),
        ({"censoring": mml.RandomCensoring()}, "failing fraction"),
        ({"estimators": "menon", "censoring": mml.TypeI(1.0)}, "does not apply"),
        ({"estimators": ["ml", "ml"]}, "share a label"),
        ({"params": mml.Weibull([1.0, 2.0], 1.0)}, "single numbers"),
        ({"quantities": ["mu"]}, "Unknown quantity"),
        ({"replicates": 0.5}, "whole number"),
    ],
)
def test_bad_studies_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        mml.monte_carlo(**SMALL | options)


def test_a_figure_differs_beyond_rounding_and_both_errors():
    assert not Figure(0.1004, 0.0).differs_from("0.100")
    assert Figure(0.1006, 0.0).differs_from("0.100")
    assert not Figure(0.117, 0.003, 0.004).differs_from("0.100")
    assert Figure(0.119, 0.003, 0.004).differs_from("0.100")
    assert Figure(5.0, 0.1).differs_from("fail")


def test_a_study_is_read_back_from_its_json(tmp_path):
    def odd(time, event):
        return {"inf": time[0] * jnp.inf, "nan": time[0] * jnp.nan, "plain": time[0]}

    study = mml.monte_carlo(TRUTH, 3, {"inf": odd, "again": odd}, replicates=50)
    text = study.to_json(tmp_path / "study.json")
    for source in (text, tmp_path / "study.json", str(tmp_path / "study.json")):
        again = mml.StudyResult.from_json(source)
        np.testing.assert_equal(values(again), values(study))
        assert again.where(quantity="plain").rows == study.where(quantity="plain").rows
    assert mml.StudyResult.from_json(DATA / "study_v1.json").row(metric="kl")["used"] == 1000
    for content, words in [
        (text.replace('"format_version": 1', '"format_version": 2'), "format version 2"),
        (text[:200], "damaged"),
        (DATA / "checkpoint_v1.json", "not what"),
    ]:
        with pytest.raises(ValueError, match=words):
            mml.StudyResult.from_json(content)


def test_sample_sizes_that_share_a_program_keep_their_own_samples():
    truth, scheme = mml.LogNormal(0.0, 1.0), mml.TypeII(4)
    study = mml.monte_carlo(truth, [5, 9], "ml", censoring=scheme, replicates=50)
    sample = mml.simulate(jax.random.fold_in(jax.random.key(0), 0), truth, 5, 50, scheme)
    expected = mml.fit(*sample, family="lognormal", method="ml").params.mu.mean()
    assert_allclose(study.row(n=5, quantity="mu", metric="bias")["value"], expected, rtol=1e-9)
