import csv
import io
import json
import os
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import mmljax as mml
from mmljax._app.cli import main
from mmljax._observations.groups import buckets
from tests.helpers import MODELS, REFERENCE, REGRESSIONS, ROOT, censored_sample


@pytest.fixture
def run(tmp_path, capsys):
    def run(content, *flags):
        (tmp_path / "data.csv").write_text(content, encoding="utf-8")
        code = main(["fit", str(tmp_path / "data.csv"), *flags])
        return code, *capsys.readouterr()

    return run


def as_csv(time, event):
    return "time,event\n" + "".join(
        f"{t!r},{int(e)}\n" for t, e in zip(time.tolist(), event, strict=True)
    )


def test_the_main_job_as_a_process(tmp_path):
    command = [sys.executable, "-m", "mmljax", "fit", "--example", "genfan", "--json"]
    done = subprocess.run(
        command,
        capture_output=True,
        text=True,
        cwd=ROOT,
        env=os.environ | {"XDG_CACHE_HOME": str(tmp_path), "MMLJAX_NO_CACHE": ""},
    )
    assert (done.returncode, done.stderr) == (0, "")
    report = json.loads(done.stdout)
    for family, fit in report["fits"].items():
        expected = REFERENCE["genfan"]["expected"][family]["invariant"]
        assert_allclose(
            [*fit["params"].values(), fit["codelength"]], list(expected.values()), rtol=2e-6
        )
    assert (report["best"], report["data"]["failures"], report["data"]["survivors"]) == (
        "lognormal",
        12,
        58,
    )


@pytest.mark.parametrize(
    ("flags", "scheme", "options"),
    [
        ("--family weibull --time-unit 5", "multiple", {"prior": mml.HalfCauchyPrior(5)}),
        ("--family weibull --censoring type2", "type2", {"censoring": mml.TypeII()}),
        ("--family weibull --censoring-time 2.8", "type1", {"censoring": mml.TypeI(2.8)}),
        ("--family weibull --prior exposure", "multiple", {"prior": "exposure"}),
        ("--family weibull --shape-range 1 4", "multiple", {"prior": mml.ExposurePrior((1, 4))}),
        ("--censoring random", "random", {"censoring": mml.RandomCensoring()}),
        ("--method ml --shape 2.5", "multiple", {"method": "ml", "shape": 2.5}),
        (
            "--method ml --solver sip --start 0.3 --tolerance 0.001",
            "multiple",
            {"method": "ml", "solver": "sip", "start": 0.3, "tolerance": 1e-3},
        ),
        (
            "--method rank_regression --regress-on y --positions hazen --criterion aic",
            "multiple",
            {"method": mml.RankRegression("y", "hazen")},
        ),
    ],
)
def test_flags_reach_the_library(run, flags, scheme, options):
    time, event, _ = censored_sample(scheme)
    _, out, err = run(as_csv(time, event), "--json", *flags.split())
    assert err == ""
    assert (
        json.loads(out)["fits"]["weibull"]["params"]["scale"]
        == mml.fit(time, event, **options).params.scale
    )


def test_the_report_with_intervals_and_a_plot(run, tmp_path):
    time, event, _ = censored_sample("multiple")
    content = as_csv(time, event).replace("time", r"time $\oops{$")
    code, out, _ = run(
        content,
        "--family",
        "weibull",
        "--level",
        "0.9",
        "--b-life",
        "1",
        "--plot",
        str(tmp_path / "out.png"),
    )
    lower, upper = mml.fit(time, event).quantile_interval(0.01, 0.9)
    assert code == 0
    assert f"{event.sum()} failures and {12 - event.sum()} survivors" in out
    assert next(line for line in out.splitlines() if "B1 life" in line).split()[-2:] == [
        f"{lower:.6g}",
        f"{upper:.6g}",
    ]
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("content", "flags", "words"),
    [
        ("Title\n\nhours,failed\n5,1\n-6,1\n", [], "Line 5 (time -6"),
        ("hours,failed\n5,1\n6,0\n", [], "use --time-unit"),
        ("hours,failed\n5,1\n6,0\n", [], "use --prior exposure"),
        ("hours,failed\n5,0\n6,0\n", [], "give a known --shape"),
        ("hours\n5\n6\n", ["--shape-range", "4", "1"], "low below high"),
        ("hours\n5\n6\n", ["--shape-range", "1", "4", "--prior", "invariant"], "belongs to"),
        ("hours,failed\n5,1\n6,1\n7,0\n", ["--method", "menon"], "Use --method mml"),
        ("hours\n5\n6\n", ["--time", "days"], "no column 'days'"),
        ("hours\n5\n6\n", ["--censoring", "type1"], "go together"),
        ("hours\n5\n6\x1b[2J\n", [], "\\x1b"),
    ],
)
def test_errors_go_to_standard_error(run, content, flags, words):
    code, out, err = run(content, *flags)
    assert (code, out) == (1, "")
    assert words in err


