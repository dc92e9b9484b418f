"""From the rows of related groups to the population's posterior, and each group's estimate."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..._model.families.base import Family
from ..._observations.data import Data
from ..._observations.status import Status
from ..._runtime.precision import is_traced, library_of
from . import blocks
from .blocks import over_groups
from .control import for_each, held, in_own_precision, normalised
from .model import NAMING_COST, USUAL_LOG_SPREAD, Normal, Overview, log_centre_prior
from .population_integral import Frame, effective_share, first_frame, populations, settle

# The populations that go through a program side by side.
AT_ONCE = 64
# Among very many groups, the search begins with a sample of about this many.
_SAMPLED_GROUPS = 1000
# Below this share of effective nodes, the population's posterior has not been found.
_LEAST_SHARE = 0.05
# A group with tied failures has collapsed if its log spread is this far below the centre.
_COLLAPSE = 2.0


class Populations(NamedTuple):
    """The posterior of the population: ``nodes`` with ``weights`` that sum to 1."""

    nodes: Normal
    weights: Array
    unit: Array  # the time from whose log the locations are measured


class Pooling(NamedTuple):
    populations: Populations
    location: Array  # each group's posterior mean, from the log of the unit
    spread: Array
    collapsed: Array
    codelength: Array
    one_law_codelength: Array
    status: Array


class _Dataset(NamedTuple):
    batches: Sequence[Data]
    overview: Overview
    family: type[Family]
    sound: Array

    def held(self) -> "_Dataset":
        return self._replace(batches=held(self.batches), overview=held(self.overview))

    def failures(self) -> tuple[Array, Array]:
        return over_groups(blocks.failures_block, None, held(self.batches), cost=1)

    def at(self, block: Callable, nodes: Normal) -> Any:
        """What ``block`` finds, with a row for each group and a column for each node."""

        def some(nodes: Normal) -> Any:
            return over_groups(block, self.family, self.batches, None, (nodes, self.overview.unit))

        found = for_each(some, jax.tree.map(lambda x: x.reshape(-1, AT_ONCE), nodes))
        return jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(x.shape[1], -1), found)

    def log_density(self, nodes: Normal, log_evidence: Array) -> tuple[Array, Array]:
        """The log posterior, without the widths' prior: what varies by node, and a constant."""
        # Together they would lose the last digits in single precision.
        best = held(log_evidence.max(1))
        log_prior = in_own_precision(log_centre_prior, nodes, self.overview, family=self.family)
        return (log_evidence - best[:, None]).sum(0) + log_prior, best.sum()


def _node_count(groups: int) -> int:
    """How many nodes the population's posterior takes.

    The more groups there are, the less of each one's uncertainty is the population's.
    """
    return 512 if groups <= 32 else 256 if groups <= 1024 else 128


def overview_of(batches: Sequence[Data]) -> tuple[Overview, Array]:
    """The ``Overview`` of the rows of all groups together, and their status."""
    xp = library_of(batches[0].time)
    whole = jax.tree.map(lambda *x: xp.concatenate([y.reshape(1, -1) for y in x], 1), *batches)
    return jax.tree.map(lambda x: x[0], over_groups(blocks.overview_block, None, [whole], cost=1))


def solve(
    batches: Sequence[Data], overview: Overview, family: type[Family], sound: Array
) -> Pooling:
    """Pool the groups, which are the rows of all the ``batches`` in turn.

    Unless the dataset is ``sound``, its rows are harmless stand-ins and nothing is searched for.
    """
    dataset, xp = _Dataset(batches, overview, family, sound), library_of(overview.unit)
    failures, tied = dataset.failures()
    alike, one_law_codelength, one_law_found = _one_law(dataset, failures)
    frame = _search(dataset.held(), alike, failures)
    nodes, log_volume = populations(frame, _node_count(len(failures)))
    log_evidence, *means = dataset.at(blocks.summary_block, nodes)
    varying, constant = dataset.log_density(nodes, log_evidence)
    weights, log_total = normalised(log_volume + varying)
    location, spread, log_spread = (x @ weights for x in means)
    collapsed = tied & (log_spread < nodes.log_spread @ weights - _COLLAPSE)
    found = one_law_found & (effective_share(weights) > _LEAST_SHARE)
    found &= xp.isfinite(xp.sum(location + spread))
    status = xp.where(found, Status.OK.value, Status.NOT_CONVERGED.value)
    return Pooling(
        Populations(nodes, weights, overview.unit),
        location,
        spread,
        collapsed,
        NAMING_COST - log_total - constant,
        one_law_codelength,
        xp.where(collapsed.any(), Status.COLLAPSED.value, status).astype(np.int32),
    )


def _search(dataset: _Dataset, alike: Frame, failures: Array) -> Frame:
    """The frame of the population's posterior, starting from that of one law for all."""

    def log_density(nodes: Normal) -> Array:
        return dataset.log_density(nodes, dataset.at(blocks.summary_block, nodes).log_evidence)[0]

    start = first_frame(alike.centre[3], alike.centre[2], alike.lean, failures)
    # Under a trace a second search would be compiled apart, which takes longer than it saves.
    if (stride := len(failures) // _SAMPLED_GROUPS) >= 4 and not is_traced(failures):
        some = dataset._replace(batches=jax.tree.map(lambda x: x[::stride], dataset.batches))
        if (their_failures := some.failures()[0]).sum() > _SAMPLED_GROUPS / 4:
            near = _search(some, alike, their_failures)
            start = near._replace(factor=near.factor / math.sqrt(stride), failures=failures)
    return settle(log_density, start, AT_ONCE, dataset.sound)


def _one_law(dataset: _Dataset, failures: Array) -> tuple[Frame, Array, Array]:
    """If all groups are alike: the posterior's frame, the codelength, and whether it was found.

    The same quadrature serves, with widths that have no effect and so keep their prior.
    """
    still, xp = dataset.held(), library_of(failures)

    def log_density(dataset: _Dataset, nodes: Normal) -> tuple[Array, Array]:
        alike = nodes._replace(location_width=xp.zeros_like(nodes.location))
        return dataset.log_density(alike, dataset.at(blocks.one_law_block, nodes))

    # The search starts from a Weibull that would give so many failures.
    log_spread = xp.full_like(still.overview.unit, USUAL_LOG_SPREAD)
    lean = xp.log(still.overview.units / still.overview.failures) * xp.exp(log_spread)
    start = first_frame(still.overview.log_age + lean, log_spread, lean, failures)
    frame = settle(
        lambda nodes: log_density(still, nodes)[0],
        # With next to no failures to count, the frame does not bend with the widths.
        start._replace(failures=xp.full_like(failures[:1], 1e-6)),
        AT_ONCE,
        dataset.sound,
    )
    nodes, log_volume = populations(frame, 256)
    varying, constant = log_density(dataset, nodes)
    weights, log_total = normalised(log_volume + varying)
    return frame, -log_total - constant, effective_share(weights) > _LEAST_SHARE
