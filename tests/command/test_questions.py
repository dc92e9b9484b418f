"""One refusal for all of a file's questions, and the flags that settle a whole kind of them."""

import io
import json
import shlex
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mmljax._app import cli
from mmljax._app.fit_command import read_input
from mmljax._app.reading import sources
from tests.command.test_left_out import table
from tests.command.test_reading import units, workbook

INF = np.inf
DAYS = [17, 19, 14, 16, 9, 7, 11, 21]
FAILED = [[x, x] for x in sorted(DAYS)]


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    """What either command reads, or else its refusal. Nothing is fitted."""
    found = []
    for name in ("run_fit", "_run_report"):
        monkeypatch.setattr(cli, name, lambda arguments: found.append(read_input(arguments)))
    monkeypatch.chdir(tmp_path)

    def run(content, flags="", command="fit data.csv"):
        content = content.encode() if isinstance(content, str) else content
        (tmp_path / "data.csv").write_bytes(content)
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
        failed = cli.main(shlex.split(f"{command} {flags}"))
        return capsys.readouterr().err if failed else found.pop()

    return run


@pytest.fixture(params=["whole", "in blocks"])
def any_size(request, monkeypatch):
    if request.param == "in blocks":
        monkeypatch.setattr(sources.Source, "is_small", False)
        monkeypatch.setattr(sources, "BLOCK_BYTES", 30)


def copied(refusal):
    return refusal.splitlines()[-1].removeprefix("mmljax ")


def beside_days(heading, values):
    return table(f"days,{heading}", zip(DAYS, values, strict=True))


MESSY = """hours;source;seen;clock
1,150;clinic;5;a
NA;clinic;2;a
2,075;register;7;b
0;clinic;3;a
3,125;register;4;b
Total;;;
"""


@pytest.mark.parametrize("command", ["fit data.csv", "fit -", "report data.csv --out 'a b.html'"])
def test_one_refusal_has_every_question_and_what_each_answer_assumes(run, command):
    refusal = run(MESSY, "--at 2", command)
    added = "--skip-line 7|--all-failed|--decimal ,|--time hours --ignore-rest|--skip-missing"
    added = [*added.split("|"), "--below 1.15"]
    assert copied(refusal) == " ".join([command, "--at 2", *added])
    assert all(f"{i}. {flags} assumes that " in refusal for i, flags in enumerate(added, 1))
    assert all(x in refusal for x in ("'source', 'clock'", "--count seen", "Line 3"))
    data = run(MESSY, command=copied(refusal))
    assert units(data) == [[0, 1.15], [1.15, 1.15], [2.075, 2.075], [3.125, 3.125]]


@pytest.mark.parametrize(
    ("content", "flags", "expected"),
    [
        ("hours,x\n5,1\n9,0\n", "", [[5, 5], [9, INF]]),
        ("hours,status\n5,2\n9,1\n", "", [[5, 5], [9, INF]]),
        ("hours,cens\n5,0\n9,1\n", "", [[5, 5], [9, INF]]),
        ("hours,cens\n5,1\n9,0\n", "--event cens", [[5, 5], [9, INF]]),
        ("hours,status\n5,failed\n9,-\n", "", [[5, 5], [9, INF]]),
        ("hours,status\n5,\n9,S\n", "", [[5, 5], [9, INF]]),
        ("hours,state,x\n5,NY,1\n9,CA,0\n", "", [[5, 5], [9, INF]]),
        ("hours,status\n5,seal\n7,no\n9,running\n", "", [[5, 5], [7, INF], [9, INF]]),
        ("hours,x,x\n5,1,a\n9,0,a\n", "", [[5, 5], [9, INF]]),
        ("hours,status,n\n5,F,1\n9,S,2\n", "", [[5, 5], [9, INF], [9, INF]]),
        ("hours,status,seen\n5,F,2.5\n9,S,4\n", "--time hours", [[5, 5], [9, INF]]),
        ("t,unit,status,seen\n1,h,F,.5\n90,min,S,.7\n", "--time t", [[1, 1], [1.5, INF]]),
        ("sold,made\n2021-01-09,2021-01-02\n", "", [[7, 7]]),
        ("start,stop\n1,5\n2,7\n", "", [[5, 5], [7, 7]]),
        ("hours\n5\n4S\n9\n7\n", "", [[5, 5], [7, 7], [9, 9]]),
        ("t\n0\n1\n2\n2\n5\n9+\n", "", [[0, 1], [1, 2], [2, 3], [2, 3], [5, 6], [9, INF]]),
        ("t,x\n0,1\n1,1\n2,1\n9,0\n", "--rounded down", [[0, 1], [1, 2], [2, 3], [9, INF]]),
        pytest.param(
            workbook([["t"], [5], [9]], [["t"], [1], [2]]), "", [[5, 5], [9, 9]], id="xlsx"
        ),
    ],
)
def test_the_copied_command_runs(run, content, flags, expected):
    command = copied(run(content, flags))
    assert command.startswith(f"fit data.csv {flags}")
    assert units(run(content, command=command)) == expected


@pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell")
def test_a_shell_gets_the_users_own_words_back(run):
    name, content = "it's $HOME; *", "hours\tit's $HOME; *\tx\n5\ta\t1\n9\tb\t0\n"
    refusal = run(
        content,
        command=shlex.join(["fit", "--delimiter", "\t", "--ignore", name, "--", "data.csv"]),
    )
    shell = subprocess.run(["bash", "-c", f"printf '%s\\n' {copied(refusal)}"], capture_output=True)
    words = ["fit", "--delimiter", "\t", "--ignore", name, "--event", "x", "--", "data.csv"]
    assert shell.stdout.decode().splitlines() == words


def test_a_fault_that_no_flag_mends_ends_the_list(run):
    refusal = run("hours,x\n5,1\n-9,0\n")
    assert "2. Line 3 (time -9" in refusal and "No flag was found for question 2" in refusal
    assert "mmljax fit" not in run("hours\n5\n9x\n")


def test_the_copied_command_is_known_to_get_past_rounding(run):
    off_grid = "hours,entry\n13.27,6.4\n0,3.6\n6.01,4.0\n"
    assert "No flag was found" in run(off_grid) and "rounded" not in copied(run(off_grid))
    unrounded = table("t,x", zip(np.sqrt(DAYS), "11011101", strict=True))
    assert "2. --rounded found no step" in run(unrounded, "--rounded up")


def test_all_failed(run):
    content = beside_days("source", "aabbaabb")
    data = run(content, "--all-failed")
    assert units(data) == FAILED and data.warnings == []
    assert "Rows read as failures (--all-failed): 8." in data.notes
    assert run(beside_days("status", "F" * 8), "--all-failed").warnings == []
    assert (
        "'status' was left out" in run(beside_days("status", "FS" * 4), "--all-failed").warnings[0]
    )
    assert "Line 3 holds a survivor" in run("days\n5\n9+\n", "--all-failed")


def test_given_the_roles_and_ignore_rest_nothing_more_is_guessed(run):
    content = "days,status,qty,entry,n\n5,F,2,1,3\n9,S,1,2,4\n"
    assert units(run(content, "--ignore-rest")) == [[5, 5], [5, 5], [9, INF]]
    data = run(content, "--time days --ignore-rest")
    assert (units(data), data.entry) == ([[5, 5], [9, 9]], None)
    assert "Columns left out by --ignore-rest: 'status', 'qty', 'entry', 'n'." in data.notes
    assert [x.split()[1] for x in data.warnings] == ["'status'", "'qty'", "'entry'"]
    lists = run("a,b,z\n5,9,3\n7,,4\n", "--failures a --suspensions b --ignore-rest")
    assert units(lists) == [[5, 5], [7, 7], [9, INF]]


def test_skip_missing_leaves_out_only_the_rows_that_lack_a_needed_value(run, any_size):
    rows = ["5,F,1,a,2,", "NA,F,1,a,2,", "6,,1,a,2,", "7,S,?,b,3,", "8,F,1,,3,", "9,S,2,b,,"]
    content = "\n".join(["days,status,qty,lot,kV,cost", *rows, "10,S,1,b,4,"])
    flags = "--group lot --covariate kV"
    assert all(f"Line {line}" in run(content, flags) for line in range(3, 8))
    data = run(content, f"{flags} --skip-missing")
    assert (units(data), data.rows, data.covariates["kV"].tolist()) == (
        [[5, 5], [10, INF]],
        2,
        [2, 4],
    )
    assert (
        "Skipped 5 of 7 rows for a missing value (--skip-missing): lines 3, 4, 5, 6, 7."
        in data.notes
    )
    bounds = run("lower,upper\n,4\n5,\n,NA\n", "--skip-missing")
    assert units(bounds) == [[0, 4], [5, INF]]


def test_skip_missing_spares_a_life_table_and_an_empty_column(run):
    content = "month,n,failures\n1,50,3\n2,,5\n3,40,2\n"
    assert "Line 3" in run(content, "--at-risk n --skip-missing")
    assert "missing" in run("days,lot\n5,\n9,\n", "--group lot --skip-missing")


