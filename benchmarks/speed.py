"""Time mmljax against its peers and its targets.

    python -m benchmarks.speed [--out docs/results/speed] [--estimator module:function]

An estimator of your own takes an array of complete samples, one per row, and returns the
ML ``(shape, scale)`` arrays; or it is a ``benchmarks.peers.Peer``.
"""

import argparse
import functools
import json
import os
import pkgutil
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

import mmljax as mml
from benchmarks import peers, real_work, workloads
from benchmarks.timing import Job, machine, run_jobs, timed
from mmljax._inference.tables import text_table
from mmljax._runtime.threads import cores
from tests.helpers import counting_compilations

_ONE_CORE = """
import os, sys
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
from benchmarks import timing, workloads
job = workloads.fit_job("one core", workloads.Samples(int(sys.argv[1])).complete)
print(timing.run_jobs([job], 15)["one core"].rate)
"""


def disagreement(found: tuple, ours: mml.FitResult, failing: float = 0.0) -> float:
    expected = np.array([ours.params.shape, ours.params.scale])[:, : len(found[0])]
    errors = np.abs(np.array(found) / expected - 1).max(0)[ours.ok[: len(found[0])]]
    return np.sort(errors)[-1 - int(failing * len(errors))]


def peer_jobs(samples: workloads.Samples, names: list[str], own: list[str]) -> list[Job]:
    time, chosen, jobs = samples.complete, {}, []
    for name in names:
        try:
            chosen[name] = peers.PEERS[name]()
        except ImportError as error:
            print(f"Skipping {name}: {error}. Install the 'peers' extra.", file=sys.stderr)
    for name in own:
        found = pkgutil.resolve_name(name)
        chosen[name] = found if isinstance(found, peers.Peer) else peers.Peer(found, tolerance=1e-3)
    for name, peer in chosen.items():
        part = time[: peer.datasets]
        check = functools.partial(
            disagreement, ours=mml.fit(time, method=peer.method), failing=peer.failing
        )
        jobs.append(
            Job(
                name,
                functools.partial(peer.fit, part),
                len(part),
                check,
                peer.tolerance,
                peer.rounds,
            )
        )
        if peer.rounds == 1:
            jobs[-1].warm_up = functools.partial(peer.fit, time[: peers.SLICE])
    return jobs


def small_data_figures() -> dict[str, float]:
    rng = np.random.default_rng(2)
    with counting_compilations() as seen:
        for n in range(5, 1005, 5):
            mml.fit(rng.weibull(2.0, n))
    time = rng.weibull(2.0, 100)
    warm = np.median([timed(lambda: mml.fit(time))[0] for _ in range(300)])
    return {"one dataset of 100, ms": 1e3 * float(warm), "compilations for 200 lengths": len(seen)}


def ratios(jobs: dict[str, Job], sizes: dict[str, Job]) -> dict[str, float]:
    pairs = {
        "MML over vmap(jaxopt.LBFGS)": ("mmljax MML", "vmap(jaxopt.LBFGS)"),
        "lognormal over Weibull": ("lognormal", "mmljax MML"),
        "lognormal over Weibull, type I": ("lognormal type I", "type I, invariant"),
        "time of half_cauchy over default": ("mmljax MML", "half_cauchy"),
        "time of troubled over clean": ("mmljax MML", "troubled"),
        "float32 over float64": ("float32", "mmljax MML"),
    }
    found = {name: jobs[a].rate / jobs[b].rate for name, (a, b) in pairs.items() if b in jobs}
    per_point = {
        name: job.seconds / job.datasets / int(name.split()[-1]) for name, job in sizes.items()
    }
    for label, fixed_n in (("n", False), ("batch size", True)):
        times = [x for name, x in per_point.items() if name.endswith(f"x {workloads.N}") == fixed_n]
        found[f"slowest over fastest time per point, by {label}"] = max(times) / min(times)
    if jax.default_backend() == "cpu":
        floor = jobs["one log and one exp per point"].rate * cores()
        found["time over the log and exp floor"] = floor / jobs["mmljax MML"].rate
    return found


