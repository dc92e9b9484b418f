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
from tests.helpers import REFERENCE, ROOT, censored_sample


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
    parts = list(buckets(group, np.arange(len(group), dtype=float), None, np.ones(len(group))))
    assert sum(part.time.size for part in parts) == len(group)
    assert np.array_equal(
        np.sort(np.concatenate([part.time.ravel() for part in parts])), np.arange(len(group))
    )


def test_reproduce_agrees_with_table_1(tmp_path, capsys):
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
