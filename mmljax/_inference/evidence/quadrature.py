"""Nodes for the evidence of a law with one or two free coordinates."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._fitting.general.starts import sketch_of
from ..._model.families.base import Family
from ..._model.families.distribution import Blueprint, Sketch
from ..._numerics.elementary import log
from ..._numerics.grids import over_nodes
from ..._numerics.lanes import in_turn_on_a_cpu
from ..._numerics.log_integral import IntegrandPeak, find_peak, log_sum_and_error, rule_about
from .joint import Joint

# The largest estimated error, in nats, of an answer that is given.
_TOLERANCE = 0.02
# A term that must be so many nats below the greatest is left out.
_NEGLIGIBLE = 14.0


class EvidenceNodes(NamedTuple):
    """The evidence is the sum of ``exp(log_terms)``, each a weight times the joint density."""

    points: Array  # node, coordinate
    log_terms: Array
    resolved: Array


def row_cost(law: Blueprint, joint: Joint) -> int:
    """About how many values of memory the joint density takes at one point."""
    rows = len(joint.sample.time)
    return 8 * rows if issubclass(law.kind, Family) else 64 * (rows + 64)


def _guesses(law: Blueprint, joint: Joint) -> tuple[Callable[[Array], tuple], Array, Array]:
    """The first coordinate's centre and width given the second, and the second's own."""
    sample = joint.sample
    failures = jnp.maximum(sample.failures, 1)
    error, origin = 1.5 / jnp.sqrt(failures), log(sample.largest)
    sketch = sketch_of(sample)
    usable = (sample.failures > 0) & ~sample.tied & jnp.isfinite(sketch.location)
    location = jnp.where(usable, sketch.location, origin)
    spread = jnp.where(usable, sketch.spread, 1)
    if not issubclass(law.kind, Family):
        start = law.starts(Sketch(location, spread, *sketch[2:]))[0]
        return lambda _: (start[0], error * spread), start[-1], error

    def given(log_spread: Array) -> tuple[Array, Array]:
        # The Weibull's best location, which is near enough for any family.
        spread = jnp.exp(log_spread)
        ages = jnp.where(sample.count > 0, sample.log_age / spread + log(sample.count), -jnp.inf)
        return spread * (jax.nn.logsumexp(ages) - log(failures)), error * spread

    return given, log(spread) if joint.shape is None else -log(joint.shape), error


def _rule(law: Blueprint, joint: Joint, guide: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Points and log weights about the peak of ``guide``, with a row for each slice.

    There is a rule in the second coordinate, and at each of its nodes a rule in the first.
    """
    guess, second, error = _guesses(law, joint)
    size = 1 if joint.shape is not None else law.size

    def points_at(firsts: Array, second: Array) -> Array:
        return jnp.stack([firsts, jnp.broadcast_to(second, firsts.shape)], -1)[:, :size]

    @jax.jit
    def peak_at(second: Array) -> IntegrandPeak:
        return find_peak(lambda x: jax.vmap(guide)(points_at(x, second)), *guess(second))

    def rough_marginal(second: Array) -> Array:
        peak = peak_at(second)
        return peak.height + log(peak.width)

    def slice_at(second: Array) -> tuple[Array, Array]:
        firsts, log_weights = rule_about(peak_at(second))
        return points_at(firsts, second), log_weights

    if size == 1:
        return jax.tree.map(lambda x: x[None], slice_at(second))
    seconds, outer = rule_about(
        find_peak(lambda x: in_turn_on_a_cpu(rough_marginal, x), second, error)
    )
    points, inner = in_turn_on_a_cpu(slice_at, seconds)
    return points, inner + outer[:, None]


def _terms_that_matter(law: Blueprint, joint: Joint, points: Array, log_weights: Array) -> Array:
    """Each node's log term of the evidence, or minus infinity where it must be negligible.

    The default exposure prior is dear, but its density is always below 1. So the likelihood bounds
    each term, and the prior is evaluated only where that bound is high.
    """
    cost, density = row_cost(law, joint), functools.partial(joint.log_density, law)
    likelihoods = over_nodes(functools.partial(joint.log_likelihood, law), points, cost)
    bounds = jnp.where(jnp.isfinite(log_weights), likelihoods + log_weights, -jnp.inf)
    groups = jnp.argsort(-bounds).reshape(math.isqrt(len(points)), -1)

    def matters(state: tuple[Array, Array]) -> Array:
        place, terms = state
        return (place < len(groups)) & (bounds[groups[place, 0]] > jnp.max(terms) - _NEGLIGIBLE)

    def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
        place, terms = state
        found = over_nodes(density, points[groups[place]], cost) + log_weights[groups[place]]
        return place + 1, terms.at[groups[place]].set(jnp.where(found < jnp.inf, found, -jnp.inf))

    return lax.while_loop(matters, add, (jnp.int32(0), jnp.full_like(bounds, -jnp.inf)))[1]


def quadrature_nodes(law: Blueprint, joint: Joint, default_prior: bool) -> EvidenceNodes:
    sparing = default_prior and law.anchored and law.size == 2 and joint.shape is None
    guide = functools.partial(joint.rough_log_density if sparing else joint.log_density, law)
    points, log_weights = _rule(law, joint, guide)
    points, grid = points.reshape(-1, points.shape[-1]), log_weights.shape
    if sparing:
        terms = _terms_that_matter(law, joint, points, log_weights.ravel())
    else:
        terms = over_nodes(guide, points, row_cost(law, joint)) + log_weights.ravel()
    terms = jnp.where(jnp.isfinite(terms), terms, -jnp.inf)
    slices, errors = jax.vmap(log_sum_and_error)(terms.reshape(grid))
    total, error = log_sum_and_error(slices) if len(slices) > 1 else (slices[0], 0)
    error += jnp.sum(jnp.exp(slices - total) * errors)
    rounding = jnp.minimum(4 * jnp.finfo(total.dtype).eps * jnp.abs(total), 0.3)
    return EvidenceNodes(points, terms, jnp.isfinite(total) & (error < _TOLERANCE + rounding))
