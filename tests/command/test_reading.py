import datetime
import gzip
import io
import sys
import zipfile

import numpy as np
import openpyxl
import pytest
import xlsxwriter
from numpy.testing import assert_allclose
from scipy import stats

from mmljax._app.reading import content as contents
from mmljax._app.reading import merging
from mmljax._app.reading.lifetimes import read_lifetimes
from mmljax._app.reading.options import FileError, ReadOptions

TIME, EVENT = [450, 1150.5, 2070, 11500], [True, False, True, False]
CLEAN = "hours,failed\n450,1\n1150.5,0\n2070,1\n11500,0\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_lifetimes(str(path), ReadOptions(**options))

    return read


def coded(failure, survivor, heading="status"):
    rows = (f"{t},{failure if e else survivor}\n" for t, e in zip(TIME, EVENT, strict=True))
    return f"hours,{heading}\n" + "".join(rows)


def workbook(*sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


SHEET = [
    ["Fan test"],
    [],
    [None, "Hours", "Failed"],
    *([None, *row] for row in zip(TIME, EVENT, strict=True)),
]
FORMS = [
    (CLEAN, {}),
    *(
        (CLEAN.encode(name), {})
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    ),
    (("Lüfter, März\n" + CLEAN).encode("cp1252"), {}),
    (CLEAN.replace("\n", "\r"), {}),
    pytest.param(gzip.compress(CLEAN.encode()), {}, id="gzip"),
    ("# fans, 2024\n# " + CLEAN.replace("\n2070", "\n# second batch\n2070"), {}),
    ("# id hours failed\n7 450 1\n8 1150.5 0\n9 2070 1\n3 11500 0\n", {}),
    ("#,hours,failed\n#1,450,1\n#2,1150.5,0\n#3,2070,1\n#4,11500,0\n", {}),
    ('"id" "t" "status"\n"2" 5 450 1\n"5" 6 1150.5 0\n"8" 7 2070 1\n"9" 8 11500 0\n', {}),
    ("t status\n2 450 1\n5 1150.5 0\n8 2070 1\n9 11500 0\n", {"row_names": True}),
    ("hours\n450\n>1150.5\n2070\n\uff1e\uff11\uff11500\n", {}),
    ("no,life,state\n1,450 h,F\n2,1150:30:00,S\n3,86.25 days,F\n4,11500h,S\n", {}),
    ("t,unit,state\n450,h,F\n69030,min,S\n86.25,d,F\n11500,h,S\n", {}),
    (CLEAN + "Total,2\n", {"skip_line": [6]}),
    (
        "value,failed,date,rig,note\n450,1,2021-01-04,1,total "
        "loss\n1150.5,0,2021-01-04,2,mean\n2070,1,2021-01-05,1,\n11500,0,2021-01-06,2,\n",
        {},
    ),
    (coded(0, 1, "CNSR"), {"censored": "cnsr"}),
    (coded(1, "NA"), {"survivor": ["NA"]}),
    (coded("\uff11", ".00"), {}),
    (coded("1.000000e+00", "0.000000e+00"), {}),
    ("a,b,failed\n50,500,1\n0,1150.5,0\n30,2100,1\n1,11501,0\n", {"origin": "a", "time": "b"}),
    (f"```csv\n{CLEAN}```\n", {}),
    (CLEAN.replace("450", "\uff14\uff15\uff10"), {}),
    *((CLEAN.replace("failed\n", f"failed\n{unit},-\n"), {}) for unit in ("[h]", "hours")),
    (CLEAN.replace(",", "\t").replace("\n", "\r\n").upper(), {}),
    (CLEAN.replace(",", ";").replace(".", ","), {}),
    (CLEAN.replace(",", "   "), {}),
    ("sep=|\n" + CLEAN.replace(",", "|"), {}),
    ('hours,failed\n450,1\n"1,150.5",0\n"2,070",1\n"11,500",0\n', {}),
    ("hours;failed\n450;1\n1.150,5;0\n2.070;1\n11\xa0500;0\n", {}),
    ("Fan test 2024,\nUnits tested,4\n\n" + CLEAN.replace("\n2070", "\n,\n\n2070"), {}),
    (CLEAN.partition("\n")[2], {}),
    ("Fan data\n" + CLEAN.partition("\n")[2], {}),
    *(
        (coded(*pair), {})
        for pair in [
            ("TRUE", "False"),
            ("yes", "NO"),
            ("F", "S"),
            ("T", "F"),
            ("Failed", "suspended"),
            ("1.0", "0.0"),
        ]
    ),
    (coded("F", "S", "censoring"), {}),
    (coded(2, 1), {"failure": ["2"]}),
    (coded(0, 1, "censored"), {"censored": "censored"}),
    (coded(1, 0, "x"), {"event": "X"}),
    (
        coded("bearing", "ok", "mode").replace("2070,bearing", "2070,shaft"),
        {"event": "2", "failure": ["bearing", "shaft"]},
    ),
    ("hours\n450\n1150.5+\n2070\n11500 +\n", {}),
    ("hours\n450\n1150,5+\n2070\n11500+\n", {}),
    (",serial,failed,time to failure\n0,a,1,450\n1,b,0,1150.5\n2,c,1,2070\n3,d,0,11500\n", {}),
    ('"hours" "failed"\n"1" 450 1\n"2" 1150.5 0\n"3" 2070 1\n"4" 11500 0\n', {}),
    pytest.param(workbook(SHEET), {}, id="xlsx"),
    pytest.param(workbook([["notes"]], SHEET), {"sheet": "sheet2"}, id="xlsx-sheet"),
]


@pytest.mark.parametrize(("content", "options"), FORMS)
def test_every_form_gives_the_clean_data(read, content, options):
    data = read(content, **options)
    assert (data.time.tolist(), data.event.tolist()) == (TIME, EVENT)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (coded(0, 1, "censored"), "--censored censored"),
        (coded(0, 1, "not failed"), "--censored"),
        (coded(2, 1), "coded 1/2.*--failure 2"),
        (coded(2, 1).partition("\n")[2], "coded 1/2"),
        (coded(1, 0, "x"), "--event x.*--all-failed"),
        (coded("bearing", "ok", "mode"), "--event mode"),
        (coded("F", "F", "failed"), "failed, or false"),
        (coded(1, "maybe"), "Line 3.*'maybe'"),
        (coded(1, ""), "Line 3.*event is missing"),
        ("hours,failed,status\n1,1,0\n2,0,1\n", "--event failed.*--event status"),
        ("start time,end time\n1,5\n2,7\n", "--entry 1 --time 2.*--upper 2.*--origin 1"),
        ("hours,failed,n\n450,1,3\n460,0,9\n", "--count n"),
        ("450,1,3\n460,0,9\n", "--time|--count"),
        ("hours;failed\n1,150;1\n2,075;0\n", "--decimal , .* 1.15.*--decimal . .* 1150"),
        ("hours\n450\n1.150\n", "--decimal"),
        ("hours;failed\n1,5;1\n2.5;0\n", "No one decimal mark"),
        ("450,5\n460,7\n", "two columns or one number"),
        (CLEAN.replace("2070", "2,070"), "Line 4 has 3 values"),
        (CLEAN.replace("450", "45O"), "Line 2.*'45O' is not a number"),
        (CLEAN.replace("450", "lost"), "Line 2.*'lost'"),
        ("hours\nlost\n460\n470\n", "Line 2.*'lost'"),
        ("45O\n460\n470\n", "Line 1.*'45O'"),
        ("lost,1\n460,0\n470,1\n", "Line 1.*'lost'"),
        (CLEAN.replace("2070", ""), "Line 4.*missing"),
        (CLEAN + "Total,2\n", "Line 6"),
        (CLEAN.replace("450", "450+"), "Line 2.*says survived"),
        ('hours,failed,note\n1,1,"a\n2,0,b\n3,1,c\n', "Line 2.*quote"),
        ("hours,qty\n5,1.5\n6,2\n", "Line 2.*whole number"),
        ("age,studytime,died\n61,4,1\n55,17,0\n", "--time studytime.*--time age"),
        ("age,spell,died\n61,4,1\n55,17,0\n", "--time age.*--time spell"),
        ("x,y,status\n61,4 ticks,F\n55,17 ticks,S\n", "--time x.*--time y"),
        ("serial,status\n10231,F\n10238,S\n", "No column of times.* among 'serial'"),
        ("hours celsius\n439 170\n904 170\n", "two columns or one number"),
        ("hours\n0,410\n1,980\n2,137\n", "two columns or one number"),
        ("t status\n2 450 1\n5 1150.5 0\n", "--row-names"),
        ("unit,hours,status\nP0,,running\nP1,980,failed\nP2,5,running\n", "Line 2.*missing"),
        ("hours,runout\n410,0\n980,1\n", "--censored runout"),
        ("hours,status,St\u00fcck\n410,F,1\n980,S,500\n", "--count St"),
        ("hours,status,seen\n410,F,300\n980,F,900\n", "--entry seen.*\n.*--ignore-rest"),
        ("hours,failed,alive\n100,1,9\n200,2,7\n", "--failures failed --suspensions alive"),
        ("failure time,censoring time\n100,150\n200,120\n", "times of different units"),
        ("hours,note\n410,seal\n980,still running\n", "--event note"),
        ("hours,censoring\n100,left\n980,interval\n", "Line 3.*one bound is missing"),
        ("Last Inspected,hours,state\n,500,F\n9,9,S\n", "Line 2.*Give 0"),
        ("lower,upper\n5,4\n", "Line 2.*below the lower"),
        ("entry (years),time (days)\n1,500\n2,900\n", "different units"),
        ("hours\n410 h\n980\n", "Line 3.*no unit"),
        ("life\n410 h\n980 km\n", "mix units"),
        ("start date,end date\n01/02/2021,03/04/2022\n", "--dates dmy .*--dates mdy"),
        ("start date,end date\n2021-01-02,2022-03-04\n2021-01-02,\n", "Line 3.*last seen"),
        ("made,sold\n2021-01-02,2022-03-04\n", "--origin made --time sold"),
        ("unit,hours\nP1,410\nP2,980\nTotal,1390\n", "Line 4.*--skip-line 4"),
        ("hours\n410\n980\n1370\n2760\n", "Line 5.*--keep-line 5"),
        (b"PAR1\x15\x04", "Parquet"),
        ('[{"hours": 410}]', "JSON"),
        (b"\x1f\x8b\x08\0", "gzip file is damaged"),
        ("", "empty"),
        ("hours,failed\n", "No rows"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(1, 200)), "not a text table"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "old .xls"),
        (b"PK\x03\x04broken", "not a readable .xlsx"),
        pytest.param(workbook(SHEET, SHEET), "--sheet", id="two-sheets"),
        pytest.param(workbook([["hours"], [1], ["=A2*2"], [3]]), "Line 3.*=A2", id="formula"),
    ],
)
def test_doubt_is_an_error_that_names_the_way_out(read, content, words):
    with pytest.raises(FileError, match=words):
        read(content)


