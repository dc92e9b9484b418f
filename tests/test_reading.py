import io
import sys

import numpy as np
import openpyxl
import pytest

from mmljax._app.reading import sources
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
        (coded(0, 1, "censored"), "--censored 'censored'"),
        (coded(0, 1, "not failed"), "--censored"),
        (coded(2, 1), "coded 1/2.*--failure 2"),
        (coded(2, 1).partition("\n")[2], "coded 1/2"),
        (coded(1, 0, "x"), "--event x.*--ignore x"),
        (coded("bearing", "ok", "mode"), "--event mode"),
        (coded("F", "F"), "failed, or false"),
        (coded(1, "maybe"), "Line 3.*'maybe'"),
        (coded(1, ""), "Line 3.*event is missing"),
        ("hours,failed,status\n1,1,0\n2,0,1\n", "Choose with --event"),
        ("start time,end time\n1,5\n2,7\n", "Choose with --time"),
        ("hours,failed,n\n450,1,3\n460,0,9\n", "--count n"),
        ("450,1,3\n460,0,9\n", "--time|--count"),
        ("hours;failed\n1,150;1\n2,075;0\n", "1150 or 1.15.*--decimal"),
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
        file.truncate(sources.SIZE_LIMIT + 1)
    with pytest.raises(FileError, match="limit of 256 MiB"):
        read_lifetimes(str(tmp_path / "huge.csv"), ReadOptions())
