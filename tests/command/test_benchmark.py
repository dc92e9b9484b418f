import ast
import contextlib
import io
import json
import re
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mmljax as mml
from mmljax._app.benchmark import calling, command, peers, reference, worker
from mmljax._app.benchmark.design import SampleDesign
from mmljax._app.benchmark.entrants import OURS, PEERS, Entrant
from mmljax._app.benchmark.isolation import Outcome
from mmljax._app.benchmark.plot import benchmark_figure
from mmljax._app.benchmark.risk import risks
from mmljax._app.benchmark.verdicts import Judge
from mmljax._app.cli import main
from tests.helpers import ROOT
from tests.oracles import families as oracle

COMPLETE = SampleDesign(64, 20, "complete", 1.0, 2.0, "float64", 0)
CENSORED = COMPLETE._replace(censoring="random", failing=0.3)
USERS = """
import os
import numpy as np

def menon(time):
    print("chatter")
    x = np.log(time, out=time)
    shape = np.pi / np.sqrt(6) / x.std(-1, ddof=1)
    return shape, np.exp(x.mean(-1) + np.euler_gamma / shape)

def one_sample(time):
    return tuple(map(float, menon(time.ravel())))

def swapped(time):
    return menon(time)[::-1]

def raises(time):
    raise RuntimeError("no luck")

def dies(time):
    os._exit(7)

def endless(time):
    os.read(os.pipe()[0], 1)
"""


def menon(samples):
    x = np.log(samples.time)
    shape = np.pi / np.sqrt(6) / x.std(-1, ddof=1)
    return np.array([shape, np.exp(x.mean(-1) + np.euler_gamma / shape)])


def benchmark(folder, flags):
    """The exit code, the report if one was written, and all that was printed."""
    (folder / "mine.py").write_text(USERS)
    text, path = io.StringIO(), folder / "mmljax-benchmark.json"
    with (
        contextlib.chdir(folder),
        contextlib.redirect_stdout(text),
        contextlib.redirect_stderr(text),
    ):
        code = main(f"benchmark --datasets 64 --rounds 2 --methods --peers {flags}".split())
    return code, json.loads(path.read_text()) if path.exists() else None, text.getvalue()


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("benchmark")
    names = ["dies", "menon", "one_sample", "swapped", "raises", "absent"]
    flags = "numpy --methods exposure --seconds 60 "
    return folder, *benchmark(folder, flags + " ".join(f"--estimator mine:{x}" for x in names))


def test_each_estimator_gets_a_verdict_and_none_loses_anothers_figures(mixed):
    folder, code, report, text = mixed
    expected = {
        "mine:dies": ("failed", "exit code 7"),
        "mine:menon": ("ok", "another method"),
        "mine:one_sample": ("ok", "another method"),
        "mine:swapped": ("wrong", "scale first"),
        "mine:raises": ("failed", "RuntimeError: no luck (mine.py, line 18)"),
        "mine:absent": ("failed", "mine.py has no absent"),
        "mmljax MML, exposure": ("ok", "exposure prior on 64 datasets"),
        "vectorised NumPy": ("ok", "of ML on 64 datasets"),
    }
    assert (code, report["format_version"]) == (1, 1)
    assert [x["name"] for x in report["results"]] == list(expected)
    for result, (word, detail) in zip(report["results"], expected.values(), strict=True):
        assert result["verdict"] == word and detail in result["detail"]
        figures = [result[x] for x in ("per_second", "compile_seconds", "risk")]
        assert [x is not None for x in figures] == [word == "ok"] * 3
        assert re.search(rf"^{result['name']} +{word} ", text, re.M)
    assert "chatter" not in text
    assert (folder / "mmljax-benchmark.png").read_bytes().startswith(b"\x89PNG")


def test_risk_is_that_of_untouched_samples_however_the_function_is_called(mixed):
    batch, loop = mixed[2]["results"][1:3]
    shape, scale = menon(COMPLETE.samples())
    b10 = stats.weibull_min.ppf(0.1, shape, scale=scale) / stats.weibull_min.ppf(0.1, 2, scale=3)
    assert (batch["called"], loop["called"]) == ("batch", "loop")
    for result in (batch, loop):
        assert_allclose(result["risk"]["log shape"]["bias"], np.log(shape / 2).mean())
        assert_allclose(result["risk"]["log B10"]["mse"], np.mean(np.log(b10) ** 2))
        assert_allclose(result["per_second"] * result["seconds"], 64)


