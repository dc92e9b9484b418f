"""``fit_tree``: a survival tree, whose size the codelength decides."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._model.families.base import Family
from ..._model.families.by_name import as_family
from ..._numerics.shapes import Numeric, Observed
from ..._observations.arguments import checked
from ..._observations.cases import Cases, raise_for_column
from ..._observations.covariates import Coding
from ..._observations.data import Data
from ..._observations.status import DataError, Status
from ..._runtime.precision import is_readable, is_traced, library_of
from .. import tables
from ..fit.entry import fit
from ..fit.result import FitResult
from .growth import Grower, Part
from .nodes import Node


class Tree(eqx.Module):
    """The result of ``fit_tree``: a survival tree, which prints as rules.

    Attributes:
        leaves: each leaf's ``FitResult``, from left to right.
    """

    leaves: tuple[FitResult, ...]
    _root: Node = eqx.field(static=True)
    _coding: Coding = eqx.field(static=True)

    @property
    def n_leaves(self) -> int:
        """The number of leaves."""
        return len(self.leaves)

    @property
    def codelength(self) -> float:
        """The nats that state the structure, the splits, the leaves' parameters and the data."""
        return self._root.length

    @property
    def log_likelihood(self) -> float:
        """The log likelihood of all the rows, each under its own leaf's distribution."""
        return sum(leaf.log_likelihood for leaf in self.leaves)

    def leaf_of(self, x: Any) -> Numeric:
        """The place in ``leaves`` that each row of ``x`` reaches.

        Under a JAX transformation, a row with a missing value gets -1.
        """
        values = self._coding.values(x)
        values = checked(values, "x", np.isfinite, "finite, with no value missing")
        values = np.asarray(values, float) if is_readable(values) else values
        xp = library_of(values)
        return xp.where(xp.isfinite(values).all(-1), self._root.leaf_of(values), -1)[()]

    def at(self, x: Any) -> Family:
        """The distribution of life at each row of ``x``."""
        places, laws = self.leaf_of(x), [leaf.params for leaf in self.leaves]
        xp = jnp if is_traced((places, laws)) else np
        return jax.tree.map(lambda *each: xp.array([*each, np.nan])[places], *laws)

    def to_dict(self) -> dict[str, Any]:
        """The totals as plain Python values, with a dict for each leaf under ``"leaves"``."""
        leaves = [
            {
                "rule": " and ".join(conditions) or "all",
                "units": leaf._data.count.sum(),
                "failures": leaf._data.failed.sum(),
                "params": leaf.params.to_dict(),
                "codelength": leaf.codelength,
                "log_likelihood": leaf.log_likelihood,
            }
            for leaf, conditions in zip(self.leaves, self._paths(self._root), strict=True)
        ]
        totals = {
            "family": self.leaves[0].params.name,
            "codelength": self.codelength,
            "log_likelihood": self.log_likelihood,
        }
        return tables.plain_values(totals) | {"leaves": [tables.plain_values(x) for x in leaves]}

    def to_frame(self) -> Any:
        """A pandas DataFrame with one row for each leaf, indexed as ``leaf_of`` numbers them."""
        return tables.data_frame([tables.flattened(leaf) for leaf in self.to_dict()["leaves"]])

    def _paths(self, node: Node) -> list[tuple[str, ...]]:
        """For each leaf under ``node``, from the left, the conditions that lead to it."""
        if node.split is None:
            return [()]
        conditions = node.split.conditions(self._coding.terms[node.split.column])
        sides = zip(node.children, conditions, strict=True)
        return [(condition, *rest) for child, condition in sides for rest in self._paths(child)]

    def __repr__(self) -> str:
        if tables.is_abstract(self, self.leaves[0].status):
            return f"Tree({self.leaves[0].params.name}, traced)"
        size = f"{self.n_leaves} {'leaf' if self.n_leaves == 1 else 'leaves'}"
        title = (
            f"{self.leaves[0].params.name} tree with {size}, codelength {self.codelength:.6g} nats"
        )
        return "\n".join([title, *self._rules(self._root, "all", 0, iter(self.leaves))])

    def _rules(
        self, node: Node, rule: str, depth: int, leaves: Iterator[FitResult]
    ) -> Iterator[str]:
        if node.split is None:
            leaf = next(leaves)
            yield f"{'  ' * depth}{rule}: {leaf.params}, {units_of(leaf)}"
            return
        if depth:
            yield f"{'  ' * depth}{rule}"
        conditions = node.split.conditions(self._coding.terms[node.split.column])
        for child, condition in zip(node.children, conditions, strict=True):
            yield from self._rules(child, condition, depth + 1, leaves)


