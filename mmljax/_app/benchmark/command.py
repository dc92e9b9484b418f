"""``mmljax benchmark``."""

import argparse
import contextlib
import json
import signal
import statistics
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..._inference.tables import json_ready
from ..._runtime.waiting import waiting_for
from ..figures import any_script
from ..outputs import check_writable
from ..terminal import on_one_line
from .design import SCALE
from .entrants import WEIBULL, Entrant
from .isolation import run_apart
from .law_verdicts import LawJudge
from .machine import leave_accelerators_alone, machine
from .plot import benchmark_figure
from .request import BenchmarkRequest, read_request
from .text import report_text
from .verdicts import Judge

FORMAT_VERSION = 1


def run_benchmark(arguments: argparse.Namespace) -> None:
    if arguments.family != WEIBULL:
        leave_accelerators_alone()
    request, stem = read_request(arguments), _checked_stem(arguments.out)
    with waiting_for("drawing the samples"):
        judge = (Judge if request.design.family == WEIBULL else LawJudge)(request.design)
    results: list[dict[str, Any]] = []
    try:
        with _interruptible():
            for place, entrant in enumerate(request.entrants, 1):
                name, count = on_one_line(entrant.name), len(request.entrants)
                with waiting_for(f"timing {name}"):
                    results.append(_result(entrant, request, judge))
                print(f"[{place}/{count}] {name}: {results[-1]['verdict']}", file=sys.stderr)
    finally:
        # After an interrupt or an error, what was measured is still reported.
        if results:
            _publish(_report(request, results), stem)
    # A peer's fault is a finding, and no failure of this run.
    faulty = [x["name"] for x in results if x["per_second"] is None and x["source"] != "peer"]
    if faulty:
        raise ValueError(f"There are no figures for {'; '.join(faulty)}. The report says why.")


def _checked_stem(out: str) -> str:
    """The name of both files, less their endings."""
    stem = out.removesuffix(".json").removesuffix(".png")
    if not Path(f"{stem}x").name[:-1].strip("."):
        raise ValueError(f"--out {out} has no file's name. Give one, such as results/benchmark.")
    for ending in (".json", ".png"):
        check_writable(stem + ending, "--out")
    return stem


@contextlib.contextmanager
def _interruptible() -> Iterator[None]:
    """Ctrl-C and SIGTERM raise in here. Elsewhere they end the command at once."""
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                former = signal.signal(number, signal.default_int_handler)
                stack.callback(signal.signal, number, former)
        yield


def _result(entrant: Entrant, request: BenchmarkRequest, judge: Judge | LawJudge) -> dict[str, Any]:
    outcome = run_apart(entrant, request.design, request.effort)
    verdict, timing = judge.verdict(entrant, outcome), outcome.timing
    result: dict[str, Any] = {
        "name": entrant.name,
        "source": entrant.source,
        "verdict": verdict.word,
        "detail": verdict.detail,
        "reference": verdict.reference,
        "error": verdict.error,
    }
    figures = ("datasets", "per_second", "seconds", "median_seconds", "compile_seconds")
    result |= dict.fromkeys(("called", *figures, "cores", "per_core_second", "risk"))
    if timing is not None and verdict.has_figures:
        datasets, best = timing.estimates.shape[1], min(timing.seconds)
        result.update(
            called=timing.called,
            datasets=datasets,
            per_second=datasets / best,
            cores=timing.cores,
            per_core_second=timing.cores and datasets / best / timing.cores,
            seconds=best,
            median_seconds=statistics.median(timing.seconds),
            compile_seconds=timing.compile_seconds,
            risk=judge.risk(entrant, timing.estimates),
        )
    return result


def _report(request: BenchmarkRequest, results: list[dict[str, Any]]) -> dict[str, Any]:
    unreached = {x.name: "The run was stopped." for x in request.entrants[len(results) :]}
    design = request.design
    truth = f"Weibull({design.shape:g}, {SCALE:g})" if design.family == WEIBULL else design.truth()
    return {
        "format_version": FORMAT_VERSION,
        "machine": machine(),
        "design": design._asdict() | {"scale": SCALE, "truth": str(truth)},
        "effort": request.effort._asdict(),
        "results": results,
        "left_out": request.left_out | unreached,
    }


def _publish(report: dict[str, Any], stem: str) -> None:
    """The files first, in case nothing is reading the text; and the text even if they fail."""
    try:
        text = json.dumps(json_ready(report), indent=1, allow_nan=False)
        Path(f"{stem}.json").write_text(text + "\n", encoding="utf-8")
        try:
            with any_script():
                benchmark_figure(report).savefig(f"{stem}.png", dpi=110)
            written = f"Wrote {stem}.json and {stem}.png."
        except ImportError as error:
            written = f"Wrote {stem}.json. {error}"
    finally:
        print(report_text(report))
    print(f"\n{on_one_line(written)}")