def test_few_failures_get_the_exposure_estimates_too(run):
    time, event, _ = censored_sample("multiple")
    out = run(as_csv(time, event), "--family", "weibull")[1]
    shape = mml.fit(time, event, prior="exposure").params.shape
    assert f"{shape:.6g}" in out.partition("--prior exposure")[2]
    assert "exposure" not in run(as_csv(time, event), "--family", "weibull", "--method", "ml")[1]


def test_a_known_shape_bounds_the_life_without_failures(run):
    content = as_csv(np.arange(100, 700, 100), [0] * 6)
    code, out, _ = run(content, "--shape", "2")
    assert code == 0 and "628.656" in out and "90%" in out
    found = json.loads(run(content, "--shape", "2", "--level", "0.95", "--json")[1])["weibayes"]
    assert_allclose(found["lower"]["B10 life"], (910_000 * np.log(0.9) / np.log(0.05)) ** 0.5)
    out = run("lot,time,event\na,100,0\nb,5,1\n", "--shape", "2", "--group", "lot")[1]
    row = next(csv.DictReader(io.StringIO(out)))
    assert_allclose(float(row["weibayes_scale_lower"]), 100 / np.log(10) ** 0.5)


def test_a_missing_file(capsys):
    assert main(["fit", "no-such-file.csv"]) == 1
    assert "no-such-file.csv: No such file" in capsys.readouterr().err


def test_groups_each_get_a_status(run):
    time, event, _ = censored_sample("multiple", (40,))
    names = ["=1+1"] * 30 + ["b"] * 8 + ["bad", "bad"]
    time[-1] = 0
    rows = np.random.default_rng(0).permutation(40)
    content = "lot,time,event\n" + "".join(
        f"{names[i]},{float(time[i])!r},{int(event[i])}\n" for i in rows
    )
    code, out, err = run(content, "--group", "lot")
    found = {row["group"]: row for row in csv.DictReader(io.StringIO(out))}
    assert code == 0
    assert "2 ok, 1 zero_time" in err
    assert (found["bad"]["status"], found["bad"]["weibull_shape"]) == ("zero_time", "")
    for name, part in (("'=1+1", slice(30)), ("b", slice(30, 38))):
        alone = mml.select(time[part], event[part])
        assert found[name]["best"] == alone.best
        assert_allclose(
            float(found[name]["weibull_shape"]), alone.fits["weibull"].params.shape, rtol=1e-10
        )


def test_one_huge_group_does_not_inflate_the_rest():
    group = np.concatenate([np.repeat(np.arange(1, 5001), 5), np.zeros(100_000, int)])
    columns = {"time": np.arange(len(group)), "count": np.ones(len(group))}
    times = np.concatenate([part["time"].ravel() for _, part in buckets(group, columns)])
    assert np.array_equal(np.sort(times), np.arange(len(group)))


def test_control_characters_in_a_group_name_are_shown_and_not_sent(run):
    out = run('lot,hours\n"a\x1b[2J\x9b",5\n', "--group", "lot", "--family", "weibull")[1]
    assert "a\\x1b[2J\\x9b," in out


def test_a_plot_that_cannot_be_written_is_refused_before_the_file_is_read(run, tmp_path):
    for name, words in [
        (".", "is a folder"),
        ("no/a.png", "not exist"),
        ("a.doc", "format"),
        ("data.csv", "the input"),
    ]:
        code, _, err = run("", "--plot", str(tmp_path / name))
        assert code == 1 and words in err
    assert [path.name for path in tmp_path.iterdir()] == ["data.csv"]


@pytest.mark.skipif(os.name != "posix", reason="needs a POSIX shell and signals")
def test_closed_streams_and_an_early_interrupt_leave_no_traceback():
    for rest, words in [("- <&-", "input is closed"), ("--example genfan >&-", "output is closed")]:
        command = f"'{sys.executable}' -m mmljax fit {rest}"
        done = subprocess.run(command, shell=True, capture_output=True, text=True, cwd=ROOT)
        assert (done.returncode, done.stderr.count("\n")) == (1, 1) and words in done.stderr
    interrupted = """
import os, signal, sys, mmljax.__main__
class Interrupt:
    def find_spec(self, name, *_):
        if name == "jaxlib":
            os.kill(os.getpid(), signal.SIGINT)
sys.meta_path.insert(0, Interrupt())
mmljax.__main__.run()
"""
    done = subprocess.run([sys.executable, "-c", interrupted], capture_output=True, cwd=ROOT)
    assert (done.returncode, done.stderr) == (130, b"")


