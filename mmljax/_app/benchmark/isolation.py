"""Run each estimator in a process of its own.

A crash or an endless loop then loses nothing else, no estimator finds its program compiled by
another, and only one at a time holds a device's memory.
"""

import contextlib
import os
import pickle
import signal
import subprocess
import sys
import tempfile
from typing import IO, Any, NamedTuple

import numpy as np

from .design import SampleDesign
from .entrants import Entrant
from .worker import Effort, Timing

# The worker searches this process's path, so that it runs the same mmljax.
_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__package__}.worker import main; main()"


class Outcome(NamedTuple):
    """What a worker achieved, and if it stopped short, why."""

    timing: Timing | None = None
    large_estimates: np.ndarray | None = None
    fault: str = ""
    timed_out: bool = False


def run_apart(entrant: Entrant, design: SampleDesign, effort: Effort) -> Outcome:
    settings = {
        "JAX_ENABLE_X64": str(design.dtype == "float64"),
        # A program read from disk would pass for a quick compilation.
        "JAX_ENABLE_COMPILATION_CACHE": "False",
    }
    with tempfile.TemporaryFile() as notes, tempfile.TemporaryFile() as printed:
        with subprocess.Popen(
            [sys.executable, "-c", _START, *map(os.path.abspath, sys.path)],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=notes,
            stderr=printed,
            env=os.environ | settings,
            start_new_session=True,
        ) as process:
            try:
                assert process.stdin is not None
                with contextlib.suppress(BrokenPipeError):
                    process.stdin.write(pickle.dumps((entrant, design, effort)))
                code = process.wait(effort.timeout)
            except subprocess.TimeoutExpired:
                code = None
            finally:
                _end(process)
        news, last_words = _read(notes), _last_line(printed)
    stage, fault = news.get("stage", "starting"), ""
    if "error" in news:
        fault = f"It stopped while {stage}. {news['error']}"
    elif code is None:
        fault = f"It was still {stage} after {effort.timeout:g} s. To wait longer, raise --timeout."
    elif "finished" not in news:
        fault = f"Its process ended while {stage}, {_ending(code)}.{last_words}"
    return Outcome(news.get("timing"), news.get("large_estimates"), fault, code is None)


def _end(process: subprocess.Popen) -> None:
    """With any processes that it started, which would slow the next estimator."""
    if hasattr(os, "killpg"):
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    process.kill()


def _read(notes: IO[bytes]) -> dict[str, Any]:
    news: dict[str, Any] = {}
    notes.seek(0)
    # The last note is cut short if the worker died while writing it.
    with contextlib.suppress(EOFError, pickle.UnpicklingError):
        while True:
            news |= pickle.load(notes)
    return news


def _last_line(printed: IO[bytes]) -> str:
    printed.seek(max(0, printed.seek(0, os.SEEK_END) - 300))
    lines = printed.read().decode(errors="replace").strip().splitlines()
    return f" It last printed: {lines[-1]}" if lines else ""


def _ending(code: int) -> str:
    if code >= 0:
        return f"with exit code {code}"
    hint = ". If memory ran out, lower --datasets" if code == -signal.SIGKILL else ""
    return f"by signal {-code} ({signal.strsignal(-code)}){hint}"
