"""Adaptive importance sampling, from an even mixture of Student laws.

The mixture is refitted to each round's weighted draws. Draws lie on the last axis.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .elementary import log
from .small_matrices import cholesky, swept, symmetric
from .student import Student, student_points

PARTS, DRAWS_OF_A_PART = 8, 128
# The first round only shapes the mixture.
KEPT_ROUNDS = 8
# A part's former shape counts as this many draws.
_MEMORY = 15.0
# Each part takes this share of every draw, so that one in an empty region moves to the bulk.
_LEAST_SHARE = 0.002


class Proposal(NamedTuple):
    """An even mixture of Student laws, with each part's centre and scale matrix."""

    centres: Array  # coordinate, part
    covariances: Array  # coordinate, coordinate, part

    def shares(self, points: Array) -> tuple[Array, Array]:
        """Each part's share in the density at each point, and the log of the density."""
        law, places = Student(len(points)), range(len(points))
        inverse, pivots = swept(self.covariances)
        away = [points[i][None] - self.centres[i][:, None] for i in places]
        squares = sum(away[i] * inverse[i, j][:, None] * away[j] for i in places for j in places)
        log_heights = -jnp.sum(log(jnp.abs(pivots)), 0) / 2
        tallest = jnp.max(log_heights)
        # A power, where logs and exponentials would take ten times as long.
        fall = lax.rsqrt(1 + jnp.maximum(squares, 0) / law.freedom) ** (law.freedom + law.size)
        parts = jnp.exp(log_heights - tallest)[:, None] * fall
        total = jnp.sum(parts, 0) + np.finfo(parts.dtype).tiny
        peak = tallest + law.log_density(jnp.zeros_like(tallest))
        return parts / total[None], peak + log(total / len(parts))

    def moved(self, standard: Array) -> Array:
        """Each part's points, from ``standard`` ones shaped (coordinate, part, draw)."""
        factors = cholesky(self.covariances)
        steps = sum(factors[:, j, :, None] * x[None] for j, x in enumerate(standard))
        return self.centres[..., None] + steps

    def refitted(self, points: Array, log_weights: Array, shares: Array) -> "Proposal":
        # A few draws must not take all the weight.
        weights = jnp.minimum(jax.nn.softmax(log_weights), len(log_weights) ** -0.5)
        weights = weights[None] * (shares + _LEAST_SHARE)
        weights /= jnp.sum(weights, 1, keepdims=True)
        trust = 1 / (1 + _MEMORY * jnp.sum(weights * weights, 1))
        centres = jnp.stack([jnp.sum(weights * x[None], 1) for x in points])
        away = [x[None] - centre[:, None] for x, centre in zip(points, centres, strict=True)]
        pairs = itertools.combinations_with_replacement(range(len(points)), 2)
        spread = {(i, j): jnp.sum(weights * away[i] * away[j], 1) for i, j in pairs}
        change = symmetric(spread, len(points)) - self.covariances
        return Proposal(centres, self.covariances + trust[None, None] * change)


def importance_sample(
    log_density: Callable[[Array], Array], first: Proposal
) -> tuple[Array, Array]:
    """Points, and the logs of terms that add up to the integral of the density.

    Each draw is weighed against all the rounds' mixtures. A region that one round stumbled on is
    covered by the next, so no lucky draw keeps a great weight.
    """
    size, shape = len(first.centres), (KEPT_ROUNDS + 1, PARTS, DRAWS_OF_A_PART)
    (flat,) = student_points(math.prod(shape), Student(size))
    standard = jnp.asarray(flat.reshape(size, *shape).swapaxes(0, 1), first.centres.dtype)
    # Parts that start alike would stay alike.
    apart = first.moved(standard[0, :, :, :1].clip(-1.5, 1.5) / 2)[..., 0]

    def draw(proposal: Proposal, standard: Array) -> tuple[Proposal, tuple]:
        points = proposal.moved(standard).reshape(size, -1)
        (shares, proposed), heights = proposal.shares(points), log_density(points)
        return proposal.refitted(points, heights - proposed, shares), (proposal, points, heights)

    rounds = lax.scan(draw, first._replace(centres=apart), standard)[1]
    proposals, points, heights = jax.tree.map(lambda x: x[1:], rounds)
    points = jnp.concatenate(list(points), 1)
    proposed = jax.nn.logsumexp(lax.map(lambda x: x.shares(points)[1], proposals), 0)
    return points, heights.ravel() - proposed - math.log(PARTS * DRAWS_OF_A_PART)
