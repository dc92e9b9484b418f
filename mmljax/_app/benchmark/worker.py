"""The process in which one estimator is timed. ``isolation.py`` starts it and reads its notes."""

import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from . import calling, peers
from .design import SampleDesign, Samples
from .entrants import INSIDE_JIT, REFERENCES, Entrant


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


def timed(estimator: Callable, samples: Samples, on_device: bool) -> tuple[float, np.ndarray]:
    """One call's seconds and estimates. It gets a copy of the data, which it may overwrite."""
    data = [None if x is None else x.copy() for x in samples]
    finish: Callable = np.asarray
    if on_device:
        import jax

        data, finish = jax.block_until_ready(jax.device_put(data)), jax.block_until_ready
    start = time.perf_counter()
    shape, scale = map(finish, calling.shapes_and_scales(estimator(*data)))
    return time.perf_counter() - start, calling.as_estimates((shape, scale), len(samples.time))


def measure(entrant: Entrant, design: SampleDesign, effort: Effort, note: Callable) -> None:
    """Time an estimator on as many datasets as it fits in about ``effort.seconds``."""
    samples, on_device = design.samples(), entrant.target == INSIDE_JIT
    # With as many datasets as units, an answer along the wrong axis would pass for a batch's.
    size = design.datasets if entrant.quick else 4 if design.units == 8 else 8
    note(stage="being imported")
    ways = _ways_to_call(entrant, samples)
    note(stage=f"fitting {size:,} datasets")
    called, estimator, first = _first_that_works(ways, samples.at(slice(size)), on_device)
    waits = []
    while True:
        part = samples.at(slice(size))
        best, estimates = timed(estimator, part, on_device)
        waits.append(max(0.0, first - best))
        affordable = int(size * effort.seconds / max(best, 1e-9))
        if size == design.datasets or affordable < min(2 * size, design.datasets):
            break
        whole = affordable >= design.datasets
        size = design.datasets if whole else 2 ** (affordable.bit_length() - 1)
        note(stage=f"fitting {size:,} datasets")
        first = timed(estimator, samples.at(slice(size)), on_device)[0]
    seconds = [best]
    while len(seconds) < effort.rounds and sum(seconds) < 2 * effort.seconds:
        took, found = timed(estimator, part, on_device)
        estimates = found if took < min(seconds) else estimates
        seconds.append(took)
    # JAX compiles for each size. Otherwise a later size's first call is slow only to get memory.
    compiling = max(waits) if "jax" in sys.modules else waits[0]
    note(timing=Timing(estimates, seconds, compiling, called))
    if entrant.expected not in REFERENCES:
        large = design.large_samples()
        note(stage=f"fitting samples of {large.time.shape[1]:,} units")
        note(large_estimates=timed(estimator, large, on_device)[1])


def _ways_to_call(entrant: Entrant, samples: Samples) -> Iterable[tuple[str, Callable]]:
    if entrant.source == "user":
        return calling.for_batches(calling.load(entrant.target), samples)
    if entrant.source == "peer":
        return [("batch", getattr(peers, entrant.target)())]
    from .ours import our_estimator

    return [("batch", our_estimator(entrant.target))]


def _first_that_works(
    ways: Iterable[tuple[str, Callable]], trial: Samples, on_device: bool
) -> tuple[str, Callable, float]:
    """A way's name, its function, and the seconds that its first call took."""
    faults = {}
    for called, estimator in ways:
        try:
            return called, estimator, timed(estimator, trial, on_device)[0]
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