def save_plot(report: dict[str, Any], names: list[str], path: Path) -> None:
    from matplotlib.figure import Figure

    rates = dict(
        sorted(((name, report["jobs"][name]["per_second"]) for name in names), key=lambda x: x[1])
    )
    figure, work = Figure(figsize=(11, 3.8), layout="constrained"), report["over_the_loop"]
    ax, kinds = figure.subplots(1, 2)
    for place, prior in enumerate(real_work.PRIORS):
        heights = np.arange(len(work)) + 0.4 * place - 0.2
        kinds.bar_label(
            kinds.barh(heights, [x[place] for x in work.values()], 0.4, label=prior),
            fmt="%.1f",
            padding=2,
        )
    kinds.axvline(1, color="0.4", lw=1, zorder=0)
    kinds.set(
        yticks=range(len(work)),
        yticklabels=list(work),
        xlabel="MML's rate over a parallel Numba ML loop's",
    )
    kinds.invert_yaxis()
    kinds.legend(loc="center right")
    kinds.spines[["top", "right"]].set_visible(False)
    bars = ax.barh(
        list(rates), list(rates.values()), color=["C0" if "mmljax" in x else "0.7" for x in rates]
    )
    ax.bar_label(bars, [f"{float(f'{rate:.3g}'):,.0f}" for rate in rates.values()], padding=3)
    about = report["machine"]
    hardware = "{processor}, {cores} cores, device: {devices[0]}, jax {versions[jax]}".format(
        **about
    )
    ax.set(
        xscale="log",
        xlim=(1, 30 * max(rates.values())),
        xlabel="complete data: fits per second (log scale)",
    )
    figure.suptitle(f"Weibull fits of n = 20 in float64\n{hardware}", fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--datasets", type=int, default=2**20)
    parser.add_argument("--peers", nargs="*", choices=peers.PEERS, default=list(peers.PEERS))
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--estimator", action="append", default=[], metavar="MODULE:FUNCTION")
    parser.add_argument(
        "--out", type=Path, default=Path("build/speed"), help="written as .json and .png"
    )
    arguments = parser.parse_args()
    figures = small_data_figures()
    samples = workloads.Samples(arguments.datasets)
    others = peer_jobs(samples, arguments.peers, arguments.estimator)
    ours = workloads.fit_jobs(samples) + workloads.other_path_jobs(samples)
    ours += [*real_work.jobs(samples, loops="Numba loop" in [job.name for job in others])]
    jobs = run_jobs([*ours, *real_work.interval_jobs(samples), *others], arguments.rounds)
    sizes = run_jobs(workloads.size_jobs(arguments.datasets), arguments.rounds)
    figures |= ratios(jobs, sizes)
    if hasattr(os, "sched_setaffinity") and jax.default_backend() == "cpu":
        one_core = subprocess.check_output(
            [sys.executable, "-c", _ONE_CORE, str(arguments.datasets)]
        )
        figures["all cores over one"] = jobs["mmljax MML"].rate / float(one_core)
    timings = {name: job.report() for name, job in (jobs | sizes).items()}
    report = {"format_version": 1, "machine": machine(), "figures": figures, "jobs": timings}
    report["over_the_loop"] = real_work.over_the_loop(jobs)
    print(report["over_the_loop"])
    columns = ("per_second", "seconds", "compile_seconds", "error")
    print(
        text_table(
            [["job", *columns], *([name, *(x[c] for c in columns)] for name, x in timings.items())]
        )
    )
    print("", text_table([[name, f"{value:.3g}"] for name, value in figures.items()]), sep="\n")
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    Path(f"{arguments.out}.json").write_text(json.dumps(report, indent=1) + "\n")
    compared = ["mmljax MML", "mmljax ML", *(job.name for job in others)]
    save_plot(report, compared, Path(f"{arguments.out}.png"))


if __name__ == "__main__":
    main()
