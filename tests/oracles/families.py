"""The model again, in NumPy, SciPy and mpmath alone, for expected values.

Parameters are the location and log spread of log time. The information is integrated
straight from its definition.
"""

import math

import mpmath as mp
import numpy as np
from scipy import optimize, special, stats

LAWS = {"weibull": stats.gumbel_l, "lognormal": stats.norm}
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


def log_pdf(family, w):
    with np.errstate(over="ignore"):
        return w - np.exp(w) if family == "weibull" else -(w**2 + math.log(2 * math.pi)) / 2


def log_sf(family, w):
    with np.errstate(over="ignore"):
        return -np.exp(w) if family == "weibull" else special.log_ndtr(-w)


def hazard_slope(family, w):
    return (
        np.ones_like(w)
        if family == "weibull"
        else np.exp(log_pdf(family, w) - log_sf(family, w)) - w
    )


def censoring_survival(time, event, count):
    """The distinct censoring times, and the chance of not being censored by each."""
    ends = np.unique(time[(event == 0) & (count > 0)])
    censored = np.array([count[(time == end) & (event == 0)].sum() for end in ends])
    later = np.array([count[time > end].sum() for end in ends])
    return ends, np.cumprod(later / (later + censored))


def log_information(family, u, remaining, seen=None):
    """The logs of M[0, 0] and det M, when `remaining[j]` of the units are followed past `u[j]`."""
    top = 4.0 if family == "weibull" else 9.0
    if len(u) and remaining[-1] == 0:
        top = min(top, u[-1])
    depth = 45.0 if family == "weibull" else 10 / max(1, -top / 4)
    bottom = min(top, 0) - depth
    edges = np.union1d(
        top - (top - bottom) * np.linspace(0, 1, 120) ** 1.5, u[(u > bottom) & (u < top)]
    )
    half = np.diff(edges)[:, None] / 2
    w = (edges[:-1, None] + half * (1 + _NODES)).ravel()
    chance = np.concatenate([[1], remaining])[np.searchsorted(u, w)] if seen is None else seen(w)
    a, density = hazard_slope(family, w), log_pdf(family, w)
    mass = (half * _WEIGHTS).ravel() * np.exp(density - density.max()) * chance * a * a
    ratio = w + 1 / a
    variance = np.average((ratio - np.average(ratio, weights=mass)) ** 2, weights=mass)
    log_mass = math.log(mass.sum()) + density.max()
    return log_mass, 2 * log_mass + math.log(variance)