def test_flags_settle_numbers(read):
    content = "hours;failed\n1,150;1\n2,075;0\n"
    assert read(content, decimal=",").time.tolist() == [1.15, 2.075]
    assert read(content, decimal=".").time.tolist() == [1150, 2075]
    assert read("450,5\n460,7\n", delimiter="none").time.tolist() == [450.5, 460.7]
    assert read(workbook([["t"], [450], [1.125]])).time.tolist() == [450, 1.125]


def test_the_summary_accounts_for_every_row_and_column(read):
    summary = read("Title\nhours,failed,Qty,sex\n5,1,2,0\n6,0,40,1\n").summary()
    assert summary["columns"] == {"time": "hours", "event": "failed", "count": "Qty"}
    assert (summary["rows"], summary["failures"], summary["survivors"]) == (2, 2, 40)
    assert summary["notes"] == [
        "Skipped as a title or units: line 1.",
        "Column 'sex' was not used, though it looks like an event column.",
    ]


def test_group_names_in_a_legacy_code_page_are_not_guessed(read):
    content = "site,hours\nЛиж,1\nЛиж,2\n".encode("cp1251")
    with pytest.raises(FileError, match="--encoding"):
        read(content, group="site")
    assert read(content, group="site", encoding="cp1251").group_names == ["Лиж"]


