"""Regressions whose likelihood has no single maximum, and what is said of them."""

import collections
import inspect
import json
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mmljax as mml
from benchmarks.robustness import regressions as regression_sweep
from mmljax import Status
from mmljax._app.cli import main
from mmljax._app.voice import NOT_IN_A_REPORT, in_flags
from mmljax._observations.cases import REGRESSION_OPTIONS
from mmljax._observations.wording import reworded
from tests.oracles import windows as window_oracle

INF = np.inf
# Every unit at the second stress had failed when first seen.
ALL_FAILED = {
    "time": [0, 100, 200, 400, 0],
    "upper": [100, 200, 400, INF, 100],
    "count": [1, 3, 4, 5, 10],
    "x": {"volts": [1, 1, 1, 1, 2.0]},
}


def one_readout(first, second):
    ends = {"time": [0, 0, first, second], "upper": [first, second, INF, INF]}
    return ends | {"count": [2, 10, 48, 40], "x": {"volts": [1, 2, 1, 2.0]}}


@pytest.mark.parametrize("single", [False, True])
def test_a_slice_of_the_hostile_sweep(single):
    batch, tally = (
        regression_sweep.hostile_batch(np.random.default_rng(1), 64, 24),
        collections.Counter(),
    )
    assert regression_sweep.faults_of_ml(batch, "weibull", single, tally) == []
    assert {"OK", "UNBOUNDED_COEFFICIENT", "UNIDENTIFIED_SPREAD", "EXACT_FIT"} <= set(tally)


@pytest.mark.parametrize(
    ("data", "status", "words"),
    [
        (ALL_FAILED, Status.UNBOUNDED_COEFFICIENT, "'volts'.*before its first inspection"),
        (ALL_FAILED | {"x": {"v": [*"aaaab"]}}, Status.UNBOUNDED_COEFFICIENT, "working at 'b'"),
        (one_readout(2000, 1000), Status.UNIDENTIFIED_SPREAD, "spread cannot be told"),
        (one_readout(1000, 2000), Status.UNIDENTIFIED_SPREAD, "spread cannot be told"),
        (one_readout(1000, 1000), Status.UNIDENTIFIED_SPREAD, "spread cannot be told"),
        (
            {"time": [4, 4, 1, 1], "upper": [8, 8, 2, 2], "count": [2] * 4, "x": [1, 1, 2, 2]},
            Status.EXACT_FIT,
            "within its interval",
        ),
        (
            {"time": [0, 0, 5, 9] * 2, "upper": [5, 9, INF, INF] * 2}
            | {"count": [3, 1, 1, 3, 5, 2, 1, 2], "x": [1] * 4 + [2] * 4},
            Status.NO_TREND,
            "runs to infinity",
        ),
    ],
)
def test_a_refusal_names_its_cause_and_a_remedy_that_works(data, status, words):
    with pytest.raises(mml.DataError, match=words) as caught:
        mml.regress(**data, method="ml")
    assert caught.value.status == status
    remedy = dict(re.findall(r"(\w+)='(\w+)'", str(caught.value)))
    assert remedy and mml.regress(**data, **{"method": "ml"} | remedy).ok


def test_advice_names_only_options_that_exist():
    options = inspect.signature(mml.regress).parameters
    for status in (x for x in Status if x not in range(Status.NO_SURVIVORS, Status.EMPTY)):
        advice = reworded(status.advice, REGRESSION_OPTIONS)
        assert set(re.findall(r"(\w+)='", advice)) <= set(options) and "known shape" not in advice
        if status not in (Status.NO_LOCAL_MAXIMUM, Status.NO_MAXIMUM, Status.NO_FAILURES):
            flags = re.findall(r"--[\w-]+", in_flags(reworded(advice, NOT_IN_A_REPORT)))
            assert set(flags) <= {"--skip-line"}
    with pytest.raises(mml.DataError, match="Use criterion='mml'"):
        mml.select_covariates(**ALL_FAILED, criterion="bic")


def test_a_level_that_wholly_failed_has_the_profiles_bound_on_one_side():
    result, w = mml.regress(**ALL_FAILED), np.log(-np.log(0.9))
    lower, upper = result.quantile_interval(0.1, {"volts": 0.5})

    def misfit(location, slope, log_spread):
        rows = (np.array(ALL_FAILED[name], float) for name in ("time", "upper"))
        location = location + slope * (np.array(ALL_FAILED["x"]["volts"]) - 0.5)
        return (
            -window_oracle.row_log_likelihoods("weibull", location, log_spread, *rows)
            @ ALL_FAILED["count"]
        )

    limit = optimize.minimize(lambda p: misfit(p[0], -5, p[1]), [8, 0]).fun
    best = optimize.minimize(lambda p: misfit(np.log(lower) - w * np.exp(p[1]), *p), [-2, 0]).fun
    assert_allclose(best - limit, stats.chi2.ppf(0.95, 1) / 2, atol=1e-5)
    assert upper == INF and "by the profile method" in repr(result)


def test_a_spread_that_is_not_identified_has_no_bounds():
    result = mml.regress(**one_readout(2000, 1000))
    assert result.interval("spread") == (0, INF) and result.standard_errors()["log_spread"] == INF
    # The chance of surviving to the readout is a binomial's, whatever the spread.
    for chance in result.survival_interval(1000, {"volts": 2}):
        drop = stats.binom.logpmf(40, 50, 0.8) - stats.binom.logpmf(40, 50, chance)
        assert_allclose(drop, stats.chi2.ppf(0.95, 1) / 2, atol=1e-5)


def test_a_likelihood_without_limit_gives_the_whole_range():
    result = mml.regress([9, 2, 1.5], [1, 1, 0], x=[1, 2, 2])
    assert result.quantile_interval(0.1, [0]) == (0, INF) and "set no bounds" in repr(result)


def test_the_command_names_the_method_that_gave_the_bounds(tmp_path, capsys):
    rows = zip(*[*ALL_FAILED.values()][:3], ALL_FAILED["x"]["volts"], strict=True)
    lines = [f"{a},{'' if b == INF else b},{n},{x}\n" for a, b, n, x in rows]
    (tmp_path / "test.csv").write_text("".join(["lower,upper,count,volts\n", *lines]))
    command = ["fit", str(tmp_path / "test.csv"), "--covariate", "volts", "--family", "weibull"]
    assert main([*command, "--intervals", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["intervals"]["method"] == "profile"
    assert main([*command, "--intervals"]) == 0
    assert "by the profile method" in capsys.readouterr().out


@pytest.mark.parametrize("late", [False, True])
def test_residuals_of_inspected_units_are_a_standard_sample(late):
    rng, load = np.random.default_rng(0), np.resize([1.0, 2.0], 600)
    entry = late * rng.choice([0, 40.0, 160.0], 600)
    life = np.exp(6 - load) * np.sqrt((entry / np.exp(6 - load)) ** 2 + rng.exponential(size=600))
    looks = np.array([0, 40, 80, 160, 320, 5000.0])
    place = np.searchsorted(looks, life)
    rows = {"time": looks[place - 1], "upper": looks[place], "entry": entry if late else None}
    w = mml.regress(**rows, x=load, method="ml").residuals()
    assert all(stats.kstest(w[load == x], stats.gumbel_l.cdf).pvalue > 0.05 for x in (1, 2))
