"""Other ways to fit a batch of Weibull samples. Each maps times to ``(shape, scale)``."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

SLICE = 2**12


class Peer(NamedTuple):
    fit: Callable[[np.ndarray], tuple]
    method: str = "ml"  # the mmljax method that it should agree with
    tolerance: float = 1e-8
    datasets: int | None = None  # fewer than all, for the slow ones
    rounds: int | None = None
    failing: float = 0.0  # the share of datasets on which it may be wrong


def _one_by_one(fit: Callable[[np.ndarray], tuple[float, float]]) -> Callable:
    def batch(time: np.ndarray) -> tuple:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return tuple(np.array([fit(row) for row in time]).T)

    return batch


def scipy_peer() -> Peer:
    from scipy import stats

    return Peer(
        _one_by_one(lambda row: stats.weibull_min.fit(row, floc=0)[::2]), "ml", 1e-3, 200, 2
    )


def lifelines_peer() -> Peer:
    from lifelines import WeibullFitter

    def fit(row: np.ndarray) -> tuple[float, float]:
        fitted = WeibullFitter().fit(row)
        return fitted.rho_, fitted.lambda_

    return Peer(_one_by_one(fit), "ml", 1e-3, 20, 2)


def surpyval_peer() -> Peer:
    import surpyval

    return Peer(_one_by_one(lambda row: surpyval.Weibull.fit(row).params[::-1]), "ml", 1e-3, 40, 2)


def reliability_peer() -> Peer:
    from reliability.Fitters import Fit_Weibull_2P

    def fit(row: np.ndarray) -> tuple[float, float]:
        fitted = Fit_Weibull_2P(failures=row, show_probability_plot=False, print_results=False)
        return fitted.beta, fitted.alpha

    return Peer(_one_by_one(fit), "ml", 1e-3, 40, 2)


def numpy_peer() -> Peer:
    def fit_rows(time: np.ndarray) -> np.ndarray:
        x = np.log(time)
        centre = x.mean(1)
        x -= centre[:, None]
        squares = x * x
        shape = math.pi / np.sqrt(6 * squares.mean(1))
        for _ in range(100):
            power = np.exp(shape[:, None] * x)
            total = power.sum(1)
            mean, second = (np.einsum("ij,ij->i", power, y) / total for y in (x, squares))
            step = (mean - 1 / shape) / (second - mean**2 + 1 / shape**2)
            shape = np.maximum(shape - step, shape / 2)
            if np.all(np.abs(step) < 1e-5 * shape):
                break
        return np.stack(
            [shape, np.exp(centre + (np.log(total / x.shape[1]) - step * mean) / shape)]
        )

    def fit(time: np.ndarray) -> tuple:
        return tuple(np.hstack([fit_rows(time[i : i + 2048]) for i in range(0, len(time), 2048)]))

    return Peer(fit, rounds=2)


@functools.cache
def numba_loop() -> Callable:
    """Profile Newton for ML from Menon's start: one ``log`` per point, one ``exp`` per pass."""
    import numba

    @numba.njit(parallel=True, fastmath=True, error_model="numpy")
    def loop(time: np.ndarray, event: np.ndarray | None) -> tuple:
        rows, n = time.shape
        shapes, scales = np.empty(rows), np.empty(rows)
        for block in numba.prange((rows + 1023) // 1024):
            x = np.empty(n)
            for i in range(block * 1024, min(rows, block * 1024 + 1024)):
                failures = centre = squares = 0.0
                for j in range(n):
                    x[j] = math.log(time[i, j])
                    seen = 1.0 if event is None else 1.0 * event[i, j]
                    failures += seen
                    centre += seen * x[j]
                centre /= max(failures, 1.0)
                for j in range(n):
                    x[j] -= centre
                    squares += x[j] * x[j]
                shape = math.pi / math.sqrt(6 * squares / n + 1e-300)
                total = mean = step = 1.0
                for _ in range(100):
                    total = first = second = 0.0
                    for j in range(n):
                        power = math.exp(shape * x[j])
                        total += power
                        first += power * x[j]
                        second += power * x[j] * x[j]
                    mean = first / total
                    step = (mean - 1 / shape) / (second / total - mean * mean + 1 / shape**2)
                    shape = max(shape - step, shape / 2)
                    if abs(step) < 1e-5 * shape:
                        break
                shapes[i] = shape
                scales[i] = math.exp(
                    centre + (math.log(total / max(failures, 1.0)) - step * mean) / shape
                )
        return shapes, scales

    return loop


@functools.cache
def numba_study() -> Callable:
    """The same loop, on samples of shape 2 and scale 3 that it draws: the shapes' mean."""
    import numba

    @numba.njit(parallel=True, fastmath=True)
    def draw(time: np.ndarray, shape: float) -> None:
        for i in numba.prange(len(time)):
            for j in range(time.shape[1]):
                time[i, j] = 3 * math.exp(math.log(-math.log(1 - np.random.random())) / shape)

    def study(replicates: int, n: int) -> float:
        time, means = np.empty((min(replicates, 2**14), n)), []
        for _ in range(replicates // len(time)):
            draw(time, 2.0)
            means.append(numba_loop()(time, None)[0].mean())
        return float(np.mean(means))

    return study


def numba_peer() -> Peer:
    loop = numba_loop()
    return Peer(lambda time: loop(time, None))


def lbfgs_peer() -> Peer:
    """``vmap(jaxopt.LBFGS)`` on the complete-data codelength, less its constants."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import jaxopt

    def codelength(point: jax.Array, x: jax.Array) -> jax.Array:
        w = jnp.exp(point[0]) * (x - point[1])
        return jnp.logaddexp(0, 2 * point[0]) - jnp.sum(point[0] + w - jnp.exp(w))

    @jax.jit
    @jax.vmap
    def solve(time: jax.Array) -> jax.Array:
        x = jnp.log(time)
        start = jnp.stack([jnp.log(1.28 / x.std()), x.mean() + 0.45 * x.std()])
        return jnp.exp(jaxopt.LBFGS(codelength, tol=1e-5).run(start, x).params)

    def fit(time: np.ndarray) -> tuple:
        # In slices on a CPU, where that is quicker than one vmap over everything.
        size = SLICE if jax.default_backend() == "cpu" else len(time)
        with jax.enable_x64(True):
            return tuple(
                np.vstack([solve(time[i : i + size]) for i in range(0, len(time), size)]).T
            )

    # Unguarded, its line search diverges on a few datasets and does not say so.
    return Peer(fit, "mml", 1e-5, rounds=1, failing=1e-3)


PEERS = {
    "Numba loop": numba_peer,
    "vectorised NumPy": numpy_peer,
    "vmap(jaxopt.LBFGS)": lbfgs_peer,
    "SciPy": scipy_peer,
    "SurPyval": surpyval_peer,
    "reliability": reliability_peer,
    "lifelines": lifelines_peer,
}
