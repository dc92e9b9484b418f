import os

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mmljax as mml
from mmljax._runtime import disk_cache, small_programs

pytestmark = pytest.mark.skipif(not hasattr(os, "geteuid"), reason="the cache needs POSIX owners")
NAME = "0" * 40 + ".steps"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("MMLJAX_NO_CACHE")
    small_programs._program.cache_clear()
    return tmp_path / "mmljax"


def test_a_later_process_traces_nothing(folder, monkeypatch):
    mml.fit([1.0, 2.0, 4.0], family="exponential", method="ml")
    small_programs._program.cache_clear()
    monkeypatch.setattr(small_programs._Signature, "trace", None)
    assert_allclose(mml.fit([1.0, 5.0], family="exponential", method="ml").params.scale, 3)


def test_users_code_is_never_stored(folder):
    class Mine(mml.Weibull):
        pass

    assert_allclose(Mine(1.0, 2.0).cdf(2.0), 1 - 1 / np.e)
    mml.codelength(mml.Weibull(1.0, 2.0), [1.0, 2.0], prior=lambda p: -jax.numpy.log(p.scale))
    assert not list(folder.glob("*"))


def test_damaged_files_are_ignored(folder):
    disk_cache.save(NAME, [1, 2])
    assert disk_cache.load(NAME) == [1, 2]
    (folder / NAME).write_bytes((folder / NAME).read_bytes().replace(b"K\x02", b"K\x03"))
    assert disk_cache.load(NAME) is None


@pytest.mark.parametrize("exposed", ["file", "folder", "parent", "owner"])
def test_nothing_that_another_user_can_write_is_opened(folder, monkeypatch, exposed):
    disk_cache.save(NAME, "kept")
    if exposed == "owner":
        monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    else:
        {"file": folder / NAME, "folder": folder, "parent": folder.parent}[exposed].chmod(0o770)
    assert disk_cache.load(NAME) is None


def test_it_can_be_turned_off(folder, monkeypatch):
    monkeypatch.setenv("MMLJAX_NO_CACHE", "1")
    disk_cache.save(NAME, 1)
    assert not folder.exists()


def test_only_the_files_used_longest_ago_are_evicted(folder, monkeypatch):
    monkeypatch.setattr(disk_cache, "MOST_BYTES", 3500)
    names = [f"{i:040}.steps" for i in range(4)]
    for age, name in enumerate(names[:3]):
        disk_cache.save(name, bytes(1000))
        os.utime(folder / name, (age, age))
    (folder / "notes.txt").write_text("not ours")
    disk_cache.load(names[0])
    disk_cache.save(names[3], bytes(1000))
    assert {path.name for path in folder.iterdir()} == {*names, "notes.txt"} - {names[1]}
