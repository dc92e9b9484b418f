"""The best mixture of each size, from many starts at once."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model.families.base import Family
from ..._numerics import dense_newton
from .codelength import Mixture, Observations

_SCORING_STEPS = 60


@dataclasses.dataclass(frozen=True)
class Plan:
    family: type[Family]
    max_components: int
    restarts: int
    criterion: str
    seed: int


class Candidate(NamedTuple):
    point: Array
    score: Array  # infinite if every start collapsed
    log_likelihood: Array
    converged: Array


def _score(plan: Plan, data: Observations, size: Array, point: Array) -> Array:
    mixture = Mixture(plan.family, point, size)
    penalty = mixture.overhead(data) if plan.criterion == "mml" else mixture.bic_penalty(data)
    return penalty - mixture.log_likelihood(data)


def _starts(plan: Plan, data: Observations, size: Array) -> Array:
    """Components at quantiles of the failures: evenly spread in the first start, else random."""
    room, dtype = plan.max_components, data.x.dtype
    rng = np.random.default_rng(plan.seed)
    levels = jnp.asarray(rng.uniform(size=(plan.restarts, room)), dtype)
    jitter = jnp.asarray(rng.uniform(-1.2, 0.8, (plan.restarts, room)), dtype).at[0].set(0)
    components = size.astype(dtype)
    even = (np.arange(room, dtype=dtype)[None] + levels.at[0].set(0.5)) / components
    # Every other start keeps one component in each stratum.
    levels = jnp.minimum(jnp.where(np.arange(plan.restarts)[:, None] % 2 == 0, even, levels), 0.999)
    share = data.failed / jnp.sum(data.failed)
    locations = data.x[jnp.searchsorted(jnp.cumsum(share), levels)]
    deviation = jnp.sqrt(jnp.sum(share * (data.x - jnp.sum(share * data.x)) ** 2))
    log_spreads = jnp.log(jnp.maximum(deviation, 0.1) / components) + jitter
    return jnp.stack([jnp.zeros_like(locations), locations, log_spreads], 1)


def _by_scoring(plan: Plan, data: Observations, size: Array, start: Array) -> tuple[Array, Array]:
    """Gradient steps scaled by the information with known memberships, much as EM takes."""

    def advance(_: int, state: tuple) -> tuple:
        point, value, step, length = state
        trial = point + length * step
        trial_value, gradient = jax.value_and_grad(lambda x: _score(plan, data, size, x))(trial)
        mixture = Mixture(plan.family, trial, size)
        members = data.n * jnp.exp(mixture.log_weights) + 1
        information = mixture.information(data)
        unit = members * jnp.exp(information.log_unit)
        aa, ab, bb = (unit * x for x in information.about(jnp.zeros_like(unit)))
        aa, bb, spread = aa + 0.5, bb + 0.5, jnp.exp(trial[2])
        shift, stretch, determinant = gradient[1] * spread, gradient[2], aa * bb - ab * ab
        moves = jnp.stack(
            [
                -gradient[0] / members,
                (ab * stretch - bb * shift) / determinant,
                (ab * shift - aa * stretch) / determinant,
            ]
        )
        moves /= jnp.maximum(1, jnp.max(jnp.abs(moves), 0, keepdims=True))
        better = (trial_value < value) & jnp.all(jnp.isfinite(moves))
        onward = (trial, trial_value, moves.at[1].multiply(spread), jnp.minimum(1.3 * length, 2))
        return jax.tree.map(
            lambda x, y: jnp.where(better, x, y), onward, (point, value, step, length / 3)
        )

    state = (
        start,
        jnp.asarray(jnp.inf, start.dtype),
        jnp.zeros_like(start),
        jnp.asarray(0.7, start.dtype),
    )
    point, value, _, _ = lax.fori_loop(0, _SCORING_STEPS, advance, state)
    return point, jnp.where(Mixture(plan.family, point, size).admissible(data), value, jnp.inf)


def best_of_size(plan: Plan, data: Observations, size: Array) -> Candidate:
    fixed = lax.stop_gradient(data)
    points, values = jax.vmap(lambda x: _by_scoring(plan, fixed, size, x))(
        _starts(plan, fixed, size)
    )
    start = points[jnp.argmin(values)]
    # The first logit and the unused components do not matter, so they are pinned.
    idle = jnp.broadcast_to(~Mixture(plan.family, start, size).used, start.shape).at[0, 0].set(True)

    def objective(flat: Array) -> Array:
        point = flat.reshape(start.shape)
        return _score(plan, data, size, point) + jnp.sum(jnp.where(idle, point - start, 0) ** 2)

    best = dense_newton.minimise(objective, start.ravel(), max_steps=60, longest_step=1.0)
    mixture = Mixture(plan.family, best.point.reshape(start.shape), size)
    score = _score(plan, data, size, mixture.point) - data.log_jacobian
    valid = jnp.isfinite(jnp.min(values)) & mixture.admissible(fixed) & jnp.isfinite(score)
    log_likelihood = mixture.log_likelihood(data) + data.log_jacobian
    return Candidate(
        mixture.point, jnp.where(valid, score, jnp.inf), log_likelihood, best.converged
    )
