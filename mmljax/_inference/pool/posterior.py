"""Each group's posterior as weighted nodes, from which any question about it can be answered."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model.families.base import Family
from ..._observations.data import Data
from .blocks import over_groups
from .group_integral import integrate
from .likelihood import Groups
from .model import Normal
from .population_integral import shifts
from .solve import AT_ONCE, Populations

# High enough that only a group or two are in the cache at once, with all their nodes.
_ROW_COST = 1024
# A new group's nodes in each direction, and their distance in standard deviations.
_CELLS, _STEP = 24, 0.4


class GroupPosteriors(NamedTuple):
    """Weighted nodes, with a row for each group whose ``weights`` sum to 1.

    The last axis runs through the population's nodes fastest. Given one of those, the groups are
    independent.
    """

    location: Array  # measured from the log of ``unit``
    log_spread: Array
    weights: Array
    unit: Array


# function(static, posterior, data, each, shared), for a block of groups.
PosteriorFunction = Callable[[Any, GroupPosteriors, Data, Any, Any], Any]


def map_posteriors(
    function: PosteriorFunction,
    static: Hashable,
    family: type[Family],
    batches: Sequence[Data],
    populations: Populations,
    each: Any = None,
    shared: Any = None,
) -> Any:
    """A module-level ``function`` of the posteriors of one dataset's groups, a few at a time.

    ``each`` and the results have a first axis for the groups of all the ``batches`` in turn. A
    group has some 10,000 nodes or more, so they are made when wanted and never all held at once.
    """
    statics = (function, static, family)
    return over_groups(_posterior_block, statics, batches, each, (populations, shared), _ROW_COST)


def _posterior_block(statics: tuple, data: Data, each: Any, given: tuple[Populations, Any]) -> Any:
    function, static, family = statics

    @jax.checkpoint
    def answer(data: Data, each: Any, populations: Populations, shared: Any) -> Any:
        posterior = _posterior(Groups.of(data, populations.unit, family), populations)
        return function(static, posterior, data, each, shared)

    return answer(data, each, *given)


def _posterior(groups: Groups, populations: Populations) -> GroupPosteriors:
    nodes, weights, unit = populations

    @jax.checkpoint
    def some(part: tuple[Normal, tuple, Array]) -> list[Array]:
        found = integrate(groups, *part[:2])
        shares = found.normalised()[0] * part[2][None, None, None]
        return jnp.broadcast_arrays(found.location, found.log_spread, shares)

    parts = (nodes, tuple(shifts(lax.stop_gradient(weights))), weights)
    columns = lax.map(some, jax.tree.map(lambda x: x.reshape(-1, AT_ONCE), parts))
    rows = (x.transpose(3, 1, 2, 0, 4).reshape(x.shape[3], -1) for x in columns)
    return GroupPosteriors._make((*rows, unit))


def new_group_posterior(populations: Populations) -> GroupPosteriors:
    """The posterior of one group that has no data."""
    nodes, weights, unit = populations
    corners = np.arange(-_CELLS // 2, _CELLS // 2, dtype=weights.dtype)
    first, second = _STEP * (corners[None, :, None] + shifts(lax.stop_gradient(weights))[:, None])
    first, second = first[:, None], second[None]
    shares = jnp.exp(-(first**2 + second**2) / 2)
    nodes, weights = jax.tree.map(lambda x: x[None, None], (nodes, weights))
    columns = jnp.broadcast_arrays(
        nodes.location + nodes.location_width * first,
        nodes.log_spread + nodes.log_spread_width * second,
        weights * shares / shares.sum((0, 1), keepdims=True),
    )
    return GroupPosteriors._make((*(x.reshape(1, -1) for x in columns), unit))
