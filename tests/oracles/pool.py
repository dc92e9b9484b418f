"""The pooled posterior by sums over dense grids, in NumPy and SciPy alone."""

import numpy as np
from scipy import special, stats

from tests.oracles.windows import LAWS, row_log_likelihoods


def _kernel(grid, centres, scale, most, order):
    """Each normal law's masses on the grid, with its centre, its width and their prior volume."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    widths = scale * np.tan(np.arctan(most / scale) * (nodes + 1) / 2)
    step, (centre, width) = grid[1] - grid[0], (x.ravel() for x in np.meshgrid(centres, widths))
    total = stats.norm.pdf(step * np.arange(-2000, 2001) / widths[:, None]).sum(1)
    masses = np.exp(-0.5 * ((grid - centre[:, None]) / width[:, None]) ** 2) / np.sqrt(2 * np.pi)
    masses /= np.repeat(total, len(centres))[:, None]
    return masses, centre, width, np.outer(weights / 2, np.gradient(centres)).ravel()


def centre_prior(law, rows, m, s, tau):
    """As docs/methods/pooling.md states it."""
    time, upper, entry, count = rows
    n, failures, sigma = count.sum(), count[upper < np.inf].sum(), np.exp(s)
    log_age = np.log(count @ np.where(upper < np.inf, upper, time) ** 2 / n) / 2
    w = law.ppf(10 / (n + 20))
    log_hazards = [law.logpdf(x) - law.logsf(x) for x in (w - 1e-5, w + 1e-5)]
    slope = (log_hazards[1] - log_hazards[0]) / 2e-5
    plenty = special.expit((log_age - sigma * w - m) / np.hypot(sigma / slope, tau))
    prior = stats.norm.pdf(s, -1.5 + failures / n) * plenty**2 / 100
    if entry.min() == 0:
        return prior
    return prior * law.sf((np.log(entry.min()) - m) / np.hypot(sigma, tau))


class Pooled:
    """For a few groups of rows, ``(time, upper, entry, count)``, with times of order 1."""

    def __init__(self, family, groups):
        self.law, rows = LAWS[family], np.concatenate(groups).T
        mu, log_sigma = 0.04 * np.arange(-900, 1300), 0.08 * np.arange(-65, 40)
        self.mu, self.sigma = np.meshgrid(mu, np.exp(log_sigma), indexing="ij")
        likelihoods = [self._likelihood(family, x) for x in groups]
        # Far from the data only wide populations count, so their centres can be sparse.
        centres = mu[925 + np.unique(np.round(16 * np.sinh(np.linspace(-4, 4.4, 120))).astype(int))]
        across, m, tau, m_volume = _kernel(mu, centres, 0.5, 10, 20)
        along, s, _, s_volume = _kernel(log_sigma, log_sigma[20:-15], 0.2, 1, 6)
        each = [across @ x @ along.T + 1e-300 for x in likelihoods]
        joint = np.prod(each, 0) * centre_prior(self.law, rows, m[:, None], s, tau[:, None])
        joint *= np.outer(m_volume, s_volume)
        self.codelength = 1.5 - np.log(joint.sum())
        together = np.prod(likelihoods, 0) * centre_prior(
            self.law, rows, self.mu, np.log(self.sigma), 0
        )
        self.one_law_codelength = -np.log(together.sum() * 0.04 * 0.08)
        joint /= joint.sum()
        self.location_width = tau @ joint.sum(1)
        pairs = zip(likelihoods, each, strict=True)
        self.posteriors = [x * (across.T @ (joint / total) @ along) for x, total in pairs]
        self.new_group = across.T @ joint @ along

    @np.errstate(over="ignore")
    def _likelihood(self, family, rows):
        point = (self.mu, np.log(self.sigma))
        total = sum(count * row_log_likelihoods(family, *point, *row) for *row, count in rows)
        return np.exp(np.nan_to_num(total, nan=-np.inf, posinf=-np.inf))

    def means(self, values):
        return np.array([np.sum(x * values) for x in self.posteriors])

    def log_life(self, p):
        return self.mu + self.sigma * self.law.ppf(p)

    def below(self, values, bounds, posteriors=None):
        """Each posterior's mass below its bound. ``values`` are linear in ``mu``, with slope 1."""
        pairs = zip(posteriors or self.posteriors, bounds, strict=True)
        return np.array([np.sum(x * np.clip((b - values) / 0.04 + 0.5, 0, 1)) for x, b in pairs])
