"""Columns that the reader could wrongly leave out, and each flag that its messages suggest."""

import json
import re
import shlex

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mmljax._app.cli import main

INF = np.inf


@pytest.fixture
def run(tmp_path, capsys):
    """The JSON of an ML Weibull fit, or else the error."""

    def run(content, flags=""):
        (tmp_path / "data.csv").write_text(content, encoding="utf-8")
        usual = ["--json", "--family", "weibull", "--method", "ml"]
        code = main(["fit", str(tmp_path / "data.csv"), *usual, *shlex.split(flags)])
        out, err = capsys.readouterr()
        return err if code else json.loads(out)

    return run


def suggestion(message, start):
    """The run of flags in ``message`` that begins with ``start``."""
    value = r"""(?:'[^']*'|[\w.]*\w)"""
    return re.search(rf"{start} {value}(?: --[a-z-]+ {value})*", message)[0]


def assert_fits(found, rows):
    """``rows`` are (lower, upper, count). The likelihood is SciPy's, and is at its maximum."""
    lower, upper, count = np.transpose(rows).astype(float)
    fit = found["fits"]["weibull"]

    def log_likelihood(shape, scale):
        law = stats.weibull_min(shape, scale=scale)
        return count @ np.log(
            np.where(
                lower == upper, law.pdf(np.maximum(lower, 1e-9)), law.sf(lower) - law.sf(upper)
            )
        )

    assert_allclose(fit["log_likelihood"], log_likelihood(**fit["params"]), rtol=1e-9)
    assert found["data"]["failures"] == count[upper < INF].sum()
    assert found["data"]["survivors"] == count[upper == INF].sum()


COHORTS = [(1, 1500, 4), (2, 1400, 9), (3, 1000, 11), (4, 1200, 21), (5, 900, 25)]
ONE_SHOT = [(100, 10, 0), (200, 10, 1), (300, 10, 1), (400, 10, 0), (500, 10, 1)]


def table(heading, rows):
    return "\n".join([heading, *(",".join(map(str, row)) for row in rows)]) + "\n"


@pytest.mark.parametrize(
    ("heading", "rows"),
    [
        ("months,shipped,returns", COHORTS),
        ("months,qty,claims", COHORTS),
        ("months,vendus,retours", COHORTS),
        ("months,lot size,failures", COHORTS),
        ("hours,tested,failed", ONE_SHOT),
    ],
)
def test_units_beside_their_failures_are_asked_about(run, heading, rows):
    content = table(heading, rows)
    found = run(content, suggestion(run(content), "--count"))
    assert_fits(found, [x for t, n, d in rows for x in ((0, t, d), (t, INF, n - d))])


@pytest.mark.parametrize(
    ("ages", "at_risk", "leavers", "shift"),
    [
        ([1, 2, 3, 4], [100, 97, 92, 84], [0, 0, 0, 75], (-1, 0)),
        ([1, 2, 3, 4], [97, 92, 84, 75], [0, 0, 0, 75], (-1, 0)),
        ([0, 10, 20, 30], [100, 97, 92, 84], [0, 0, 0, 75], (0, 10)),
        ([3, 7, 8, 19], [100, 90, 80, 72], [7, 5, 0, 63], (0, 0)),
    ],
)
def test_a_life_table_keeps_its_survivors(run, ages, at_risk, leavers, shift):
    failures = [3, 5, 8, 9]
    content = table("month,in service,failures", zip(ages, at_risk, failures, strict=True))
    found = run(content)
    found = run(content, suggestion(found, "--at-risk")) if leavers[0] else found
    start, end = np.add.outer(shift, ages)
    assert_fits(found, [*np.c_[start, end, failures], *np.c_[end, end + INF, leavers]])


def test_survivors_that_were_ignored_are_missed(run):
    content = "month,in service,failures\n1,100,3\n2,97,5\n3,92,8\n"
    (warning,) = run(content, "--ignore 2 --failures failures")["data"]["warnings"]
    assert "84 survivors are missing" in warning
    assert run(content, suggestion(warning, "--at-risk"))["data"]["survivors"] == 84


def test_a_life_table_whose_units_grow_is_refused(run):
    content = "month,n,failures\n1,50,3\n2,60,5\n3,40,2\n"
    assert "Line 2" in run(content, "--at-risk n")


