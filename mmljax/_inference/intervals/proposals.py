"""Mixtures of Student laws that adapt to a posterior, for importance sampling.

The points come from a fixed low-discrepancy sequence, so the same data give the same draws.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._model.families.composite import Composite
from ..._model.families.distribution import Blueprint, Distribution
from ..._numerics.elementary import log, log1p
from ..._numerics.small_matrices import cholesky, swept
from ..._observations.sample import Sample

PARTS, _EACH = 8, 128
_ROUNDS = 9
FREEDOM = 4
# A part's former shape counts as this many draws.
_MEMORY = 15.0


class Proposal(NamedTuple):
    """An even mixture of Student laws, with each part's centre and scale matrix."""

    centres: Array  # coordinate, part
    covariances: Array  # coordinate, coordinate, part


@functools.cache
def student_points(size: int) -> np.ndarray:
    """Standard Student points, shaped (round, coordinate, draw, part)."""
    from scipy.special import ndtri  # slow to import

    dimension, rounds = size + FREEDOM // 2, _ROUNDS
    # Roberts' additive sequence, from the positive root of x^(d + 1) = x + 1.
    root = functools.reduce(lambda x, _: (1 + x) ** (1 / (dimension + 1)), range(60), 2.0)
    steps = root ** -np.arange(1.0, dimension + 1)
    uniform = (0.5 + np.arange(1, rounds * _EACH * PARTS // 2 + 1)[:, None] * steps) % 1
    radius = np.sqrt(-2 * np.log(uniform[:, size:]).sum(1, keepdims=True) / FREEDOM)
    half = (ndtri(uniform[:, :size]) / radius).reshape(rounds, PARTS, _EACH // 2, size)
    return np.concatenate([half, -half], 2).transpose(0, 3, 2, 1)


def log_densities(proposal: Proposal, points: Array) -> Array:
    """Each part's log density at each point, less a constant; shaped (point, part)."""
    inverse, pivots = swept(proposal.covariances)
    away = points[:, :, None] - proposal.centres[:, None]
    distance = jnp.einsum("inp,ijp,jnp->np", away, inverse, away, precision="highest")
    power = (FREEDOM + len(points)) / 2
    return -power * log1p(distance / FREEDOM) - jnp.sum(log(jnp.abs(pivots)), 0)[None] / 2


def refitted(proposal: Proposal, points: Array, log_weights: Array, shares: Array) -> Proposal:
    # A few draws must not take all the weight, and a part in an empty region moves to the bulk.
    weights = jax.nn.softmax(log_weights)
    weights = jnp.minimum(weights, len(weights) ** -0.5)[:, None] * (shares + 0.002)
    weights /= jnp.sum(weights, 0, keepdims=True)
    trust = 1 / (1 + _MEMORY * jnp.sum(weights * weights, 0))
    centres = jnp.einsum("in,np->ip", points, weights, precision="highest")
    away = points[:, :, None] - centres[:, None]
    spread = jnp.einsum("inp,jnp->ijp", away * weights[None], away, precision="highest")
    former = proposal.covariances
    return Proposal(centres, former + trust[None, None] * (spread - former))


def parts_of(law: Distribution) -> tuple:
    return law.parts if isinstance(law, Composite) else (law,)


def straightening(blueprint: Blueprint, sample: Sample, peak: Array) -> Callable[[Array], Array]:
    """What to add to a point so that each part's location lies among that part's failures.

    Under heavy censoring a location is far beyond the data, and swings with the spread along a
    curved ridge. The change depends on the spreads alone, so it keeps volumes.
    """
    law = blueprint.law(peak)
    if law.anchor() is None:
        return jnp.zeros_like

    def placed(point: Array) -> tuple[Array, Array]:
        anchors = [part.anchor() for part in parts_of(blueprint.law(point))]
        return jnp.stack([x[0] for x in anchors]), jnp.exp(jnp.stack([x[1] for x in anchors]))

    locations, spreads = placed(peak)
    levers = jnp.clip((log(sample.largest) - locations) / spreads - 1, -12, 0)

    def change(point: Array) -> Array:
        first, *others = levers * placed(point)[1]
        moves = jnp.stack([first, jnp.zeros_like(first), *(x - first for x in others)])
        return jnp.pad(moves, (0, max(len(point) - len(moves), 0)))[: len(point)]

    return change


def first_proposal(peaks: Proposal, change: Callable[[Array], Array]) -> Proposal:
    def straightened(point: Array) -> Array:
        return point + change(point)

    slopes = jax.vmap(jax.jacfwd(straightened), -1, -1)(peaks.centres)
    covariances = jnp.einsum(
        "iap,abp,jbp->ijp", slopes, peaks.covariances, slopes, precision="highest"
    )
    centres = jax.vmap(straightened, -1, -1)(peaks.centres)
    # Parts that start alike would stay alike.
    apart = student_points(len(centres))[0, :, 0].clip(-1.5, 1.5).astype(centres.dtype) / 2
    return Proposal(centres + jnp.sum(cholesky(covariances) * apart[None], 1), covariances)
