"""Nodes for the evidence of a law with three or more coordinates, by importance sampling.

The proposals and their fixed sequence of points are those of the posterior draws for bounds.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._fitting.general.search import descend, penalised_misfit, sketch_of
from ..._model.families.distribution import Blueprint
from ..._model.general.codelength import misfit
from ..._model.user_prior import FunctionPrior
from ..._numerics.grids import over_nodes
from ..._numerics.small_matrices import identity, swept
from ..._numerics.vector_newton import expansion_of
from ..intervals import proposals
from .joint import Joint
from .quadrature import EvidenceNodes, row_cost

# With fewer effective draws than this, the standard error would pass 0.07 nats.
_FEWEST_DRAWS = 200


def _peaks(law: Blueprint, joint: Joint) -> proposals.Proposal:
    """Normal laws about the posterior's peaks, the highest first."""

    def objective(point: Array) -> Array:
        if isinstance(joint.prior, FunctionPrior):
            return misfit(law, joint.sample, point) - joint.prior.at(point)
        return penalised_misfit(law, joint.sample, point)

    def peak(start: Array) -> tuple[Array, Array, Array]:
        best = descend(objective, start, jnp.bool_(True), jnp.asarray(1e-3, start.dtype))
        found = law.law(best.point).in_order()
        point = jnp.stack(list(found.coordinates()))
        hessian = expansion_of(objective, point).hessian + found.prior_precision()
        return point, swept(hessian + identity(point) / 400).inverse, best.value

    points, covariances, values = lax.map(peak, law.starts(sketch_of(joint.sample)))
    values = jnp.where(jnp.isfinite(values), values, jnp.inf)
    order = jnp.argsort(values)[np.arange(proposals.PARTS) % len(values)]
    order = jnp.where(values[order] < jnp.min(values) + 6, order, order[0])
    return proposals.Proposal(points[order].T, jnp.moveaxis(covariances[order], 0, -1))


def importance_nodes(law: Blueprint, joint: Joint) -> EvidenceNodes:
    """Draws from the posterior, with the terms whose sum is the evidence.

    A law with exchangeable parts has a copy for each order of them. Only the standard order counts.
    """
    peaks, size = _peaks(law, joint), law.size
    change = proposals.straightening(law, joint.sample, peaks.centres[:, 0])

    def height(straight: Array) -> tuple[Array, Array]:
        point = straight - change(straight)
        value = joint.log_density(law, point)
        moved = jnp.abs(jnp.stack(list(law.law(point).in_order().coordinates())) - point)
        return point, jnp.where(jnp.all(moved < 1e-3), value, -jnp.inf)

    def draw(proposal: proposals.Proposal, standard: Array) -> tuple[proposals.Proposal, tuple]:
        factors = proposals.cholesky(proposal.covariances)
        steps = jnp.einsum("ijp,jnp->inp", factors, standard, precision="highest")
        straight = (proposal.centres[:, None] + steps).reshape(size, -1)
        parts = proposals.log_densities(proposal, straight)
        points, heights = over_nodes(height, straight.T, row_cost(law, joint))
        log_weights = heights - jax.nn.logsumexp(parts, 1)
        better = proposals.refitted(proposal, straight, log_weights, jax.nn.softmax(parts, 1))
        return better, (proposal, straight.T, points, heights)

    standard = jnp.asarray(proposals.student_points(size), peaks.centres.dtype)
    rounds = lax.scan(draw, proposals.first_proposal(peaks, change), standard)[1]
    each, straight, points, heights = jax.tree.map(lambda x: x[1:], rounds)
    straight = straight.reshape(-1, size).T
    # Each draw is weighed against every part of every round, each of which gave so many draws.
    proposed = lax.map(lambda x: jax.nn.logsumexp(proposals.log_densities(x, straight), 1), each)
    log_rate = jax.nn.logsumexp(proposed, 0) + math.log(standard.shape[2]) + _log_constant(size)
    log_terms = heights.ravel() - log_rate
    effective = 1 / jnp.sum(jax.nn.softmax(log_terms) ** 2)
    return EvidenceNodes(points.reshape(-1, size), log_terms, effective > _FEWEST_DRAWS)


def _log_constant(size: int) -> float:
    """What the proposals' log densities leave out of a Student law's."""
    freedom = proposals.FREEDOM
    gammas = math.lgamma((freedom + size) / 2) - math.lgamma(freedom / 2)
    return gammas - size / 2 * math.log(freedom * math.pi)
