"""The likelihood of rows with upper bounds and entry ages, in SciPy alone."""

import numpy as np
from scipy import stats

LAWS = {"weibull": stats.gumbel_l, "lognormal": stats.norm, "loglogistic": stats.logistic}


def row_log_likelihoods(family, location, log_spread, time, upper, entry=0.0):
    law = LAWS[family]
    with np.errstate(all="ignore"):
        a, b, e = ((np.log(x) - location) / np.exp(log_spread) for x in (time, upper, entry))
        ages = np.stack(np.broadcast_arrays(a, b, e))
        alive, dead = law.logsf(ages), law.logcdf(ages[:2])
        right = alive[0] + np.log(-np.expm1(alive[1] - alive[0]))
        left = dead[1] + np.log(-np.expm1(dead[0] - dead[1]))
        exact = law.logpdf(a) - log_spread - np.log(time)
        return np.where(time == upper, exact, np.where(a > 0, right, left)) - alive[2]


def misfit(family, time, upper, entry=None, count=None):
    """Minus the log likelihood, as a function of (location, log spread)."""
    time, upper = np.asarray(time, float), np.asarray(upper, float)
    entry = 0.0 if entry is None else np.asarray(entry, float)
    count = np.ones(len(time)) if count is None else np.asarray(count, float)
    return lambda point: -count @ row_log_likelihoods(family, *point, time, upper, entry)