@pytest.mark.parametrize(
    "content",
    [
        "ship month,shipped,Feb,Mar,Apr\nJan,100,3,5,8\nFeb,120,,4,6\nMar,110,,,2\n",
        "Returns\nmonth,sold,2024-01,2024-02,2024-03,2024-04\n"
        "2024-01,100,,3,5,8\n2024-02,120,,,4,6\n2024-03,110,,,,2\n2024-04,90,,,,\n",
        "month;sold;1;2;3\n1;100;3;5;8\n2;120;4;6;\n3;110;2;;\n",
    ],
)
def test_a_warranty_chart(run, content):
    rows = [(0, 1, 9), (1, 2, 11), (2, 3, 8), (3, INF, 84), (2, INF, 110), (1, INF, 108)]
    assert_fits(run(content), rows)
    total = run(content + ("Total;330;9;11;8" if ";" in content else "Total,330,3,9,16"))
    assert "looks like a total" in total


@pytest.mark.parametrize("row", ["Jan,n/a,3,5,8,9", "Jan,,1,2,3,4", "Jan,100,3x,5,8,9"])
def test_a_faulty_first_shipment_is_not_taken_for_the_heading(run, row):
    rest = "Feb,120,,4,6,9\nMar,110,,,2,7\nApr,130,,,,5\n"
    assert "Line 2" in run(f"month,shipped,Feb,Mar,Apr,May\n{row}\n{rest}")


def test_totals_of_running_time_get_no_flag_that_would_fit_them(run):
    content = (
        "model,drives,drive days,failures\nA,1200,910000,14\nB,3400,2100000,51\nC,80,45000,3\n"
    )
    for flags in ("", "--failures failures", "--count drives --failures failures"):
        assert "are not lives" in (message := run(content, flags)) and "--" not in message


@pytest.mark.parametrize("heading", ["Truntime", "seit"])
def test_an_age_that_could_be_an_entry_is_asked_about(run, heading):
    content = f"hours,status,{heading}\n5,F,2.5\n9,F,2.5\n14,F,0\n30,S,7\n"
    found = run(content, "--time hours " + suggestion(run(content, "--time hours"), "--entry"))
    assert found["data"]["columns"]["entry"] == heading


HOURS = [120, 340, 410, 560, 700, 820, 990]
MODES = ["seal", "gear", "seal", "{}", "gear", "{}", "seal"]


@pytest.mark.parametrize(
    ("heading", "survivor"), [("mode", "suspended"), ("failure mode", ""), ("why", "running")]
)
def test_a_column_of_modes_leads_to_the_whole_or_to_each_mode(run, heading, survivor):
    content = table(f"hours,{heading}", zip(HOURS, MODES, strict=True)).format(survivor, survivor)
    message = run(content)
    whole = suggestion(message, "--event" if "--event" in message else "--survivor")
    assert_fits(
        run(content, whole),
        [(t, INF if x == "{}" else t, 1) for t, x in zip(HOURS, MODES, strict=True)],
    )
    found = run(content, suggestion(message, "--mode"))["fits"]["weibull"]["modes"]
    for mode, own in found.items():
        data = stats.CensoredData.right_censored(HOURS, np.not_equal(MODES, mode))
        assert_allclose(own["params"]["shape"], stats.weibull_min.fit(data, floc=0)[0], rtol=1e-3)
    alone = run(
        content, "--event 2 --failure seal" + " --survivor '' --survivor gear" * (not survivor)
    )
    assert alone["fits"]["weibull"]["params"] == pytest.approx(found["seal"]["params"])
    assert "--group" not in message and isinstance(run(content, "--group 2"), str)


@pytest.mark.parametrize("label", ["0", "0.0", "None", "false"])
def test_a_failure_stays_one_whatever_its_mode_is_called(run, label):
    rows = [
        (t, "S" if x == "{}" else "F", x.format("").replace("gear", label))
        for t, x in zip(HOURS, MODES, strict=True)
    ]
    found = run(table("hours,status,way", rows), "--mode way")["fits"]["weibull"]["modes"]
    data = stats.CensoredData.right_censored(HOURS, np.not_equal(MODES, "gear"))
    shape = stats.weibull_min.fit(data, floc=0)[0]
    assert_allclose(found[f"mode {label}"]["params"]["shape"], shape, rtol=1e-3)


def test_modes_beside_events_are_pointed_out_and_never_taken_as_groups(run):
    rows = [
        (t, "S" if x == "{}" else "F", x.format("Censored"))
        for t, x in zip(HOURS, MODES, strict=True)
    ]
    content = table("hours,status,remark", rows)
    (warning,) = run(content)["data"]["warnings"]
    assert list(run(content, suggestion(warning, "--mode"))["fits"]["weibull"]["modes"]) == [
        "gear",
        "seal",
    ]
    assert "--mode remark" in run(content, "--group remark")


def accelerated(heading, levels):
    rng = np.random.default_rng(0)
    life = rng.weibull(2.5, 45) * np.repeat([3000, 900, 300], 15)
    rows = zip(
        life.round(1), "F" * 45, np.repeat(levels, 15), rng.normal(size=45).round(2), strict=True
    )
    return table(f"hours,status,{heading},noise", rows)


