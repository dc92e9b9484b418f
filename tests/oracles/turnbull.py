"""Hard data for Turnbull's estimate, and the conditions for its maximum, in terms of masses."""

import numpy as np

DESIGNS = (
    "one inspection each",
    "visits of their own",
    "overlapping intervals",
    "narrow intervals",
    "intervals and survivors",
    "2% exact",
    "half exact",
    "late entry",
    "counts of 1 to 10,000",
)


def sample(design, n, seed=0):
    """Arguments for ``turnbull``, in which no two ages are equal by chance."""
    rng = np.random.default_rng(seed)
    life, age = 100 * rng.weibull(2, n), rng.uniform(0, 250, n)
    if design == "one inspection each":
        return {"time": np.where(life < age, 0, age), "upper": np.where(life < age, age, np.inf)}
    if design == "visits of their own":
        upper = life + (age - life) % 10
        return {"time": np.maximum(upper - 10, 0), "upper": upper}
    width = 1e-3 if design == "narrow intervals" else 0.3
    widths = width * (rng.random(n) >= {"2% exact": 0.02, "half exact": 0.5}.get(design, 0))
    time, upper = life * (1 - widths * rng.random(n)), life * (1 + widths * rng.random(n))
    if design == "intervals and survivors":
        return {"time": np.minimum(time, age), "upper": np.where(life < age, upper, np.inf)}
    extras = {
        "late entry": {"entry": time * np.maximum(rng.uniform(-0.4, 1, n), 0)},
        "counts of 1 to 10,000": {"count": 10 ** rng.uniform(0, 4, n)},
    }
    return {"time": time, "upper": upper, **extras.get(design, {})}


def steepest_slope(curve, time, upper, entry=0.0, count=1.0):
    """The most that the log likelihood gains for each unit as mass is added or removed at an age.

    A row's likelihood is its interval's mass over the mass beyond its entry. At the maximum no age
    has a positive slope, and those with mass have none.
    """
    entry, count = np.broadcast_to(entry, time.shape), np.broadcast_to(count, time.shape)
    lower = np.where(time == upper, np.nextafter(time, 0), time)
    ages = np.unique(np.concatenate([[0, np.inf], entry, lower, upper]))
    survival = np.append(1, curve.survival)[np.searchsorted(curve.time, ages, "right")]
    survival = np.append(survival[:-1], 0).astype(np.longdouble)
    entry, lower, upper = (np.searchsorted(ages, x) for x in (entry, lower, upper))

    def beyond(places, weights):
        """For each cell between neighbouring ages, the weight of the places at or before it."""
        totals = np.zeros(len(ages), np.longdouble)
        np.add.at(totals, places, weights)
        return np.cumsum(totals)[:-1]

    inside = count / (survival[lower] - survival[upper])
    watched = beyond(entry, count / survival[entry])
    slope = (beyond(lower, inside) - beyond(upper, inside)) / watched - 1
    return float(np.max(np.where(np.diff(survival) < 0, np.abs(slope), slope)))
