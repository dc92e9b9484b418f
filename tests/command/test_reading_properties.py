"""Seeded tables with decoy columns, as several programs write them: the truth, or a question."""

import io
import re

import numpy as np
import pandas as pd
import pytest

from mmljax._app.reading import sources
from mmljax._app.reading.lifetimes import read_lifetimes
from mmljax._app.reading.options import FileError, ReadOptions

TIME_NAMES = ["hours", "Time (h)", "studytime", "Cycles to failure", "value", "Laufdauer", "y"]
EVENTS = [
    ("status", "F", "S"),
    ("died", 1, 0),
    ("Event", True, False),
    ("CNSR", 0, 1),
    ("runout", "no", "yes"),
    ("outcome", "failed", "running"),
    ("flag", 1, 0),
    ("status", 2, 1),
]


def decoys(rng, n):
    return {
        "Specimen": np.arange(1, n + 1),
        "serial": 10231 + 7 * np.arange(n),
        "age": rng.integers(20, 90, n),
        "year": rng.integers(2015, 2024, n),
        "temperature": rng.choice([150, 170, 190], n),
        "sex": rng.integers(0, 2, n),
        "z": rng.normal(size=n).round(3),
        "operator": rng.choice(["A. B.", "C, D"], n),
        "logged": [f"2024-03-{1 + i % 28:02}" for i in range(n)],
        "k": rng.integers(1000, 9000, n),
    }


def table(rng):
    """A frame, the truth, and the flags that say it."""
    n = int(rng.integers(4, 30))
    time = (1 + 900 * rng.weibull(1.5, n)).round(rng.choice([0, 1, 4]))
    event, count, told = np.ones(n, bool), np.ones(n, int), {"time": str(rng.choice(TIME_NAMES))}
    columns = {told["time"]: time.astype(int) if np.all(time % 1 == 0) else time}
    if rng.random() < 0.8:
        event = np.append([True, False], rng.random(n - 2) < 0.6)
        told["event"], failure, survivor = EVENTS[rng.integers(len(EVENTS))]
        columns[told["event"]], told["failure"] = np.where(event, failure, survivor), [str(failure)]
        if rng.random() < 0.4:
            count, told["count"] = np.where(event, 1, 500), str(rng.choice(["qty", "n", "Menge"]))
            columns[told["count"]] = count
    others = decoys(rng, n)
    told["ignore"] = rng.choice(list(others), rng.integers(4), replace=False).tolist()
    columns |= {name: others[name] for name in told["ignore"]}
    frame = pd.DataFrame(columns, index=rng.permutation(2 * n)[:n] if rng.random() < 0.5 else None)
    return frame[rng.permutation(frame.columns)], (time, event, count), told


def as_r(frame, sep):
    head = sep.join(f'"{name}"' for name in [""] * (sep == ",") + list(frame))
    body = frame.set_axis((frame.index + 1).astype(str)).to_csv(sep=sep, header=False, quoting=2)
    return f"{head}\n{body}".encode()


def as_numpy(frame):
    if all(dtype.kind in "if" for dtype in frame.dtypes):
        np.savetxt(text := io.BytesIO(), frame, delimiter=",", header=",".join(frame))
        return text.getvalue()
    return frame.to_csv(sep="\t", index=False).encode("utf-16")


def as_workbook(frame):
    frame.to_excel(content := io.BytesIO(), startrow=2, startcol=1)
    return content.getvalue()


WRITERS = {
    "pandas": lambda frame: frame.to_csv().encode(),
    "write.csv": lambda frame: as_r(frame, ","),
    "write.table": lambda frame: as_r(frame, " "),
    "numpy": as_numpy,
    "european": lambda x: x.to_csv(sep=";", decimal=",", index=False, lineterminator="\r\n").encode(
        "utf-8-sig"
    ),
    "workbook": as_workbook,
}


@pytest.mark.parametrize("in_blocks", [False, True])
@pytest.mark.parametrize("writer", WRITERS)
def test_a_table_gives_the_truth_or_a_question_whose_answer_does(
    tmp_path, monkeypatch, writer, in_blocks
):
    if in_blocks:
        monkeypatch.setattr(sources.Source, "is_small", False)
        monkeypatch.setattr(sources, "BLOCK_BYTES", 200)
    rng, path, unaided = np.random.default_rng(0), tmp_path / "table", 0
    tables = 15 if writer == "workbook" else 80
    for _ in range(tables):
        frame, (time, event, count), told = table(rng)
        path.write_bytes(WRITERS[writer](frame))
        try:
            data, unaided = read_lifetimes(str(path), ReadOptions()), unaided + 1
        except FileError as question:
            assert re.search(r" --[a-z]+", str(question)) and "remove" not in str(question)
            assert not (writer == "workbook" and "--delimiter" in str(question))
            data = read_lifetimes(str(path), ReadOptions(**told))
        found = [x.tolist() for x in (data.time, data.failed > 0, data.count)]
        assert found == [x.tolist() for x in (time, event, count)], frame
    assert unaided > tables / 8