@pytest.mark.parametrize(
    ("heading", "levels", "flag", "role"),
    [
        ("temp_C", [85, 105, 125], "--arrhenius", "covariates"),
        ("Ofen", [850, 1050, 1250], "--covariate", "covariates"),
        ("ecog", [0, 1, 2], "--covariate", "covariates"),
        ("duty", ["10%", "50 %", "90%"], "--covariate", "covariates"),
        ("maker", ["x", "y", "z"], "--group", "group"),
    ],
)
def test_a_column_that_shortens_the_message_is_named_with_its_flag(
    run, heading, levels, flag, role
):
    content = accelerated(heading, levels)
    (warning,) = run(content)["data"]["warnings"]
    found = run(content, suggestion(warning, flag))
    assert (found["data"]["columns"][role], found["data"]["warnings"]) == (heading, [])
    assert run(content, f"--ignore {heading}")["data"]["warnings"] == []


def test_stresses_are_the_regressions_that_one_would_code_by_hand(run):
    celsius = np.array([85, 105, 125])
    by_hand = run(
        accelerated("x", 11604.518 / (celsius + 273.15)), "--covariate x --condition 37.05738"
    )
    expected = by_hand["fits"]["weibull"]
    vague = accelerated("oven", celsius + 273.15)
    asked = suggestion(
        run(vague, "--arrhenius oven").partition(" or --")[0] + " ", "--temperature-unit"
    )
    assert asked == "--temperature-unit C"
    for content, flags in [
        (accelerated("T", [f"{x}\u00b0C" for x in celsius]), "--arrhenius T --condition 40C"),
        (vague, "--arrhenius oven --temperature-unit K --condition 313.15"),
    ]:
        found = run(content, flags)["fits"]["weibull"]
        energy = found["parameters"]["activation energy (eV)"]["estimate"]
        assert_allclose(energy, expected["coefficients"]["x"], rtol=1e-6)
        assert found["estimates"]["B10 life"] == pytest.approx(
            expected["estimates"]["B10 life"], 1e-4
        )
    factor = found["parameters"]["acceleration factor at oven = 398.15"]["estimate"]
    assert_allclose(factor, np.exp(energy * 11604.518 * (1 / 313.15 - 1 / 398.15)), rtol=1e-6)
    power = run(accelerated("kV", [2, 3, 5]), "--power kV")["fits"]["weibull"]["parameters"]
    logs = run(accelerated("x", np.log([2, 3, 5])), "--covariate x")["fits"]["weibull"]
    assert_allclose(power["exponent"]["estimate"], -logs["coefficients"]["x"])
    assert "Line 2" in run(accelerated("kV", [0, 3, 5]), "--power kV")
    assert "is in C" in run(accelerated("temp_C", celsius), "--arrhenius 3 --temperature-unit K")


@pytest.mark.parametrize(("heading", "warned"), [("unit", True), ("Pumpe", True), ("site", False)])
def test_units_that_repeat_with_rising_ages_look_like_repairs(run, heading, warned):
    rows = ["P1,210,F", "P1,480,F", "P1,700,S", "P2,690,S", "P3,150,F", "P3,390,F", "P3,650,S"]
    found = run("\n".join([f"{heading},days,status", *rows]))
    assert any("repairs" in x for x in found["data"]["warnings"]) == warned


@pytest.mark.parametrize("other", ["CAF\u00c9", "cafe\u0301", " caf \u00e9.", "\uff43af\u00e9"])
def test_spellings_of_a_level_are_one(run, other):
    names = [other, "bar", "caf\u00e9", "bar", "caf\u00e9", "bar", "caf\u00e9"]
    content = table("hours,site", zip(HOURS, names, strict=True))
    groups = run(content, "--group site")
    assert [(x["group"], x["failures"]) for x in groups["groups"]] == [("caf\u00e9", 4), ("bar", 3)]
    assert "merged" in " ".join(groups["data"]["notes"])
    found, clean = (
        run(x, "--covariate site --condition BAR")
        for x in (content, content.replace(other, "caf\u00e9"))
    )
    assert found["fits"] == clean["fits"] and found["condition"] == {"site": "bar"}


def test_aligning_tabs_and_a_status_that_is_always_f(run):
    content = "hours\tpart\t\tstatus\n610\tseal\t\tF\n700\tbearing-x\tF\n990\tgear\t\tF\n"
    assert_fits(run(content), [(t, t, 1) for t in (610, 700, 990)])
    blanks = "hours\tpart\tstatus\n610\t\tF\n700\tseal\tS\n990\t\tF\n1200\tgear\tF\n"
    assert run(blanks)["data"]["survivors"] == 1
