"""Growing the tree with the shortest codelength that a greedy search can find."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._model.families.base import Family
from ..._model.families.weibull import Exponential
from ..._model.likelihood import Point, log_reaching_entry, row_log_likelihoods
from ..._numerics.elementary import slope_of
from ..._observations.data import Data
from ..._runtime.padding import padded_length
from ..._runtime.precision import evaluate
from ..fit.entry import fit
from ..fit.result import FitResult
from .candidates import Ordering, estimated_gains, level_order, score_terms
from .nodes import Node, Split

# One bit says whether a node is a leaf.
_NODE_COST = math.log(2)
_CANDIDATES = 8
# A split that loses less than this is grown a level further, in case its children's pay for it.
_HOPEFUL_LOSS = 6.0
_MOST_LEAVES_REORDERED = 5
_DEEPEST = 200


class Part(NamedTuple):
    """Some rows, and the one distribution that fits them."""

    rows: np.ndarray
    codelength: float
    location: float
    spread: float


class Trial(NamedTuple):
    """A split, the nats that name it, and the fit of each side."""

    split: Split
    cost: float
    parts: tuple[Part, Part]

    @property
    def length(self) -> float:
        return self.cost + sum(part.codelength + _NODE_COST for part in self.parts)


@dataclasses.dataclass
class Grower:
    """Grows a tree over one dataset, whose covariates are the columns of ``values``."""

    data: Data  # on the host, with a count
    values: np.ndarray
    levels: list[int]  # for each column; 0 if it is numeric
    family: type[Family]
    prior: Any

    def fit(self, rows: np.ndarray, count: np.ndarray | None = None) -> FitResult:
        """The fit of these rows. A ``count`` with a first axis of datasets makes it a batch."""
        own = self._only(rows)
        own = own if count is None else own._replace(count=count)
        return fit(**own.options(), family=self.family, prior=self.prior)

    def _only(self, rows: np.ndarray) -> Data:
        return jax.tree.map(lambda column: column[rows], self.data)

    def grow(self, part: Part, depth: int = 0, hopeful: bool = True) -> Node:
        leaf = Node(float(part.codelength) + _NODE_COST)
        trials = self._trials(part) if depth < _DEEPEST else []
        if not trials:
            return leaf
        loss = trials[0].length - leaf.length
        if loss >= (_HOPEFUL_LOSS if hopeful else 0):
            return leaf
        best = self._branch(trials[0], depth, loss < 0)
        # If both sides split on one covariate, it may be shorter to ask about that one first.
        below = {child.split.column if child.split else None for child in best.children}
        if len(below) == 1 and best.leaves <= _MOST_LEAVES_REORDERED:
            for trial in [x for x in trials[1:] if x.split.column in below][:1]:
                best = min(best, self._branch(trial, depth, False), key=lambda x: x.length)
        return best if best.length < leaf.length else leaf

    def _branch(self, trial: Trial, depth: int, hopeful: bool) -> Node:
        children = tuple(self.grow(part, depth + 1, hopeful) for part in trial.parts)
        return Node(trial.cost + sum(x.length for x in children), trial.split, children)

    def _trials(self, part: Part) -> list[Trial]:
        """The best splits of ``part`` that were found, from the shortest codelength up."""
        rows = part.rows
        count, values = self.data.count[rows], self.values[rows]
        _, *scores, weight = (x[0] for x in self._row_terms(rows, [part]))
        terms = score_terms(np.array(scores), count, count * weight)
        varying = np.flatnonzero(values.min(0) < values.max(0)).tolist()
        ranked = []
        for ordering in self._orderings(rows, varying, terms):
            gains = estimated_gains(ordering, terms) - ordering.cost
            # Each third of the range offers its best, though the best of all comes first.
            places = [
                x[gains[x].argmax()] for x in np.array_split(np.arange(len(gains)), 3) if len(x)
            ]
            ranked += [(gains[i] < gains.max(), -gains[i], ordering, i) for i in places]
        chosen = [x[2:] for x in sorted(ranked, key=lambda x: x[:2])[:_CANDIDATES]]
        if not chosen:
            return []
        cost = _NODE_COST + math.log(len(varying))
        trials = self._fitted(rows, chosen, cost)
        if min(x.length for x in trials) < part.codelength + _HOPEFUL_LOSS:
            moved = self._moved(rows, chosen, trials)
            trials += self._fitted(rows, moved, cost) if moved else []
        return sorted((x for x in trials if x.length < np.inf), key=lambda x: x.length)

    def _orderings(self, rows: np.ndarray, columns: list[int], terms: np.ndarray) -> list[Ordering]:
        found, failed = [], self._only(rows).failed
        for column in columns:
            values, categorical = self.values[rows, column], self.levels[column] > 0
            if categorical:
                orders = [level_order(values, score, terms[-1]) for score in terms[:2]]
            else:
                orders = [np.argsort(values)]
            found += [Ordering.of(column, values, x, failed, categorical) for x in orders]
        return [ordering for ordering in found if len(ordering.cuts)]

    def _moved(
        self, rows: np.ndarray, chosen: list[tuple[Ordering, int]], trials: list[Trial]
    ) -> list[tuple[Ordering, int]]:
        """The cuts that suit each trial's two distributions best, where they are new."""
        usable = [
            (x, trial) for x, trial in zip(chosen, trials, strict=True) if trial.length < np.inf
        ]
        each = self._row_terms(rows, [part for _, trial in usable for part in trial.parts])[0]
        each = self.data.count[rows] * np.maximum(each, -1e6)
        moved = [
            (ordering, int(ordering.totals(left - right).argmax()), place)
            for ((ordering, place), _), left, right in zip(
                usable, each[::2], each[1::2], strict=True
            )
        ]
        return [(ordering, new) for ordering, new, old in moved if new != old]

    def _padded(self, rows: np.ndarray) -> np.ndarray:
        """``rows`` with the last repeated, up to one of the few lengths that programs have."""
        # A program is dearer than any padding, so long lengths are few, and suit the root.
        length = functools.partial(padded_length, cost=0)
        for_root = min((2048, 4096), key=lambda x: length(len(self.data.time), least=x))
        size = length(len(rows), least=128 if len(rows) <= 512 else for_root)
        return np.pad(rows, (0, size - len(rows)), "edge")

    def _row_terms(self, rows: np.ndarray, parts: list[Part]) -> list[np.ndarray]:
        padded, laws = self._padded(rows), np.array([part[2:] for part in parts])
        laws = np.resize(laws, (1 if len(parts) == 1 else 2 * _CANDIDATES, 2))
        units = self._only(padded)._replace(count=None).with_batch((1,), None)
        found = evaluate(_row_terms, units, laws, family=self.family)
        return [x[: len(parts), : len(rows)] for x in found]

    def _fitted(
        self, rows: np.ndarray, chosen: list[tuple[Ordering, int]], cost: float
    ) -> list[Trial]:
        """A trial of each ``chosen`` cut.

        Both sides of all the splits are fitted as one batch, in which counts of 0 hide the other
        side.
        """
        splits = [ordering.split(place, self.levels[ordering.column]) for ordering, place in chosen]
        left = [split.goes_left(self.values[rows, split.column]) for split in splits]
        sides, padded = np.array([side for x in left for side in (x, ~x)]), self._padded(rows)
        count = np.zeros((2 * _CANDIDATES, len(padded)))
        count[: len(sides), : len(rows)] = sides * self.data.count[rows]
        found = self.fit(padded, count)
        fields = (
            np.where(found.ok, found.codelength, np.inf),
            found.params.location,
            found.params.spread,
        )
        parts = [Part(rows[side], *x) for side, *x in zip(sides, *fields, strict=False)]
        return [
            Trial(split, cost + ordering.cost, (a, b))
            for split, (ordering, _), a, b in zip(
                splits, chosen, parts[::2], parts[1::2], strict=True
            )
        ]