class Dataset:
    def __init__(self, family, time, event=None, count=None, end=None, type2=False):
        time = np.asarray(time, float)
        event = np.ones(len(time)) if event is None else np.asarray(event, float)
        count = np.ones(len(time)) if count is None else np.asarray(count, float)
        self.family, self.type2 = family, type2
        self.time, self.event, self.count = (x[count > 0] for x in (time, event, count))
        self.x, self.n, self.d = np.log(self.time), self.count.sum(), self.count @ self.event
        self.ends, self.remaining = censoring_survival(self.time, self.event, self.count)
        if end is not None:
            self.ends, self.remaining = np.array([end]), np.zeros(1)

    def log_likelihood(self, location, log_spread):
        w = (self.x - location) / math.exp(log_spread)
        failed = log_pdf(self.family, w) - log_spread - self.x
        return self.count @ np.where(self.event == 1, failed, log_sf(self.family, w))

    def log_information(self, location, log_spread):
        if not self.type2:
            u = (np.log(self.ends) - location) / math.exp(log_spread)
            return log_information(self.family, u, self.remaining)

        def seen(w):
            return stats.binom.cdf(self.d - 1, self.n - 1, LAWS[self.family].cdf(w))

        return log_information(self.family, np.empty(0), np.empty(0), seen)

    def log_failing(self, location, log_spread):
        if self.type2:
            return math.log(self.d / self.n)
        u = (np.log(self.ends) - location) / math.exp(log_spread)
        with np.errstate(over="ignore"):
            log_cdf = np.append(LAWS[self.family].logcdf(u), 0)
        return special.logsumexp(log_cdf, b=-np.diff([1, *self.remaining, 0]))

    def log_exposure_prior(self, location, log_spread, shapes):
        """A density in the location and, unless ``shapes`` is None, the log spread."""
        log_a, log_d = self.log_information(location, log_spread)
        log_p = self.log_failing(location, log_spread)
        surviving, ratio = -math.expm1(log_p), math.exp(log_a - log_p)
        density = 1.65 * log_p + surviving * (math.log(ratio) / 2 - log_spread) - math.log(100)
        if shapes is None:
            return density
        if self.type2:
            density += surviving * (log_d - log_a - log_p) / 3
        ratio += (self.family == "lognormal") * 0.2
        low, high = np.log(shapes)
        law = (low + high) / 2, (high - low) / 2 / special.ndtri(0.95)
        return density + stats.norm.logpdf(math.log(ratio) / 2 - log_spread, *law)

    def codelength(
        self,
        location,
        log_spread,
        prior="invariant",
        unit=1.0,
        known_shape=False,
        shapes=(0.325, 75),
    ):
        z = location - math.log(unit)
        if prior == "half_cauchy" and self.family == "weibull":
            log_prior = math.log(2 / math.pi) - np.logaddexp(z, -z)
        elif prior == "half_cauchy":
            log_prior = -math.log(math.pi * (1 + z * z))
        else:
            log_prior = -math.log(100) if prior == "invariant" else 0.0
        log_mass, log_d = self.log_information(location, log_spread)
        if prior == "exposure":
            log_prior = self.log_exposure_prior(
                location, log_spread, None if known_shape else shapes
            )
        misfit = -self.log_likelihood(location, log_spread)
        if known_shape:
            volume = (math.log(self.n) + log_mass) / 2 - log_spread
            return volume - log_prior + (1 - math.log(12)) / 2 + misfit
        if prior == "exposure":
            log_prior -= log_spread
        elif prior != "yang_xie":
            log_prior += math.log(2 / math.pi) - np.logaddexp(0, 2 * log_spread)
        volume = math.log(self.n) + log_d / 2 - 2 * log_spread
        return volume - log_prior + 1 + math.log(5 / (36 * math.sqrt(3))) + misfit

    def objective(self, criterion, **options):
        """A function of (location, log spread): minus the log likelihood, or a codelength."""
        if criterion == "ml":
            return lambda point: -self.log_likelihood(*point)
        return lambda point: self.codelength(*point, prior=criterion, **options)

    def start(self):
        return np.array([self.x.max(), math.log(max(np.ptp(self.x), 1e-3) / 2)])


def minimise(function, start, tolerance=1e-9):
    """Nelder-Mead in steps scaled to the spread; the point and the value."""
    scale = np.array([math.exp(start[1]), 1.0])

    def scaled(step):
        try:
            with np.errstate(all="ignore"):
                value = function(start + scale * step)
        except (OverflowError, ValueError, ZeroDivisionError):
            return 1e300
        return value if np.isfinite(value) else 1e300

    options = {
        "xatol": tolerance,
        "fatol": 1e-10,
        "maxfev": 1500,
        "initial_simplex": [[0, 0], [0.3, 0], [0, 0.3]],
    }
    found = optimize.minimize(scaled, [0, 0], method="Nelder-Mead", options=options)
    return start + scale * found.x, found.fun


def point_of(params):
    if hasattr(params, "mu"):
        return np.array([float(params.mu), math.log(params.sigma)])
    return np.array([math.log(params.scale), -math.log(params.shape)])


def newton_step(function, point, step=2e-3):
    """Newton's step from ``point``, by finite differences."""
    moves = step * np.diag([math.exp(point[1]), 1.0])

    def slope(point):
        weights = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}
        return np.array(
            [sum(w * function(point + j * move) for j, w in weights.items()) for move in moves]
        )

    hessian = np.array([slope(point + move) - slope(point - move) for move in moves]) / 2
    return -np.linalg.solve(hessian, slope(point)) @ moves


def exact_log_determinant(family, u):
    """The closed forms of Makalic and Schmidt, eqs. 37 and 50."""
    with mp.workdps(60):
        u = mp.mpf(u)
        if family == "weibull":
            q = mp.exp(min(u, 5))
            second = 2 * q * mp.hyper([1, 1, 1], [2, 2, 2], -q)
            return mp.log(-mp.expm1(-q) * second - (mp.euler + mp.log(q) + mp.e1(q)) ** 2)
        p, f, extra = mp.ncdf(u), mp.npdf(u), mp.npdf(u) ** 2 / mp.ncdf(-u)
        cross = extra * u - f * (u * u + 1)
        return mp.log((extra - f * u + p) * (u * cross + 2 * p) - cross**2)
