"""Other libraries' ML fits of a cure model and a gamma, and their choices among many laws.

Each takes one dataset, and is judged by how far its log likelihood falls short of the maximum.
"""

import contextlib
import importlib.util
import io
import math
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from benchmarks.speed.timing import timed

_QUIET = {"show_probability_plot": False, "print_results": False}
_NEGLIGIBLE_NATS = 0.01


def _lifelines_cure(time: np.ndarray, event: np.ndarray) -> tuple:
    from lifelines import MixtureCureFitter, WeibullFitter

    fitted = MixtureCureFitter(WeibullFitter()).fit(time, event)
    return fitted.rho_, fitted.lambda_, 1 - fitted.cured_fraction_


def _surpyval_cure(time: np.ndarray, event: np.ndarray) -> tuple:
    from surpyval import Weibull

    fitted = Weibull.fit(time, 1 - event, lfp=True)
    return *fitted.params[::-1], float(fitted.ff(1e3 * fitted.params[0]))


def _reliability_cure(time: np.ndarray, event: np.ndarray) -> tuple:
    from reliability.Fitters import Fit_Weibull_DS

    fitted = Fit_Weibull_DS(time[event], time[~event], **_QUIET)
    return fitted.beta, fitted.alpha, fitted.DS


def _scipy_gamma(time: np.ndarray, event: np.ndarray) -> tuple:
    return stats.gamma.fit(stats.CensoredData.right_censored(time, ~event), floc=0)[::2]


def _surpyval_gamma(time: np.ndarray, event: np.ndarray) -> tuple:
    from surpyval import Gamma

    shape, rate = Gamma.fit(time, 1 - event).params
    return shape, 1 / rate


def _reliability_gamma(time: np.ndarray, event: np.ndarray) -> tuple:
    from reliability.Fitters import Fit_Gamma_2P

    fitted = Fit_Gamma_2P(time[event], time[~event], **_QUIET)
    return fitted.beta, fitted.alpha


def _surpyval_choice(time: np.ndarray, event: np.ndarray) -> tuple:
    from surpyval import fit_best

    best = fit_best(time, 1 - event, metric="bic")
    return best.df, best.sf


def _reliability_choice(time: np.ndarray, event: np.ndarray) -> tuple:
    from reliability.Fitters import Fit_Everything

    plots = ("histogram", "PP", "best_distribution_probability")
    options = _QUIET | {f"show_{name}_plot": False for name in plots}
    best = Fit_Everything(time[event], time[~event], **options).best_distribution
    return tuple(lambda x, f=f: f(xvals=x, show_plot=False) for f in (best.PDF, best.SF))


def _cure_likelihood(point: np.ndarray, time: np.ndarray, event: np.ndarray) -> float:
    """At the log shape, the log scale and the logit of the susceptible share."""
    w, share = np.exp(point[0]) * (np.log(time) - point[1]), special.expit(point[2])
    failed = np.log(share / time) + point[0] + w - np.exp(w)
    return np.where(event, failed, np.log1p(share * np.expm1(-np.exp(w)))).sum()


def _gamma_likelihood(point: np.ndarray, time: np.ndarray, event: np.ndarray) -> float:
    shape, x = np.exp(point[0]), time / np.exp(point[1])
    failed = shape * np.log(x) - x - np.log(time) - special.gammaln(shape)
    return np.where(event, failed, np.log(special.gammaincc(shape, x))).sum()


def _maximum(likelihood: Callable, size: int, *data: np.ndarray) -> float:
    search = optimize.minimize(lambda x: -likelihood(x, *data), [0.5] * size, method="Nelder-Mead")
    return -search.fun


def _cure_shortfall(found: tuple, *data: np.ndarray) -> float:
    point = [*np.log(found[:2]), special.logit(found[2])]
    return _maximum(_cure_likelihood, 3, *data) - _cure_likelihood(point, *data)


def _gamma_shortfall(found: tuple, *data: np.ndarray) -> float:
    return _maximum(_gamma_likelihood, 2, *data) - _gamma_likelihood(np.log(found), *data)


def _choice_shortfall(found: tuple, time: np.ndarray, event: np.ndarray) -> float:
    """A gamma is among the candidates, so BIC's winner trails it by at most one parameter."""
    density, survival = found
    reached = np.log(density(time[event])).sum() + np.log(survival(time[~event])).sum()
    return _maximum(_gamma_likelihood, 2, time, event) - math.log(len(time)) / 2 - reached


class Peers(NamedTuple):
    fits: dict[str, Callable]  # by package
    shortfall: Callable[..., float]
    datasets: int


CURE = Peers(
    {"lifelines": _lifelines_cure, "surpyval": _surpyval_cure, "reliability": _reliability_cure},
    _cure_shortfall,
    20,
)
GAMMA = Peers(
    {"scipy": _scipy_gamma, "surpyval": _surpyval_gamma, "reliability": _reliability_gamma},
    _gamma_shortfall,
    20,
)
CHOICE = Peers(
    {"surpyval": _surpyval_choice, "reliability": _reliability_choice}, _choice_shortfall, 3
)


class PeerResult(NamedTuple):
    package: str
    rate: float  # over the datasets that it got right
    right: int
    tried: int


def run_peers(peers: Peers, time: np.ndarray, event: np.ndarray) -> Iterator[PeerResult]:
    """Those that are installed, on the first datasets."""
    datasets = list(zip(time[: peers.datasets], event[: peers.datasets], strict=True))
    for package, fit in peers.fits.items():
        if importlib.util.find_spec(package):
            # The first call pays for the import.
            runs = [_seconds_if_right(fit, peers.shortfall, x) for x in [datasets[0], *datasets]]
            seconds = [x for x in runs[1:] if x is not None]
            rate = len(seconds) / sum(seconds) if seconds else 0.0
            yield PeerResult(package, rate, len(seconds), len(datasets))


def _seconds_if_right(fit: Callable, shortfall: Callable, data: tuple) -> float | None:
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        try:
            seconds, found = timed(lambda: fit(*data))
        except Exception:
            # Each library has errors of its own for a search that fails.
            return None
        return seconds if shortfall(found, *data) < _NEGLIGIBLE_NATS else None