def test_standard_input_and_the_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode("utf-16"))))
    assert np.array_equal(read_lifetimes("-", ReadOptions()).time, TIME)
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(contents.SIZE_LIMIT + 1)
    with pytest.raises(FileError, match="limit of 256 MiB"):
        read_lifetimes(str(tmp_path / "huge.csv"), ReadOptions())


INF = np.inf


def units(data):
    """Each unit's bounds, in order."""
    upper = data.upper if data.upper is not None else np.where(data.failed > 0, data.time, INF)
    return sorted(np.repeat(np.c_[data.time, upper], data.count.astype(int), 0).tolist())


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("hours\n<10\n410\n>500\n", {}, [[0, 10], [410, 410], [500, INF]]),
        (
            "left,right\nNA,10\n20,30\n41,41\n50,\n60,inf\n",
            {},
            [[0, 10], [20, 30], [41, 41], [50, INF], [60, INF]],
        ),
        ("a,b\n20,30\n50,\n", {"time": "a", "upper": "b"}, [[20, 30], [50, INF]]),
        (
            "Number in State,Last Inspected,State F or S,State End "
            "Time\n1,0,F,5\n2,5,F,9\n1,0,S,9\n",
            {"time": "State End Time"},
            [[0, 5], [5, 9], [5, 9], [9, INF]],
        ),
        (
            "hours,failed,censoring\n1,1,left\n4,1,exact\n9,0,right\n",
            {},
            [[0, 1], [4, 4], [9, INF]],
        ),
        ("hours,left_censored\n10,1\n41,0\n", {}, [[0, 10], [41, 41]]),
        (
            "hours,failed,suspended\n1,1,0\n3,1,2\n4,,1\n",
            {},
            [[1, 1], [3, 3], [3, INF], [3, INF], [4, INF]],
        ),
        ("lower,upper,failed,removed\n0,3,1,0\n3,5,1,1\n", {}, [[0, 3], [3, 5], [5, INF]]),
        ("failures,suspensions\n410,1370\n980,\n", {}, [[410, 410], [980, 980], [1370, INF]]),
        ("serial,installed,end date,status\n9,2020-02-01,1 Mar 2021,S\n", {}, [[394, INF]]),
        ("start date,end date\n01/02/2021,13/02/2021 12:00\n", {}, [[12.5, 12.5]]),
        ("start date,end date\n01/02/2021,01/03/2021\n", {"dates": "mdy"}, [[1, 1]]),
        (",hours\n0,410\n1,980\n2,1370\n", {}, [[410, 410], [980, 980], [1370, 1370]]),
        (",0\n0,410\n1,980\n", {}, [[410, 410], [980, 980]]),
        ("hours\n1\n2\n3\n6\n", {"keep_line": [5]}, [[1, 1], [2, 2], [3, 3], [6, 6]]),
    ],
)
def test_bounds_counts_and_dates(read, content, options, expected):
    assert units(read(content, **options)) == expected