def _row_terms(units: Data, laws: jax.Array, *, family: type[Family]) -> tuple:
    """Under each law, each row's log likelihood, two scores, and share of the information."""
    sample, location, spread = units.screen(), laws[None, :, 0], laws[None, :, 1]
    zero = jnp.zeros((len(sample.time), len(laws)), laws.dtype)
    sample = jax.tree.map(lambda x: jnp.broadcast_to(x, zero.shape) if x.ndim == 2 else x, sample)

    def standardise(time: jax.Array) -> jax.Array:
        return jnp.minimum((jnp.log(time) - location) / spread, 100)

    def log_likelihoods(shift: jax.Array, stretch: jax.Array) -> jax.Array:
        point = Point(
            location, jnp.log(spread) - stretch, lambda t: standardise(t) * jnp.exp(stretch) + shift
        )
        return row_log_likelihoods(family, point, sample)

    value, location_score = slope_of(lambda x: log_likelihoods(x, zero), zero)
    spread_score = slope_of(lambda x: log_likelihoods(zero, x), zero)[1]
    # The failure seen and the failures expected while the unit was seen alive.
    alive = family.standard_log_survival(standardise(sample.time))
    if sample.entry is not None:
        alive -= log_reaching_entry(family, standardise, sample)
    weight = sample.failed - jnp.where(sample.seen_alive, alive, 0)
    spread_score *= float(family is not Exponential)
    return value.T, location_score.T, spread_score.T, weight.T
