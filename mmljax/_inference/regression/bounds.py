"""Standard errors and bounds from a regression's likelihood, for a block of datasets.

Fixing any quantity that is asked about confines the parameters to a plane. A bound is where the
best point of that plane is just too unlikely. The manual gives the formulas where it describes
regression.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from ..._fitting.regression.search import RegressionPlan
from ..._numerics.masking import benign_unless, nan_unless
from ..._numerics.shapes import Each
from ..._numerics.small_matrices import dot, stacked, times
from ..._observations.cases import Cases
from ..._observations.status import Status, unless_failed
from .modified_root import Correction
from .peak import Basis, peak_of
from .quantities import RegressionQuantity
from .scores import Scorer


@dataclasses.dataclass(frozen=True)
class RegressionRequest:
    model: RegressionPlan
    method: str
    of_mean: bool  # every question is then of the life at w = 0, which stands for the mean


def bounds_block(request: RegressionRequest, cases: Cases, each: tuple, shared: tuple) -> tuple:
    """For each question, its standard error and the bounds with ``tail`` probability outside.

    Only the first ``asked`` questions are answered, if that is given.
    """
    (used, x, arguments), (tail, kinds, asked) = each, shared
    peak, basis, (status, column) = peak_of(request.model, cases, used)
    peak = peak.about_the_mean() if request.of_mean else peak
    x, arguments = benign_unless(peak.active, (x, arguments))
    design, lowest = peak.design, peak.misfit(peak.point)
    covariance, log_determinant = peak.covariance(lowest.hessian)
    z = -ndtri(tail)
    matching = request.method == "matching"
    correction = Correction.of(peak, log_determinant) if matching else None
    # The chance of no failure is the likelihood ratio itself, and half of it counts as the tail.
    wide_z = jnp.where(tail < 0.5, jnp.sqrt(-2 * jnp.log(2 * jnp.minimum(tail, 0.5))), z)
    widened = matching & (basis == Basis.NO_FAILURES.value)

    scorer = Scorer(peak, lowest.value, covariance, correction)

    def both_bounds(question: RegressionQuantity, estimate: Each, error: Each) -> Array:
        sides = np.array([-1, 1], error.dtype)
        endless = lax.map(
            lambda x: question.recedes(design, x * jnp.sign(z), peak.ridge > 0), sides
        )
        targets = sides[:, None] * jnp.where(widened[None] & endless[::-1], wide_z, z)
        return lax.map(lambda x: scorer.bound(question, estimate, error, *x), (targets, endless))

    def answer(place: Array, found: Array) -> Array:
        kind, row, argument = (
            lax.dynamic_index_in_dim(y, place, 0, False)
            for y in (kinds, x.transpose(1, 2, 0), arguments.T)
        )
        question = RegressionQuantity.of(design, kind.astype(np.int32), row, argument)
        estimate, back = jax.vjp(question.value, peak.point)
        slope = back(jnp.ones_like(estimate))[0]
        variance = dot(slope, times(covariance, slope))
        known = ~jnp.any(design.free & (slope != 0), 0)
        error = jnp.sqrt(jnp.where(variance <= 0, 1, variance))
        vague = variance * peak.ridge > 1e-4 * dot(slope, slope)
        vague |= covariance[-1, -1] * peak.barrier > 0.01 * peak.point[-1] ** 2
        vague |= peak.has_infinite_mean(peak.point)
        if request.method == "wald":
            half = z * jnp.where(vague, jnp.inf, error)
            ends = jnp.stack([estimate - half, estimate + half])
        else:
            ends = both_bounds(question, estimate, error)
        unbounded = (basis == Basis.NOTHING.value) & ~known
        ends = jnp.where(unbounded[None], jnp.stack([-z, z])[:, None] * jnp.inf, ends)
        ends = question.origin[None] + question.unit[None] * jnp.where(
            known[None], estimate[None], ends
        )
        error = jnp.where(vague | unbounded, jnp.inf, jnp.where(known, 0, error * question.unit))
        return lax.dynamic_update_index_in_dim(found, stacked([ends, error], ends), place, 0)

    found = jnp.zeros((len(kinds), 3, len(status)), arguments.dtype)
    count = len(kinds) if asked is None else asked.astype(np.int32)
    found = jnp.moveaxis(lax.fori_loop(0, count, answer, found), -1, 0)
    status = unless_failed(status, (jnp.any(jnp.isnan(found), (1, 2)), Status.NOT_CONVERGED))
    return nan_unless(status == 0, found), basis, status, column