def test_entry_ages_and_covariates(read):
    data = read("entry_age,exit,died,kV,line\n61,70,1,2.5,a\n65,<82,1,3,b\n", covariate=["kv", "5"])
    assert (data.entry.tolist(), units(data)) == ([61, 65], [[65, 82], [70, 70]])
    assert {k: x.tolist() for k, x in data.covariates.items()} == {
        "kV": [2.5, 3],
        "line": ["a", "b"],
    }
    with pytest.raises(FileError, match="Line 3, column 'kV': '3x'"):
        read("hours,kV\n70,2.5\n82,3x\n90,4\n", covariate=["kV"])
    with pytest.raises(FileError, match=r"Line 3.*missing"):
        read(coded(1, "NA"), failure=["1"])


def written_by_xlsxwriter(heading, values=(0, 0, 0), form="General"):
    with xlsxwriter.Workbook(content := io.BytesIO()) as book:
        sheet, style = book.add_worksheet(), book.add_format({"num_format": form})
        sheet.write_row(0, 0, ["hours", heading])
        for row, (hours, value) in enumerate(zip([120, 340, 1000], values, strict=True), 1):
            sheet.write(row, 0, hours)
            sheet.write_formula(row, 1, f"=IF(A{row + 1}>=1000,1,0)", style, value)
    return content.getvalue()


@pytest.mark.parametrize(
    ("heading", "form", "options"),
    [
        ("censored", "General", {"censored": "censored"}),
        ("failed", "General", {}),
        ("entry age", "[h]:mm", {}),
        ("lot", "General", {"group": "lot"}),
        ("load", "yyyy-mm-dd", {"covariate": ["load"]}),
    ],
)
def test_the_zeros_that_stand_in_for_formulas_are_refused(read, heading, form, options):
    content = written_by_xlsxwriter(heading, form=form)
    with pytest.raises(FileError, match=r"Line 2.*=IF\(A2.*never calculated.*--ignore"):
        read(content, **options)
    assert read(content, ignore=[heading]).time.tolist() == [120, 340, 1000]


def test_formulas_that_were_calculated_or_play_no_part_are_read(read):
    told = read(written_by_xlsxwriter("censored", (0, 0, 1)), censored="censored")
    assert told.event.tolist() == [True, True, False]
    assert read(written_by_xlsxwriter("cost")).time.tolist() == [120, 340, 1000]
    # A spreadsheet program that has calculated the workbook no longer asks for it.
    with (
        zipfile.ZipFile(io.BytesIO(written_by_xlsxwriter("censored"))) as source,
        zipfile.ZipFile(saved := io.BytesIO(), "w") as target,
    ):
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b' fullCalcOnLoad="1"', b""))
    assert read(saved.getvalue(), censored="censored").event.all()


