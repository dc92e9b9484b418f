"""The time to a first answer in a fresh process, beside SurPyval's.

    python -m benchmarks.speed.first_answer [--rounds 5]

Each job imports its library, fits both families to the fan data, and bounds B10 and a
survival probability for each. With plots, it also saves a probability plot of each.
"""

import argparse
import compileall
import json
import os
import subprocess
import sys
import tempfile
import time

import numpy as np

import mmljax
from benchmarks.tables import print_table
from mmljax._observations.bundled import dataset_path

_READ = f"""
import numpy as np
time, event = np.loadtxt({str(dataset_path("genfan"))!r}, delimiter=",", skiprows=1, unpack=True)
"""
_THEIRS = f"""{_READ}
import surpyval
models = [family.fit(time, 1 - event) for family in (surpyval.Weibull, surpyval.LogNormal)]
for model in models:
    print(model.qf(0.1), model.quantile_cb([0.1]), model.cb([8000.0], on="sf"))
"""
_THEIR_PLOTS = f"""{_THEIRS}
from matplotlib.figure import Figure
figure = Figure(figsize=(11, 8), layout="constrained")
for model, ax in zip(models, figure.subplots(1, 2)):
    model.plot(ax=ax)
figure.savefig("plots.png", dpi=120)
"""
_OURS = f"""{_READ}
import mmljax as mml
fits = [mml.fit(time, event, family=x, prior="exposure") for x in ("weibull", "lognormal")]
for fit in fits:
    print(fit.params.quantile(0.1), fit.quantile_interval(0.1), fit.survival_interval(8000.0))
"""
_FOLLOW_UPS = f"""{_OURS}
import json
from time import perf_counter

def another(n):
    life, age = np.random.default_rng(n).weibull(2, (2, n))
    for family in ("weibull", "lognormal"):
        fit = mml.fit(np.minimum(life, age), life < age, family=family, prior="exposure")
        fit.quantile_interval(0.1)

jobs = {{
    "the spread's interval, for both fits": lambda: [x.interval("spread") for x in fits],
    "three more B-lives, for both": lambda: [x.quantile_interval([0.01, 0.5, 0.9]) for x in fits],
    "both fits and intervals, for 100 other units": lambda: another(100),
    "the same for 20": lambda: another(20),
    "the same for 500": lambda: another(500),
}}
seconds = {{}}
for name, job in jobs.items():
    start = perf_counter()
    job()
    seconds[name] = perf_counter() - start
print(json.dumps(seconds))
"""
_COMMAND = "-m mmljax fit --example genfan --prior exposure --intervals --plot plots.png"
_REPORT = "-m mmljax report --example genfan --out report.html"
JOBS = {
    "Python": (["-c", _OURS], ["-c", _THEIRS]),
    "command, with plots": (_COMMAND.split(), ["-c", _THEIR_PLOTS]),
}


def run(arguments: list[str], folder: str) -> tuple[float, str]:
    start = time.perf_counter()
    printed = subprocess.check_output([sys.executable, *arguments], cwd=folder, text=True)
    return time.perf_counter() - start, printed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=5)
    # An installed package has its bytecode, as SurPyval does; a checkout may not.
    compileall.compile_dir(os.path.dirname(mmljax.__file__), quiet=1)
    # A first answer finds no program kept from an earlier round.
    os.environ["MMLJAX_NO_CACHE"] = "1"
    rounds, rows = parser.parse_args().rounds, []
    for name, (ours, theirs) in JOBS.items():
        times = []
        for _ in range(rounds):
            with tempfile.TemporaryDirectory() as folder:
                times.append([run(job, folder)[0] for job in (theirs, ours)])
        peer, own = np.min(times, 0)
        rows.append([name, f"{peer:.2f} s", f"{own:.2f} s, {own / peer:.2f}"])
    with tempfile.TemporaryDirectory() as folder:
        report = min(run(_REPORT.split(), folder)[0] for _ in range(rounds))
        print_table(["job", "SurPyval", "mmljax"], [*rows, ["report", "", f"{report:.2f} s"]])
        seconds = json.loads(run(["-c", _FOLLOW_UPS], folder)[1].splitlines()[-1])
    print_table(["next", "seconds"], ([k, f"{x:.2f}"] for k, x in seconds.items()))


if __name__ == "__main__":
    main()