MOTORS = REGRESSIONS["imotor"]
MOTORS_CSV = "hours,failed,<b>$x$\n" + "".join(
    f"{t},{int(u is not None)},{x}\n"
    for t, u, x in zip(
        MOTORS["lower"], MOTORS["upper"], MOTORS["covariates"]["arrhenius"], strict=True
    )
)


def test_inspections_and_covariates_reach_the_library(run, tmp_path):
    case = MODELS["cracks"]
    rows = zip(case["lower"], case["upper"], case["count"], strict=True)
    flags = ["--json", "--method", "ml", "--family", "weibull"]
    out = run("lower,upper,qty\n" + "".join(f"{a},{b or ''},{n}\n" for a, b, n in rows), *flags)[1]
    expected = case["fits"]["weibull"]["log_likelihood"]
    assert_allclose(json.loads(out)["fits"]["weibull"]["log_likelihood"], expected)
    flags += ["--covariate", "3", "--condition", "28.78461615", "--plot", str(tmp_path / "a.png")]
    found = json.loads(run(MOTORS_CSV, *flags, "--intervals")[1])["fits"]["weibull"]
    expected = MOTORS["fits"]["weibull"]
    assert_allclose(found["estimates"]["B10 life"]["estimate"], expected["prediction"]["quantile"])
    assert_allclose(found["parameters"]["<b>$x$"]["standard_error"], expected["se"][1])


def test_reproduce_agrees_with_table_1(tmp_path, capsys, optimised):
    assert (
        main(
            ["reproduce", "makalic-1", "--replicates", "20000", "--csv", str(tmp_path / "ours.csv")]
        )
        == 0
    )
    assert "0 of 72 published figures differ" in capsys.readouterr().out
    ours, theirs = (
        np.genfromtxt(path, delimiter=",", names=True)
        for path in (tmp_path / "ours.csv", ROOT / "mmljax/_data/published/makalic-1.csv")
    )
    assert ours.dtype.names[:8] == theirs.dtype.names
    for name in theirs.dtype.names[2:]:
        assert np.all(np.abs(ours[name] - theirs[name]) < 4.5 * ours[f"{name}_se"] + 0.0005)


def test_plots_draw_the_fit_and_the_data():
    time, event, _ = censored_sample("multiple")
    result = mml.fit(time, event)
    law, axes = result.to_scipy(), Figure().subplots(4)
    plots = (mml.plot_probability, mml.plot_survival, mml.plot_hazard, mml.plot_codelength)
    assert [plot(result, ax) for plot, ax in zip(plots, axes, strict=True)] == list(axes)
    curves = (lambda t: np.log(-law.logsf(t)), law.sf, lambda t: law.pdf(t) / law.sf(t))
    for ax, curve in zip(axes, curves, strict=False):
        x, y = ax.get_lines()[0].get_data()
        assert_allclose(y, curve(x), rtol=1e-8, atol=1e-10)
    assert_allclose(axes[0].get_lines()[1].get_xdata(), np.sort(time[event]))
    steps = stats.ecdf(stats.CensoredData.right_censored(time, ~event)).sf
    assert_allclose(axes[1].get_lines()[1].get_ydata()[1:], steps.evaluate(np.sort(time)))
    scale, shape = axes[3].collections[0].get_paths()[1].vertices[5]
    assert_allclose(
        mml.codelength(mml.Weibull(shape, scale), time, event) - result.codelength, 1, atol=0.03
    )
    with pytest.raises(ValueError, match="another prior"):
        mml.plot_codelength(result, axes[3], prior="half_cauchy")


def test_times_and_conditions_in_flags_follow_the_decimal_mark(run):
    table = "hours;rpm\n610,5;1.000\n820;1.000\n1.990;1.000\n150;2.000\n210,5;2.000\n260;2.000\n"
    common = ["--json", "--family", "weibull", "--decimal", ","]
    found = json.loads(run(table, *common, "--covariate", "rpm", "--condition", "rpm=1.500")[1])
    assert found["condition"] == {"rpm": 1500}
    flags = [
        "--ignore",
        "rpm",
        "--at",
        "1.000",
        "--time-unit",
        "1.500",
        "--censoring-time",
        "2.000",
    ]
    found = json.loads(run(table, *common, *flags)[1])["fits"]["weibull"]
    options = {"prior": mml.HalfCauchyPrior(1500), "censoring": mml.TypeI(2000)}
    expected = mml.fit([610.5, 820, 1990, 150, 210.5, 260], **options)
    assert_allclose(found["codelength"], expected.codelength, rtol=1e-12)
    assert "survival at 1000" in found["estimates"]
