"""Directions along which a regression's likelihood never falls; see the manual on covariates.

Along such a direction ``w`` does not rise at any age that a unit was seen to reach, and does not
fall at any age by which one had failed. They form a cone. A vector's projection on that cone is
found in finitely many steps, by Lawson and Hanson's active set method.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model.regression.design import Design
from ..._numerics.elementary import log_ratio
from ..._numerics.loops import while_loop
from ..._numerics.shapes import Each, Matrix, Vector
from ..._numerics.small_matrices import (
    diagonal,
    dot,
    outer,
    places,
    restricted,
    swept,
    times,
    weighted_products,
)


class Recession(NamedTuple):
    spread: Each  # whether a direction exists along which the spread falls to 0
    effects: Vector  # a direction that holds the spread, or zeros if there is none


class _ActiveSet(NamedTuple):
    normals: Matrix  # each is a constraint whose product with a direction may not be negative
    held: Vector  # the places in ``normals`` that are in use
    weights: Vector  # their multipliers
    found: Vector
    searching: Each


def recession(design: Design, active: Each) -> Recession:
    """The ways in which the likelihood of each ``active`` dataset lacks a single maximum."""
    # Exact failures hold w still, so usually they leave no direction to look for.
    exact = restricted(weighted_products(design.features, design.sample.exact), design.free)
    least = np.finfo(exact.dtype).eps ** 0.5 * jnp.max(diagonal(exact), 0)
    active &= ~jnp.all((swept(exact).pivots > least[None]) | ~design.free, 0)
    place = places(design.free)
    is_last = place == len(place) - 1
    # No direction is at right angles to this vector but by a freak, so it or its negative finds
    # any that holds the spread.
    skew = jnp.cos(1 + place.astype(exact.dtype))
    targets = jnp.stack([is_last.astype(exact.dtype), skew, -skew])
    frees = jnp.stack([design.free, design.free & ~is_last, design.free & ~is_last])
    sharper, one, other = lax.map(
        lambda x: nearest_direction(design, x[0], x[1], active), (targets, frees)
    )
    return Recession(sharper[-1] > 0, jnp.where(jnp.any(one != 0, 0)[None], one, other))


def _worst_constraint(design: Design, direction: Vector) -> tuple[Each, Vector]:
    """The largest move of any row's ``w`` in a way that lowers its likelihood, and its normal."""
    sample, w = design.sample, design.standardised(direction)
    width = log_ratio(sample.last_seen, sample.time) / design.scale[-1:]
    rises = jnp.where(sample.seen_alive, w, 0)
    falls = jnp.where(sample.failed > 0, -w - width * direction[-1:], 0) / (1 + width)
    row = jnp.argmax(jnp.maximum(rises, falls), 0).astype(np.int32)[None]
    rise, fall, width = (jnp.take_along_axis(x, row, 0) for x in (rises, falls, width))
    features = jnp.take_along_axis(design.features, row[None], 1)[:, 0]
    at_end = features + jnp.where(places(features) == len(features) - 1, width, 0)
    return jnp.maximum(rise, fall)[0], jnp.where(rise > fall, -features, at_end / (1 + width))


def nearest_direction(design: Design, target: Vector, free: Vector, active: Each) -> Vector:
    """The unit direction of recession nearest ``target`` that moves only the ``free`` coordinates.

    It is zeros if none has a positive product with ``target``.
    """
    target, tolerance = jnp.where(free, target, 0), np.finfo(target.dtype).eps ** 0.5
    target /= jnp.maximum(jnp.sqrt(dot(target, target)), tolerance)[None]

    def advance(state: tuple[Array, _ActiveSet]) -> tuple[Array, _ActiveSet]:
        steps, (normals, held, weights, found, searching) = state
        inverse = swept(restricted(jnp.sum(outer(normals, normals), 2), held)).inverse
        direction, wanted = target, jnp.zeros_like(target)
        # The repeats win back the digits that the normal equations lose.
        for _ in range(3):
            change = -times(inverse, jnp.where(held, jnp.sum(normals * direction[None], 1), 0))
            direction, wanted = direction + times(normals, change), wanted + change
        # A multiplier may not pass 0. The first to reach it lets go of its constraint.
        blocked = held & (wanted < 0)
        reach = jnp.where(blocked, weights / jnp.where(blocked, weights - wanted, 1), 1)
        share = jnp.min(reach, 0)[None]
        weights = jnp.maximum(weights + share * (wanted - weights), 0)
        length = jnp.sqrt(dot(direction, direction))
        direction /= jnp.maximum(length, tolerance)[None]
        breach, normal = _worst_constraint(design, direction)
        settled = searching & ~jnp.any(blocked, 0)
        room = (length > tolerance) & (jnp.sum(held, 0) < jnp.sum(free, 0))
        adding = settled & room & (breach > tolerance)
        slot = adding[None] & (places(held) == jnp.argmin(held, 0).astype(np.int32)[None])
        return steps + 1, _ActiveSet(
            jnp.where(slot[:, None], jnp.where(free, normal, 0)[None], normals),
            held & ~(blocked & (reach <= share)) | slot,
            jnp.where(slot, 0, weights),
            jnp.where((settled & room & (breach <= tolerance))[None], direction, found),
            searching & (~settled | adding),
        )

    def running(state: tuple[Array, _ActiveSet]) -> Array:
        return (state[0] < 20 * len(target)) & jnp.any(state[1].searching)

    zero = jnp.zeros_like(target)
    start = _ActiveSet(outer(zero, zero), zero != 0, zero, zero, active)
    return while_loop(running, advance, (jnp.int32(0), start))[1].found