def test_below_makes_zeros_failures_before_the_limit(run, any_size):
    content = "speed;status\n0;F\n<LOD;F\n<0,5;F\n0,7;F\n2,5;S\n3;F\n"
    data = run(content, "--time speed --below 0,8")
    assert units(data) == [[0, 0.5], [0, 0.8], [0, 0.8], [0.7, 0.7], [2.5, INF], [3, 3]]
    assert "Rows at 0 read as failures before 0,8 (--below): 2." in data.notes
    assert "--below must be positive" in run(content, "--time speed --below 0")


def test_the_copied_command_gives_scipys_fit(tmp_path, capsys):
    speeds = stats.weibull_min.rvs(1.7, scale=5, size=60, random_state=0).round(1)
    seen = speeds[speeds >= 1.5]
    cells = [*np.where(speeds < 1.5, 0, speeds), "NA"]
    (path := tmp_path / "wind speeds.csv").write_text(
        table("speed,mast", ((x, "A") for x in cells))
    )
    flags = ["--time", "1", "--family", "weibull", "--method", "ml", "--json"]
    assert cli.main(["fit", str(path), *flags]) == 1
    assert cli.main(shlex.split(copied(capsys.readouterr().err))) == 0
    found = json.loads(capsys.readouterr().out)
    censored = stats.CensoredData(seen, left=[seen.min()] * (60 - len(seen)))
    shape, _, scale = stats.weibull_min.fit(censored, floc=0)
    assert_allclose([*found["fits"]["weibull"]["params"].values()], [shape, scale], rtol=1e-4)
    notes = " ".join(found["data"]["notes"])
    assert "1 of 61 rows" in notes and f"(--below): {60 - len(seen)}." in notes


CUTOFFS = [20, 29, 15, 24, 13, 26, 11, 22]


@pytest.mark.parametrize("heading", ["obs_time", "T", "right_truncation", "limit"])
@pytest.mark.parametrize("cutoffs", [CUTOFFS, [21] * 8])
def test_a_possible_cutoff_is_the_first_warning_and_no_entry_age(run, heading, cutoffs):
    rows = zip(["P1", "P1", *"abcdef"], DAYS, cutoffs, strict=True)
    content = table(f"unit,days,{heading}", rows)
    data = run(content)
    data = run(content, command=copied(data)) if isinstance(data, str) else data
    assert (units(data), data.entry) == (FAILED, None)
    cutoff, repairs = data.summary()["warnings"]
    assert f"{heading!r} is never below the times. It may be a cutoff" in cutoff
    assert "repairs" in repairs
    assert len(run(content, f"--ignore {heading}").warnings) == 1


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        (beside_days("serial", range(31, 39)), ""),
        (beside_days("temperature", CUTOFFS), ""),
        (beside_days("hours", CUTOFFS), ""),
        (beside_days("limit", [240] * 8), ""),
        (beside_days("copy", DAYS), ""),
        (beside_days("limit", [16, *CUTOFFS[1:]]), ""),
        ("days,made\n1700,2015\n1900,2019\n", ""),
        ("days,limit,status\n5,6,F\n7,9,S\n", "--event status"),
    ],
)
def test_what_is_no_cutoff(run, content, flags):
    warnings = run(content, f"--time days --ignore-rest {flags}").warnings
    assert not any("cutoff" in x for x in warnings)


@pytest.mark.parametrize("serials", [[f"case{i:03}" for i in range(8)], range(1, 9)])
def test_a_serial_number_is_no_event_column(run, serials):
    data = run(beside_days("death_id", serials))
    assert (units(data), data.columns) == (FAILED, {"time": "days"})


@pytest.mark.parametrize("settings", ["Height,20\nSlope,0.765\n" * 40, "Unit,m/s\n" * 70])
def test_a_named_column_is_looked_for_further_down(run, settings):
    rows = table("Record,Mean Speed", enumerate(DAYS, 1))
    assert units(run(settings + rows, "--time 'mean speed'")) == FAILED
    twice = f"Site,Height\n101,20\nChannel,Mean Speed\n{settings}{rows}"
    assert units(run(twice, command=copied(run(twice, "--time 'mean speed'")))) == FAILED
    assert "no column 'gust'" in run("Height,20\n" + rows, "--time gust")


@pytest.mark.parametrize("heading", ["=g", "=g (kg)", "= lot"])
def test_a_heading_may_start_as_a_formula_does(run, heading):
    rows = [["days", heading], *zip(DAYS, "ab" * 4, strict=True)]
    for content in (beside_days(heading, "ab" * 4), workbook(rows)):
        data = run(content, "--group 2")
        assert (units(data), data.columns["group"]) == (FAILED, heading)
    assert "Line 2" in run("y\n=A3*2\n5\n9\n7\n")