def test_names_in_the_plot_stay_text(mixed):
    name = r"$\nonsense$.py:fit"
    report = mixed[2] | {"results": [mixed[2]["results"][1] | {"name": name}]}
    figure = benchmark_figure(report)
    # As mathematics, the name could not be drawn.
    figure.draw_without_rendering()
    assert [x.get_text() for x in figure.axes[0].get_yticklabels()] == [name]


def test_an_endless_estimator_is_stopped_and_matplotlib_is_optional(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    code, report, text = benchmark(tmp_path, "--estimator mine.py:endless --timeout 0.3")
    assert (code, report["results"][0]["verdict"]) == (1, "too slow")
    assert "raise --timeout" in text and "'plot' extra" in text


def test_an_interrupt_keeps_what_was_measured(tmp_path, monkeypatch):
    def run_apart(entrant, design, effort):
        if entrant.name == "mine:second":
            raise KeyboardInterrupt
        return Outcome(fault="No luck.")

    monkeypatch.setattr(command, "run_apart", run_apart)
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    code, report, _ = benchmark(tmp_path, "--estimator mine:first --estimator mine:second")
    assert (code, [x["name"] for x in report["results"]]) == (130, ["mine:first"])
    assert list(report["left_out"]) == ["mine:second"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "nothing to run"),
        ("--estimator mine", "module:function"),
        ("nobody", "Unknown peer 'nobody'"),
        ("jaxopt --censoring type1", "needs --censoring complete"),
        ("--methods sirvanci_yang", "needs --censoring type1"),
        ("numpy --expect ml", "Name one with --estimator"),
        ("numpy --failing 0.5", "Add --censoring"),
        ("numpy --censoring type1 --failing 0.1", "--units 30 or more"),
        ("numpy --datasets 2.5", "--datasets must be a whole number"),
        ("numpy --timeout nan", "--timeout must be positive"),
        ("numpy --out nowhere/result", "folder that does not exist"),
        ("numpy --out ./", "no file's name"),
    ],
)
def test_bad_flags_are_refused_before_any_work(tmp_path, flags, message):
    code, report, text = benchmark(tmp_path, flags)
    assert (code, report) == (1, None) and message in text


@pytest.mark.parametrize("scheme", ["complete", "type1", "random"])
@pytest.mark.parametrize("criterion", ["ml", "invariant", "exposure"])
def test_the_reference_is_at_the_oracles_minimum(scheme, criterion):
    samples = SampleDesign(2, 30, scheme, 0.2, 0.7, "float64", 1).samples()
    if criterion == "ml":
        found = reference.maximum_likelihood(samples)
    else:
        found = reference.minimum_message_length(samples, criterion == "exposure")
    for row, (shape, scale) in enumerate(found.T):
        objective = oracle.Dataset("weibull", *samples.at(row)).objective(criterion)
        assert_allclose(oracle.newton_step(objective, np.log([scale, 1 / shape])), 0, atol=1e-8)


@pytest.mark.parametrize("scheme", ["type1", "random"])
def test_samples_follow_their_design(scheme):
    design = SampleDesign(500, 200, scheme, 0.3, 0.7, "float32", 0)
    time, event = design.samples()
    assert time.dtype == np.float32
    assert_allclose(event.mean(), 0.3, atol=0.005)
    assert_allclose(np.sum((time / 3) ** 0.7) / event.sum(), 1, atol=0.02)
    assert design._replace(units=10).samples().event.sum(1).min() == 3


@pytest.mark.parametrize("peer", [peers.numpy_peer, peers.scipy_peer])
def test_peers_honour_censoring(peer):
    samples = CENSORED.samples().at(slice(2))
    assert_allclose(peer()(*samples), reference.maximum_likelihood(samples), rtol=1e-3)


def spoiled(value):
    def estimate(samples):
        found = reference.maximum_likelihood(samples)
        found[0, -1] *= value
        return found

    return estimate


def verdict_on(estimate, entrant, large=True):
    timing = worker.Timing(estimate(COMPLETE.samples()), [1.0], 0.0, "batch")
    outcome = Outcome(timing, estimate(COMPLETE.large_samples()) if large else None)
    return Judge(COMPLETE).verdict(entrant, outcome)


