import errno
import json
import os
import signal
import subprocess
import sys
import threading
import time as clock

import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import mmljax as mml
from mmljax._studies import checkpoint, guarded_file
from tests.helpers import DATA, ROOT, SMALL, TRUTH, first_time, values

QUICK = {"params": TRUTH, "n": 5, "estimators": first_time}


def test_a_killed_study_resumes_to_the_same_result(tmp_path):
    path, options = tmp_path / "study.json", {"replicates": 1_000_000, "chunk_size": 1000}
    code = f"""
import mmljax as mml
options = dict({options}, checkpoint={str(path)!r}, checkpoint_seconds=0)
mml.monte_carlo(mml.Weibull(2.0, 1.0), 10, "ml", **options)
"""
    with subprocess.Popen([sys.executable, "-c", code], cwd=ROOT) as process:
        while not path.exists() and process.poll() is None:
            clock.sleep(0.01)
        process.kill()
    assert 0 < json.loads(path.read_text())["cells"][0]["done"] < 1_000_000
    resumed = mml.monte_carlo(**SMALL, replicates=1_000_000, checkpoint=path)
    assert_allclose(
        values(resumed), values(mml.monte_carlo(**SMALL, replicates=1_000_000)), rtol=1e-10
    )


def test_a_stored_version_1_checkpoint_resumes(tmp_path):
    path = tmp_path / "study.json"
    path.write_bytes((DATA / "checkpoint_v1.json").read_bytes())
    resumed = mml.monte_carlo(**SMALL, replicates=5000, metrics=["bias", "mse"], checkpoint=path)
    assert_allclose(
        values(resumed),
        values(mml.monte_carlo(**SMALL, replicates=5000, metrics=["bias", "mse"])),
        rtol=1e-10,
    )


def test_another_studys_file_is_refused_and_kept(tmp_path):
    def study(power, **options):
        return mml.monte_carlo(
            TRUTH,
            5,
            lambda time, event: {"x": jnp.sum(time**power)},
            replicates=500,
            checkpoint=path,
            **options,
        )

    path = tmp_path / "study.json"
    study(1)
    stored = path.read_text()
    for content, power, options, words in [
        (stored, 1, {"seed": 1}, "differs in seed"),
        (stored, 2, {}, "gave other results"),
        (stored.replace('"format_version": 1', '"format_version": 2'), 1, {}, "format version 2"),
        (stored[:100], 1, {}, "damaged"),
        ("my notes", 1, {}, "not an mmljax checkpoint"),
    ]:
        path.write_text(content)
        with pytest.raises(ValueError, match=words):
            study(power, **options)
        assert path.read_text() == content


def test_more_replicates_extend_a_study(tmp_path):
    path = tmp_path / "study.json"
    mml.monte_carlo(**QUICK, replicates=1001, checkpoint=path)
    longer = mml.monte_carlo(**QUICK, replicates=5000, checkpoint=path)
    assert_allclose(values(longer), values(mml.monte_carlo(**QUICK, replicates=5000)), rtol=1e-12)
    with pytest.raises(ValueError, match="already holds 5,000"):
        mml.monte_carlo(**QUICK, replicates=1001, checkpoint=path)
    assert os.listdir(tmp_path) == ["study.json"]


def test_a_path_serves_one_study_at_a_time(tmp_path):
    started, release, found = threading.Event(), threading.Event(), []

    def held_up(time, event):
        started.set()
        release.wait(60)
        return first_time(time, event)

    def run(estimator, name):
        found.append(mml.monte_carlo(TRUTH, 5, estimator, replicates=9, checkpoint=tmp_path / name))

    (tmp_path / "link.json").symlink_to("study.json")
    first = threading.Thread(target=run, args=(held_up, "study.json"))
    first.start()
    started.wait(60)
    with pytest.raises(ValueError, match="in use"):
        run(first_time, "link.json")
    release.set()
    first.join()
    assert [study.rows[0]["used"] for study in found] == [9]


def test_saving_keeps_a_link_and_the_mode(tmp_path):
    link, target = tmp_path / "link.json", tmp_path / "target.json"
    link.symlink_to(target)
    mml.monte_carlo(**QUICK, replicates=10, checkpoint=link)
    (tmp_path / "plain").touch()
    assert target.stat().st_mode == (tmp_path / "plain").stat().st_mode
    target.chmod(0o660)
    mml.monte_carlo(**QUICK, replicates=20, checkpoint=link)
    assert link.is_symlink() and target.stat().st_mode & 0o777 == 0o660
    assert json.loads(target.read_text())["cells"][0]["done"] == 20


def test_a_failed_save_loses_nothing(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "study.json"
    mml.monte_carlo(**QUICK, replicates=10, checkpoint=path)
    stored = path.read_text()
    monkeypatch.setattr(os, "fsync", full)
    assert mml.monte_carlo(**QUICK, replicates=10, checkpoint=path).rows[0]["used"] == 10
    with pytest.warns(RuntimeWarning, match="could not be saved.*No space"):
        assert mml.monte_carlo(**QUICK, replicates=20, checkpoint=path).rows[0]["used"] == 20
    assert (path.read_text(), os.listdir(tmp_path)) == (stored, ["study.json"])


def test_a_replace_that_a_reader_blocks_is_tried_again(tmp_path, monkeypatch):
    refusals, replace = [PermissionError()] * 3, os.replace

    def as_on_windows(source, target):
        if refusals:
            raise refusals.pop()
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    guarded_file.write_atomically(tmp_path / "file", "text")
    assert (tmp_path / "file").read_text() == "text"


def test_sigterm_saves_and_then_reaches_the_users_handler(tmp_path, monkeypatch):
    path, add, saved = tmp_path / "study.json", checkpoint.Progress.add, []

    def add_and_signal(self, cell, stop, tally):
        add(self, cell, stop, tally)
        if stop == 300:
            signal.raise_signal(signal.SIGTERM)

    def handler(*_):
        saved.append(json.loads(path.read_text())["cells"][0]["done"])

    monkeypatch.setattr(checkpoint.Progress, "add", add_and_signal)
    before = signal.signal(signal.SIGTERM, handler)
    try:
        options = {"chunk_size": 100, "checkpoint": path, "checkpoint_seconds": 1e6}
        mml.monte_carlo(**QUICK, replicates=500, **options)
    finally:
        restored = signal.signal(signal.SIGTERM, before)
    assert (saved, restored) == ([300], handler)


def test_sigterm_saves_and_then_ends_the_process(tmp_path):
    code = f"""
import signal, mmljax as mml
from mmljax._studies.checkpoint import Progress
add = Progress.add
Progress.add = lambda *x: (add(*x), x[2] == 300 and signal.raise_signal(signal.SIGTERM))
options = dict(chunk_size=100, checkpoint={str(tmp_path / "study.json")!r}, checkpoint_seconds=1e6)
mml.monte_carlo(mml.Weibull(2.0, 1.0), 5, lambda time, event: dict(t=time[0]), **options)
"""
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == -signal.SIGTERM
    assert json.loads((tmp_path / "study.json").read_text())["cells"][0]["done"] == 300
