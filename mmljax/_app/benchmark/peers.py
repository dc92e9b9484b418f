"""Other ways to fit a batch of samples.

Each maker imports its library, and returns a function from ``(time, event)`` to the family's
parameters, in the order that ours has them.
"""

import math
from collections.abc import Callable
from operator import attrgetter
from typing import Any

import numpy as np

from .entrants import WEIBULL


def _one_by_one(fit: Callable[[np.ndarray, np.ndarray], Any]) -> Callable:
    """A batch's estimator, from a function of one sample's times and events."""

    def fit_batch(time: np.ndarray, event: np.ndarray | None) -> tuple:
        failed = np.ones(time.shape, bool) if event is None else event
        return tuple(np.array([fit(*x) for x in zip(time.astype(float), failed, strict=True)]).T)

    return fit_batch


def scipy_peer(family: str = WEIBULL) -> Callable:
    from scipy import stats

    names = {WEIBULL: "weibull_min", "lognormal": "lognorm", "loglogistic": "fisk"}
    law = getattr(stats, names.get(family, family))

    def fit(time: np.ndarray, event: np.ndarray) -> tuple:
        data = time if event.all() else stats.CensoredData.right_censored(time, ~event)
        shape, _, scale = law.fit(data, floc=0)
        return (math.log(scale), shape) if family == "lognormal" else (shape, scale)

    return _one_by_one(fit)


def lifelines_peer(family: str = WEIBULL) -> Callable:
    import lifelines

    fitter, names = {
        WEIBULL: (lifelines.WeibullFitter, ("rho_", "lambda_")),
        "lognormal": (lifelines.LogNormalFitter, ("mu_", "sigma_")),
        "loglogistic": (lifelines.LogLogisticFitter, ("beta_", "alpha_")),
    }[family]
    return _one_by_one(lambda time, event: attrgetter(*names)(fitter().fit(time, event)))


def surpyval_peer(family: str = WEIBULL) -> Callable:
    import surpyval

    law, ours = {
        WEIBULL: (surpyval.Weibull, lambda scale, shape: (shape, scale)),
        "lognormal": (surpyval.LogNormal, lambda mu, sigma: (mu, sigma)),
        "loglogistic": (surpyval.LogLogistic, lambda scale, shape: (shape, scale)),
        "gamma": (surpyval.Gamma, lambda shape, rate: (shape, 1 / rate)),
    }[family]
    return _one_by_one(lambda time, event: ours(*law.fit(time, 1 - event).params))


def reliability_peer(family: str = WEIBULL) -> Callable:
    from reliability import Fitters

    fitter = getattr(Fitters, f"Fit_{family.capitalize()}_2P")
    names = ("mu", "sigma") if family == "lognormal" else ("beta", "alpha")

    def fit(time: np.ndarray, event: np.ndarray) -> tuple:
        fitted = fitter(time[event], time[~event], show_probability_plot=False, print_results=False)
        return attrgetter(*names)(fitted)

    return _one_by_one(fit)


def numba_peer() -> Callable:
    from .numba_loop import fit_rows

    return fit_rows


def numpy_peer() -> Callable:
    def fit_rows(time: np.ndarray, event: np.ndarray | None) -> np.ndarray:
        x = np.log(time)
        failures = x.shape[1] if event is None else event.sum(1, dtype=x.dtype)
        centre = (x if event is None else x * event).sum(1) / failures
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
        return np.stack([shape, np.exp(centre + (np.log(total / failures) - step * mean) / shape)])

    def fit(time: np.ndarray, event: np.ndarray | None) -> tuple:
        parts = (slice(i, i + 2048) for i in range(0, len(time), 2048))
        found = [fit_rows(time[x], None if event is None else event[x]) for x in parts]
        return tuple(np.hstack(found))

    return fit


def jaxopt_peer() -> Callable:
    """``vmap(jaxopt.LBFGS)`` on the complete-data codelength, less its constants."""
    import jax
    import jax.numpy as jnp
    import jaxopt

    from ..._numerics.backend import on_cpu

    def codelength(point: jax.Array, x: jax.Array) -> jax.Array:
        w = jnp.exp(point[0]) * (x - point[1])
        return jnp.logaddexp(0, 2 * point[0]) - jnp.sum(point[0] + w - jnp.exp(w))

    @jax.jit
    @jax.vmap
    def solve(time: jax.Array) -> jax.Array:
        x = jnp.log(time)
        start = jnp.stack([jnp.log(1.28 / x.std()), x.mean() + 0.45 * x.std()])
        return jnp.exp(jaxopt.LBFGS(codelength, tol=1e-5).run(start, x).params)

    def fit(time: np.ndarray, event: None) -> tuple:
        # In slices on a CPU, where that is quicker than one vmap over everything.
        size = 2**12 if on_cpu() else len(time)
        return tuple(np.vstack([solve(time[i : i + size]) for i in range(0, len(time), size)]).T)

    return fit