@pytest.mark.parametrize(
    ("estimate", "expected", "word", "detail"),
    [
        (spoiled(1), "auto", "ok", "of ML"),
        (lambda x: reference.minimum_message_length(x, False), "auto", "ok", "of MML on"),
        (spoiled(1.01), "auto", "wrong", "on 1 of 64 datasets"),
        (spoiled(1.01), "own", "ok", "another method"),
        (spoiled(-1), "auto", "wrong", "no Weibull"),
        (spoiled(np.inf), "own", "wrong", "no Weibull"),
        (spoiled(np.nan), "auto", "incomplete", "NaN for 1 of 64"),
        (menon, "ml", "wrong", "from ML on 64 of 64"),
        (lambda x: menon(x) * [[1.1], [1]], "auto", "wrong", "its shapes were"),
        (lambda x: menon(x) * [[1], [1.1]], "auto", "wrong", "its scales were"),
        (lambda x: menon(x)[:, ::-1], "auto", "wrong", "large samples"),
        (lambda x: 0 * menon(x) + [[2], [3]], "auto", "wrong", "large samples"),
    ],
)
def test_verdicts(estimate, expected, word, detail):
    found = verdict_on(estimate, Entrant("mine", "user", "mine:fit", expected))
    assert found.word == word and detail in found.detail


def test_ours_are_held_closer_and_nothing_passes_unchecked():
    assert verdict_on(spoiled(1 + 1e-7), OURS["ml"]).word == "wrong"
    assert verdict_on(spoiled(1 + 1e-7), PEERS["scipy"]).word == "ok"
    assert verdict_on(menon, OURS["menon"], large=False).word == "unchecked"


def test_the_standard_error_of_a_risk_ratio_is_its_spread_over_repeats():
    samples = COMPLETE._replace(datasets=40_000, units=10).samples()
    parts = (np.split(x, 100, 1) for x in (menon(samples), reference.maximum_likelihood(samples)))
    found = [risks(*pair, 2.0)["log shape"] for pair in zip(*parts, strict=True)]
    ratios, errors = ([x[name] for x in found] for name in ("over_ml", "over_ml_se"))
    assert_allclose(np.mean(errors), np.std(ratios), rtol=0.2)


def test_a_slow_estimator_gets_fewer_datasets_and_its_wait_is_kept_apart(monkeypatch):
    seen, news = set(), {}

    def clocked(estimator, samples, on_device, reading):
        size = len(samples.time)
        wait = 0 if seen else 5
        seen.add(size)
        return wait + size / 100, np.ones((2, size))

    monkeypatch.setattr(worker, "timed", clocked)
    design = COMPLETE._replace(datasets=1000)
    worker.measure(PEERS["numpy"], design, worker.Effort(15, 3.0, 60.0), news.update)
    assert seen == {8, 256} and news["timing"].seconds == [2.56] * 3
    assert_allclose(news["timing"].compile_seconds, 5)


@pytest.mark.parametrize(
    "function",
    [
        lambda time, event: (time.max(-1), event.sum(-1)),
        lambda time, failed: np.column_stack([time.max(-1), failed.sum(-1)]),
        lambda time, steps=9, *, event=None: {"scale": event.sum(-1), "shape": time.max(-1)},
        lambda time, event: mml.Weibull(time.max(-1), event.sum(-1) * 1.0),
    ],
)
def test_the_forms_of_a_function_and_of_its_answer(function):
    samples = CENSORED.samples()
    _, estimator = next(calling.for_batches(function, samples))
    found = worker.timed(estimator, samples, on_device=False)[1]
    assert_allclose(found, [samples.time.max(1), samples.event.sum(1)])


def test_a_jax_function_of_one_sample_is_mapped():
    samples = COMPLETE.samples()
    ways = calling.for_batches(lambda time: (time.min(), time.max()), samples)
    called, estimator, _ = worker._first_that_works(
        ways, samples, lambda *x: worker.timed(*x, False)
    )
    assert called == "vmap"
    assert_allclose(estimator(*samples), [samples.time.min(1), samples.time.max(1)], rtol=1e-6)


def test_what_cannot_be_scored_is_refused():
    with pytest.raises(calling.UnusableError, match="second parameter, named event"):
        next(calling.for_batches(lambda time, steps=9: None, CENSORED.samples()))
    with pytest.raises(calling.UnusableError, match="a gamma law"):
        calling.shapes_and_scales(mml.Gamma(2.0, 3.0))


def test_other_commands_load_only_the_table_of_entrants():
    def imported_at_start(path):
        lines = ast.parse((ROOT / "mmljax/_app" / path).read_text()).body
        return [
            ast.unparse(x).split()[1] for x in lines if isinstance(x, ast.Import | ast.ImportFrom)
        ]

    assert [x for x in imported_at_start("cli.py") if "benchmark" in x] == [".benchmark.entrants"]
    assert imported_at_start("benchmark/entrants.py") == ["typing"]
    assert imported_at_start("benchmark/__init__.py") == []
