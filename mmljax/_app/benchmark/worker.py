"""The process in which one estimator is timed. ``isolation.py`` starts it and reads its notes."""

import functools
import math
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ..._runtime.processor import cores
from . import calling, peers
from .calling import OF_A_WEIBULL, Reading
from .design import SampleDesign, Samples
from .entrants import INSIDE_JIT, REFERENCES, WEIBULL, Entrant

# So much of a core goes to a library's own housekeeping.
_STRAY_LOAD = 0.2


class Effort(NamedTuple):
    """The most timed calls, the seconds that one should take, and the seconds allowed in all."""

    rounds: int
    seconds: float
    timeout: float


class Timing(NamedTuple):
    estimates: np.ndarray  # from the quickest call, so that the answer checked is the one timed
    seconds: list[float]  # of each call after the first
    compile_seconds: float
    called: str
    cores: int | None = 1  # that it kept busy, or None if an accelerator did the work


def timed(
    estimator: Callable, samples: Samples, on_device: bool, reading: Reading = OF_A_WEIBULL
) -> tuple[float, np.ndarray]:
    """One call's seconds and estimates. It gets a copy of the data, which it may overwrite."""
    data = [None if x is None else x.copy() for x in samples]
    finish: Callable = np.asarray
    if on_device:
        import jax

        data, finish = jax.block_until_ready(jax.device_put(data)), jax.block_until_ready
    start = time.perf_counter()
    parameters = tuple(map(finish, reading.parameters(estimator(*data))))
    return time.perf_counter() - start, reading.estimates(parameters, len(samples.time))


def measure(entrant: Entrant, design: SampleDesign, effort: Effort, note: Callable) -> None:
    """Time an estimator on as many datasets as it fits in about ``effort.seconds``."""
    samples, on_device = design.samples(), entrant.target == INSIDE_JIT
    reading = _reading(design)
    clocked = functools.partial(timed, on_device=on_device, reading=reading)
    # With as many datasets as units, an answer along the wrong axis would pass for a batch's.
    size = design.datasets if entrant.quick else 4 if design.units == 8 else 8
    note(stage="being imported")
    ways = _ways_to_call(entrant, design.family, samples, reading)
    note(stage=f"fitting {size:,} datasets")
    called, estimator, first = _first_that_works(ways, samples.at(slice(size)), clocked)
    waits = []
    while True:
        part = samples.at(slice(size))
        start = _clocks()
        best, estimates = clocked(estimator, part)
        waits.append(max(0.0, first - best))
        affordable = int(size * effort.seconds / max(best, 1e-9))
        if size == design.datasets or affordable < min(2 * size, design.datasets):
            break
        whole = affordable >= design.datasets
        size = design.datasets if whole else 2 ** (affordable.bit_length() - 1)
        note(stage=f"fitting {size:,} datasets")
        first = clocked(estimator, samples.at(slice(size)))[0]
    seconds = [best]
    while len(seconds) < effort.rounds and sum(seconds) < 2 * effort.seconds:
        took, found = clocked(estimator, part)
        estimates = found if took < min(seconds) else estimates
        seconds.append(took)
    busy, elapsed = _clocks() - start
    # JAX compiles for each size. Otherwise a later size's first call is slow only to get memory.
    compiling = max(waits) if "jax" in sys.modules else waits[0]
    note(timing=Timing(estimates, seconds, compiling, called, _cores_used(entrant, busy / elapsed)))
    if entrant.expected not in REFERENCES:
        large = design.large_samples()
        note(stage=f"fitting samples of {large.time.shape[1]:,} units")
        note(large_estimates=clocked(estimator, large)[1])


def _clocks() -> np.ndarray:
    return np.array([time.process_time(), time.perf_counter()])


def _cores_used(entrant: Entrant, busy: float) -> int | None:
    """``busy`` is how many were at work, on average."""
    may_use_jax = entrant.source != "peer" or entrant.package == "jaxopt"
    if may_use_jax and (jax := sys.modules.get("jax")) and jax.default_backend() != "cpu":
        return None
    measured = min(max(1, math.ceil(busy - _STRAY_LOAD)), cores())
    return {"one": 1, "all": cores()}.get(entrant.cores, measured)


def _reading(design: SampleDesign) -> Reading:
    if design.family == WEIBULL:
        return OF_A_WEIBULL
    from .any_law import reading_of

    return reading_of(design.truth())


def _ways_to_call(
    entrant: Entrant, family: str, samples: Samples, reading: Reading
) -> Iterable[tuple[str, Callable]]:
    if entrant.source == "user":
        return calling.for_batches(calling.load(entrant.target), samples, reading)
    if entrant.source == "peer":
        maker = getattr(peers, entrant.target)
        return [("batch", maker() if family == WEIBULL else maker(family))]
    from .ours import our_estimator

    return [("batch", our_estimator(entrant.target, family))]


def _first_that_works(
    ways: Iterable[tuple[str, Callable]], trial: Samples, clocked: Callable
) -> tuple[str, Callable, float]:
    """A way's name, its function, and the seconds that its first call took."""
    faults = {}
    for called, estimator in ways:
        try:
            return called, estimator, clocked(estimator, trial)[0]
        except Exception as error:
            faults[called] = calling.described(error)
    batch, alone = faults["batch"], faults.get("loop", faults["batch"])
    raise calling.UnusableError(
        batch if batch == alone else f"Given a batch: {batch} Given one sample: {alone}"
    )


def _end_with_the_command(lifeline: int) -> None:
    """The command holds this pipe open, so it closes however the command ends."""
    os.read(lifeline, 1)
    if hasattr(os, "killpg") and os.getpgrp() == os.getpid():
        os.killpg(os.getpid(), signal.SIGKILL)
    os._exit(1)


def main() -> None:
    """Read a request from standard input, and write pickled notes to standard output."""
    entrant, design, effort = pickle.load(sys.stdin.buffer)
    notes = os.fdopen(os.dup(1), "wb")
    threading.Thread(target=_end_with_the_command, args=(os.dup(0),), daemon=True).start()
    # The estimator may print, ask for input or read its arguments.
    del sys.argv[1:]
    os.dup2(2, 1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

    def note(**news: Any) -> None:
        pickle.dump(news, notes)
        notes.flush()

    try:
        measure(entrant, design, effort, note)
    except BaseException as error:
        note(error=calling.described(error))
    note(finished=True)
    # Threads that the estimator left running would hold up an ordinary exit.
    os._exit(0)
