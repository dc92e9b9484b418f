"""A large network on many rows: memory, time and held-out score.

python -m benchmarks.speed.networks [--rows 100000] [--width 96] [--double] [--shortcuts]

With ``--shortcuts``, a small one is instead trained exactly, by blocks and by batches.
"""

import argparse
import resource
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import mmljax as mml
from benchmarks.accuracy.networks import LOCATIONS, simulated
from benchmarks.tables import print_table

_COVARIATES = 8


def perceptron(width: int) -> eqx.Module:
    return eqx.nn.MLP(_COVARIATES, 2, width, 2, jnp.tanh, key=jax.random.key(0))


def large_fit(rows: int, width: int, double: bool) -> None:
    seen, new = simulated("curved", rows, _COVARIATES, 0.6, np.random.default_rng(1))
    times, started = seen.time if double else jnp.asarray(seen.time), time.process_time()
    result = mml.fit_network(times, seen.event, x=seen.x, network=perceptron(width))
    seconds = time.process_time() - started
    gibibytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{result}\n{seconds:.0f} CPU seconds, {gibibytes:.2f} GiB at the peak\n")
    laws = {
        "network": result.at(new.x),
        "`regress`": mml.regress(seen.time, seen.event, x=seen.x).at(new.x),
        "the true law": mml.Weibull(2, 1000 * np.exp(LOCATIONS["curved"](new.x))),
    }
    scores = [mml.log_likelihood(law, *new[:2]) / len(new.x) for law in laws.values()]
    print_table(list(laws), [[f"{x:.3f}" for x in scores]])


def cost_of_shortcuts(replicates: int = 3) -> None:
    """For the default network on 600 curved rows, where the exact determinant is at hand."""
    shortcuts: dict[str, dict] = {
        "exact": {},
        "a block for each array": {"block_size": 96},
        "blocks of 24": {"block_size": 24},
        "batches of 128": {"batch_size": 128},
    }
    rows = []
    for name, options in shortcuts.items():
        found = []
        for replicate in range(replicates):
            seen, new = simulated("curved", 600, 6, 0.6, np.random.default_rng(replicate))
            result = mml.fit_network(jnp.asarray(seen.time), seen.event, x=seen.x, **options)
            linear = mml.regress(seen.time, seen.event, x=seen.x)
            scores = [mml.log_likelihood(x.at(new.x), *new[:2]) for x in (result, linear)]
            gain = (scores[0] - scores[1]) / len(new.x)
            found.append([result.codelength, result.effective_parameters, gain])
        rows.append([name, *map(format, np.mean(found, 0), (".0f", ".0f", "+.3f"))])
    print_table(["determinant", "codelength", "effective parameters", "gain"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--width", type=int, default=96)
    parser.add_argument("--double", action="store_true")
    parser.add_argument("--shortcuts", action="store_true")
    options = parser.parse_args()
    if options.shortcuts:
        cost_of_shortcuts()
    else:
        large_fit(options.rows, options.width, options.double)


if __name__ == "__main__":
    main()
