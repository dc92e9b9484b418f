import contextlib
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import mmljax as mml
from mmljax._runtime.interpreter.listing import list_steps
from mmljax._runtime.interpreter.run import interpreted

ROOT = Path(__file__).parents[1]
DATA = Path(__file__).parent / "data"
REFERENCE = json.loads((DATA / "fits.json").read_text())
MODELS = {case["name"]: case for case in json.loads((DATA / "models.json").read_text())}
REGRESSIONS = {x["name"]: x for x in json.loads((DATA / "regressions.json").read_text())}
FAMILIES = {"weibull": mml.Weibull, "lognormal": mml.LogNormal}
SCHEMES = ("complete", "type1", "type2", "multiple")


def censored_sample(scheme, shape=(12,), seed=0):
    """Weibull(1.7, 3) times and events, and the scheme to declare."""
    rng = np.random.default_rng(seed)
    life = 3 * rng.weibull(1.7, shape)
    if scheme == "complete":
        return life, None, "auto"
    if scheme == "type1":
        end, declared = 2.8, mml.TypeI(2.8)
    elif scheme == "type2":
        end, declared = np.sort(life)[..., shape[-1] // 2, None], mml.TypeII()
    else:
        end, declared = (
            rng.uniform(0.5, 6, shape),
            mml.RandomCensoring() if scheme == "random" else "auto",
        )
    return np.minimum(life, end), life <= end, declared


def rows_of(case):
    upper = np.array([np.inf if x is None else x for x in case["upper"]])
    return {"time": case["lower"], "upper": upper, "entry": case["entry"], "count": case["count"]}


def oracle_scheme(scheme):
    return {"type1": {"end": 2.8}, "type2": {"type2": True}}.get(scheme, {})


def central_difference(function, x, direction, step=1e-5):
    return (
        np.asarray(function(x + step * direction)) - np.asarray(function(x - step * direction))
    ) / (2 * step)


def quick_jit(function):
    """For large derivative graphs on tiny data, where compiling is all the time there is."""
    traces = []

    def run(*arguments):
        if not traces:
            jaxpr, results = jax.make_jaxpr(function, return_shape=True)(*arguments)
            traces.extend([interpreted(list_steps(jaxpr)), jax.tree.structure(results)])
        with np.errstate(all="ignore"):
            found = traces[0](*map(np.asarray, jax.tree.leaves(arguments)))
        return jax.tree.unflatten(traces[1], found)

    return run


def run_python(code, devices=1):
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count={devices}"
    done = subprocess.run(
        [sys.executable, "-c", code],
        capture_output=True,
        text=True,
        cwd=ROOT,
        env=os.environ | {"XLA_FLAGS": flags},
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@contextlib.contextmanager
def counting_compilations():
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


TRUTH = mml.Weibull(2.0, 1.0)
SMALL = {"params": TRUTH, "n": 10, "estimators": "ml"}


def values(study):
    return [
        [row[name] for name in ("value", "se", "used", "failed", "dropped")] for row in study.rows
    ]


def first_time(time, event):
    """An estimator that takes no time to compile."""
    return {"t": time[0]}