@pytest.mark.parametrize(
    ("content", "decimal", "text", "expected"),
    [
        ("hours;failed\n410,5;1\n", ",", "1.500", 1500),
        ("hours;failed\n410,5;1\n", ",", "1,500", 1.5),
        ("hours;failed\n410,5;1\n", ",", "1.5", 1.5),
        ("hours;failed\n410,5;1\n", None, "1.500,5", 1500.5),
        ("hours;failed\n410,5;1\n", None, "1.500", None),
        ("hours\tfailed\n410,5\t1\n", None, "1.500", None),
        (CLEAN, None, "1.500", 1.5),
        (CLEAN, None, "1,500", None),
        (CLEAN, ".", "1,500", 1500),
        (CLEAN, None, "1_500", 1500),
    ],
)
def test_a_flags_number_is_read_as_the_files_are(read, content, decimal, text, expected):
    data = read(content, decimal=decimal)
    if expected is None:
        with pytest.raises(ValueError, match=r"--at: .*--decimal .* is 1500.*--decimal .* is 1\.5"):
            data.number(text, "--at")
    else:
        assert data.number(text, "--at") == expected


def test_what_a_workbook_shows_and_hides(read):
    book = openpyxl.Workbook()
    book.active.append(["Tested on rig", 4])
    sheet = book.create_sheet("data")
    for row in [
        ["hours"],
        [410, None, "checked"],
        [980],
        [datetime.timedelta(days=50, minutes=30)],
    ]:
        sheet.append(row)
    sheet["A3"].number_format, sheet.row_dimensions[2].hidden = '0"+"', True

    def saved():
        book.save(content := io.BytesIO())
        return content.getvalue()

    with pytest.raises(FileError, match=r"Line 2.*no unit"):
        read(saved())
    sheet["A4"], sheet["A4"].number_format = 1200.5, "General"
    data = read(saved())
    assert units(data) == [[410, 410], [980, INF], [1200.5, 1200.5]]
    assert "1 hidden" in " ".join(data.notes)
    with zipfile.ZipFile(other := io.BytesIO(), "w") as archive:
        archive.writestr("content.xml", "")
    with pytest.raises(FileError, match=r"\.ods"):
        read(other.getvalue())


def test_a_long_file_hides_no_fault_between_its_sampled_lines(read):
    lines = ["hours,failed,note", *(f"{i + 0.5},{i % 2}," for i in range(60_000))]
    for cells, words in [
        ("nan,1,", "missing"),
        ("5,1,2,3", "has 4 values"),
        ("5,maybe so,", "'maybe so'"),
        ("5x,1,", "'5x'"),
    ]:
        with pytest.raises(FileError, match=f"Line 40002.*{words}"):
            read("\n".join([*lines[:40_001], cells, *lines[40_001:]]))
    odd = ["# a comment", "", '7,1,"two\nlines"', "8+,0,"]
    data = read("\n".join([*lines[:40_001], *odd, *lines[40_001:]]))
    assert (data.rows, data.time.sum(), data.lines[-1]) == (60_002, 60_000**2 / 2 + 15, 60_006)
    with pytest.raises(FileError, match="--event note"):
        read(
            "\n".join(
                ["hours,note", *(f"{i}.5," + "running" * (i == 40_001) for i in range(60_000))]
            )
        )


def test_merging_close_times_leaves_the_estimates(read, monkeypatch):
    monkeypatch.setattr(merging, "MOST_ROWS", 50_000)
    time = 100 * np.random.default_rng(0).weibull(2.0, 120_000)
    data = read("hours\n" + "\n".join(map(repr, time.tolist())))
    assert len(data.time) < 50_000 and data.count.sum() == data.rows == 120_000
    ours, exact = (
        stats.lognorm.fit(x, floc=0) for x in (np.repeat(data.time, data.count.astype(int)), time)
    )
    assert_allclose(ours, exact, rtol=2e-9)


@pytest.mark.parametrize("form", ["{!r}", "{:.3f}", "{:.18e}", "{:.0f}", "{:.21f}", '"{:.9g}"'])
def test_a_long_files_numbers_are_pythons(read, form):
    rng = np.random.default_rng(0)
    cells = [
        form.format(x)
        for x in (rng.normal(size=60_000) * 10.0 ** rng.integers(-6, 12, 60_000)).tolist()
    ]
    data = read("hours,load\n" + "".join(f"1,{cell}\n" for cell in cells), covariate=["load"])
    assert_allclose(data.covariates["load"], [float(x.strip('"')) for x in cells], rtol=3e-16)


def test_with_every_column_spoken_for_the_error_lists_none(read):
    with pytest.raises(FileError, match="No column of times was found, since each has another"):
        read("hours\n1\n4\n", ignore=("hours",))
