"""What each kind of work costs, for datasets of 20 units.

    python -m benchmarks.speed.kinds_of_work [--no-avx512] [--shrink N] [ROW ...]

A dataset's cost is counted in ML fits of a complete sample by a plain parallel Numba loop, and a
first call in compilations of that loop. The rows share a process, so a row of bounds finds its fit
compiled if an earlier row needed it. We fit a batch by MML, and peers fit one dataset by ML.
"""

import argparse
import functools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from benchmarks.speed.law_peers import run_peers
from benchmarks.speed.processor import parse_arguments
from benchmarks.speed.timing import timed
from benchmarks.speed.work_rows import ROWS, Row, draw_data
from benchmarks.tables import print_table
from mmljax._app.benchmark.design import Samples
from mmljax._app.benchmark.reference import maximum_likelihood
from mmljax._app.benchmark.text import rate_text

_ROUNDS = 3


def _plain_loop(time: np.ndarray) -> np.ndarray:
    """ML shapes as one would first write them. ``real_work`` has a tuned loop instead."""
    found = np.empty(len(time))
    for i in numba.prange(len(time)):
        logs = np.log(time[i])
        logs -= logs.mean()
        shape = 1.2825 / np.sqrt((logs * logs).mean())
        for _ in range(50):
            total = first = second = 0.0
            for x in logs:
                weight = np.exp(shape * x)
                total += weight
                first += weight * x
                second += weight * x * x
            mean = first / total
            step = (1 / shape - mean) / (1 / shape**2 + second / total - mean * mean)
            step = max(step, -shape / 2)
            shape += step
            if abs(step) < 1e-6 * shape:
                break
        found[i] = shape
    return found


class Yardstick(NamedTuple):
    run: Callable[[], Any]
    datasets: int
    compile_seconds: float

    @classmethod
    def on(cls, time: np.ndarray) -> "Yardstick":
        # The first compilation in a process also starts Numba.
        loops = [numba.njit(parallel=True, fastmath=True)(_plain_loop) for _ in range(_ROUNDS)]
        seconds = min(timed(functools.partial(loop, time[:2]))[0] for loop in loops)
        if not np.allclose(loops[0](time), maximum_likelihood(Samples(time, None))[0], 1e-8, 0):
            raise SystemExit("The Numba loop's shapes are wrong.")
        return cls(functools.partial(loops[0], time), len(time), seconds)


class Cost(NamedTuple):
    answer: Any
    rate: float
    in_loop_fits: float
    first_seconds: float


def _cost(row: Row, data: dict, loop: Yardstick) -> Cost:
    work = functools.partial(row.work, data)
    first, answer = timed(work)
    # In turn, so that a change in the machine's speed touches both.
    ours, theirs = np.min([(timed(work)[0], timed(loop.run)[0]) for _ in range(_ROUNDS)], 0)
    rate = len(data["time"]) / ours
    return Cost(answer, rate, loop.datasets / theirs / rate, first)


def _unanswered(answer: Any) -> float:
    return np.mean(~answer.ok if hasattr(answer, "ok") else np.isnan(np.asarray(answer)))


def _print_costs(costs: dict[str, Cost], data: dict[str, dict], loop: Yardstick) -> list[str]:
    """Check the answers, and print the costs of those that pass. Returns the others' names."""
    table, wrong = [], []
    for name, cost in costs.items():
        row, lost = ROWS[name], _unanswered(cost.answer)
        error = row.check(cost.answer, data[name]) if lost <= row.most_unanswered else np.nan
        figures = [rate_text(cost.in_loop_fits), rate_text(cost.rate)]
        figures += [f"{cost.first_seconds / loop.compile_seconds:.1f}", f"{cost.first_seconds:.1f}"]
        if not error <= row.tolerance:
            wrong.append(name)
            figures = ["wrong"] * len(figures)
        table.append(
            [name, f"{len(data[name]['time']):,}", *figures, f"{lost:.2%}", f"{error:.0e}"]
        )
    head = ["work", "datasets", "cost", "a second", "first call", "in seconds"]
    print_table([*head, "unanswered", "error"], table)
    if firsts := [x.first_seconds for name, x in costs.items() if ROWS[name].peers is None]:
        print(
            f"Over the {len(firsts)} rows with no peer, the mean first call is "
            f"{np.mean(firsts) / loop.compile_seconds:.1f} compilations of "
            f"{loop.compile_seconds:.2f} s.\n"
        )
    return wrong


def _print_peers(costs: dict[str, Cost], data: dict[str, dict]) -> None:
    table = []
    for name, cost in costs.items():
        found = sorted(run_peers(ROWS[name].peers, **data[name]), key=lambda x: -x.rate)
        best = next((x for x in found if x.right >= 0.8 * x.tried), None)
        rival = ["none", ""] if best is None else [best.package, rate_text(cost.rate / best.rate)]
        each = (f"{x.package} {rate_text(x.rate)} ({x.right}/{x.tried})" for x in found)
        table.append([name, rate_text(cost.rate), *rival, ", ".join(each)])
    head = ["work", "a second", "fastest peer that is 80% right", "our rate over it"]
    print_table([*head, "peers' rates (right/tried)"], table)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(ROWS))
    parser.add_argument(
        "--shrink", type=int, default=1, metavar="N", help="divide the batches by N, for a trial"
    )
    arguments = parse_arguments(parser)
    if unknown := set(arguments.rows) - set(ROWS):
        parser.error(f"Unknown row {min(unknown)!r}. Choose from: {', '.join(ROWS)}.")
    if arguments.shrink < 1:
        parser.error("--shrink must be at least 1.")
    drawn, costs, data = draw_data(), {}, {}
    loop = Yardstick.on(drawn["complete"]["time"])
    for name in dict.fromkeys(arguments.rows or ROWS):
        row = ROWS[name]
        size = max(4, row.datasets // arguments.shrink)
        data[name] = {key: x[:size] for key, x in drawn[row.data].items()}
        costs[name] = _cost(row, data[name], loop)
        print(f"{name}: {rate_text(costs[name].in_loop_fits)}, unchecked", file=sys.stderr)
    # The checks come last, since they would prepare programs for the later rows.
    wrong = _print_costs(costs, data, loop)
    if rivalled := {x: costs[x] for x in costs if ROWS[x].peers and x not in wrong}:
        _print_peers(rivalled, data)
    if wrong:
        raise SystemExit(f"These failed their checks: {', '.join(wrong)}.")


if __name__ == "__main__":
    main()