def units_of(leaf: FitResult) -> str:
    return f"{leaf._data.failed.sum():g} of {leaf._data.count.sum():g} failed"


def fit_tree(
    time: Observed,
    event: Observed = None,
    *,
    x: Any,
    count: Observed = None,
    upper: Observed = None,
    entry: Observed = None,
    family: str | type[Family] = "weibull",
    prior: Any = "exposure",
) -> Tree:
    """Divide one dataset by its covariates, with a distribution for each part.

    A split is kept only if it shortens the whole message, so there is nothing to tune. Every leaf
    has an estimate of its own, and so a failure.

    Args:
        time: the times of one dataset, as for ``fit``.
        event: 1 for a failure and 0 for a censored unit, as for ``fit``.
        x: covariates, as for ``regress``. A column of text or categories is split by its levels.
        count: how many units each row stands for, as for ``fit``.
        upper: for a failure in ``(time, upper]``, the interval's end, as for ``fit``.
        entry: the age at which watching began, as for ``fit``.
        family: as for ``regress``.
        prior: the prior of each leaf's distribution. The choices are ``fit``'s, but the default is
            ``"exposure"``.

    Returns:
        A ``Tree``, with its ``leaves``, and ``at(x)`` for the distribution at any covariates.

    Raises:
        DataError: for a batch, a missing covariate, or data that ``fit`` refuses.
        TypeError: under ``jit``, ``vmap`` or ``grad``, since a tree's shape depends on the data.

    Examples:
        >>> import numpy as np, mmljax as mml
        >>> rng = np.random.default_rng(0)
        >>> x = {"line": np.repeat(["a", "b", "c"], 30), "load": rng.random(90)}
        >>> tree = mml.fit_tree(np.where(x["line"] == "b", 50, 400) * rng.weibull(2, 90), x=x)
        >>> print(tree.n_leaves, tree.leaf_of({"line": ["a", "b", "c"], "load": 0.5}))
        2 [0 1 0]
    """
    data, law = Data.of(time, event, count, "auto", upper, entry, x=x), as_family(family)
    coding = Coding.of(x, data.time.shape[-1], data.count)
    values = coding.values(x, fitting=True) if coding.terms else np.empty((data.time.shape[-1], 0))
    cases = Cases.of(data, values)
    if is_traced(cases):
        raise TypeError(
            "A tree's shape depends on the data. Call fit_tree outside jit, vmap and grad."
        )
    if cases.data.batch:
        raise DataError(f"fit_tree takes one dataset, not a batch of shape {cases.data.batch}.")
    data, values = jax.tree.map(lambda x: np.asarray(x, float), cases)
    whole = fit(**data.options(), family=law, prior=prior)
    count = np.ones(len(values)) if data.count is None else data.count
    rows = np.flatnonzero(count > 0)
    for column in np.flatnonzero(~np.isfinite(values[rows]).all(0)):
        uncoded = Coding(tuple(term._replace(levels=None) for term in coding.terms), coding.named)
        raise_for_column(Status.INVALID_COVARIATE, column, cases, uncoded)
    data = data._replace(count=count, event=data.failed > 0 if data.upper is None else None)
    grower = Grower(data, values, [len(term.levels or ()) for term in coding.terms], law, prior)
    part = Part(rows, whole.codelength, whole.params.location, whole.params.spread)
    root = grower.grow(part)
    places = root.leaf_of(values[rows])
    leaves = (grower.fit(rows[places == place]) for place in range(root.leaves))
    return Tree(tuple(leaves), root, coding)
