import os
import stat

import pytest

from mmljax._app import compilation_cache
from tests.helpers import run_python

# The command's process, around one small program.
COMMAND = """
import os, sys
os.dup2(1, 2)
from mmljax._app.compilation_cache import keeping_programs
with keeping_programs():
    import jax
    events = []
    jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
    print(jax.jit(lambda x: x * x)(3.0), any(x.endswith("cache_hits") for x in events))
"""


@pytest.fixture
def home(tmp_path, monkeypatch):
    for name in ("MMLJAX_NO_CACHE", "JAX_COMPILATION_CACHE_DIR", "JAX_ENABLE_COMPILATION_CACHE"):
        monkeypatch.delenv(name, raising=False)
    # The import of JAX here set this.
    monkeypatch.delenv("TF_CPP_MIN_LOG_LEVEL", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path


def test_a_program_is_kept_in_silence_and_a_damaged_one_is_dropped(home, monkeypatch):
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    assert [run_python(COMMAND), run_python(COMMAND)] == ["9.0 False\n", "9.0 True\n"]
    (entry,) = home.glob("mmljax/*/*")
    entry.write_bytes(entry.read_bytes()[:100])
    assert run_python(COMMAND) == "9.0 False\n" and not entry.exists()


def test_the_folder_is_private_and_belongs_to_one_kind_of_processor(home, monkeypatch):
    folders = []
    for flags in ("sse2 avx2", "sse2 avx2", "sse2 avx2 avx512f"):
        text = f"processor : 0\ncpu MHz : {len(folders)}\nflags : {flags}\n"
        monkeypatch.setattr(compilation_cache.Path, "read_text", lambda *_, x=text, **__: x)
        folders.append(compilation_cache._folder())
    assert folders[0] == folders[1] != folders[2]
    assert stat.S_IMODE(folders[0].stat().st_mode) == 0o700
    (home / "mmljax").chmod(0o777)
    assert compilation_cache._folder() is None


@pytest.mark.parametrize("setting", ["MMLJAX_NO_CACHE", "JAX_COMPILATION_CACHE_DIR"])
def test_it_can_be_turned_off_or_left_to_jax(home, monkeypatch, setting):
    monkeypatch.setenv(setting, "1")
    before = dict(os.environ)
    with compilation_cache.keeping_programs():
        assert dict(os.environ) == before and not list(home.iterdir())


def test_a_folder_that_cannot_be_made_is_done_without(home):
    (home / "mmljax").write_text("a file")
    with compilation_cache.keeping_programs():
        assert "JAX_COMPILATION_CACHE_DIR" not in os.environ


def test_the_programs_used_longest_ago_go_first(tmp_path):
    for name, used in [("a/old-cache", 1), ("b/new-cache", 3), ("a/read-cache", 2), ("a/notes", 0)]:
        (path := tmp_path / name).parent.mkdir(exist_ok=True)
        path.write_bytes(bytes(10))
        os.utime(path, (used, 0))
    compilation_cache.trim(tmp_path, 25)
    assert {x.name for x in tmp_path.glob("*/*")} == {"new-cache", "read-cache", "notes"}
