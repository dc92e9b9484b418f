"""``select_covariates``: which covariates earn their place."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._fitting.regression.search import RegressionPlan, has_a_limit, screened, search
from ..._model.families.base import Family
from ..._model.families.by_name import as_family
from ..._model.priors import Prior
from ..._numerics.loops import while_loop
from ..._numerics.shapes import Numeric, Observed, PerDataset
from ..._observations.arguments import choice
from ..._observations.cases import Cases
from ..._observations.data import Data
from ..._observations.explain import advising
from ..._observations.status import DataError
from ..._runtime.cache_blocks import block_rows
from ..._runtime.map_datasets import map_datasets
from ..._runtime.precision import library_of
from .. import tables
from ..with_status import WithStatus
from .block import problem_of
from .entry import Inputs, estimate
from .result import Regression

EXHAUSTIVE_TERMS = 12


class CovariateSelection(WithStatus):
    """The result of ``select_covariates``.

    Attributes:
        selected: on its last axis, whether each column of ``x`` was kept. A categorical column is
            kept or dropped as a whole.
        score: the winning subset's codelength in nats, or its BIC or AIC.
        margin: its lead over the best other subset tried, in nats whatever the criterion.
        fit: the ``Regression`` on all the columns, with the others' coefficients held at 0.
        criterion: ``"mml"``, ``"bic"`` or ``"aic"``.
    """

    selected: Numeric
    score: PerDataset
    margin: PerDataset
    fit: Regression
    criterion: str = eqx.field(static=True)

    @property
    def status(self) -> Numeric:
        """The ``Status`` code of each dataset's chosen regression."""
        return self.fit.status

    @property
    def names(self) -> list:
        """The names of the columns that were kept, for one dataset."""
        if np.ndim(self.status):
            raise ValueError("names is for one dataset. For a batch, use selected.")
        return [
            x.name for x, kept in zip(self.fit._coding.terms, self.selected, strict=True) if kept
        ]

    def to_dict(self) -> dict[str, Any]:
        """The choice as plain values, with the chosen regression's own under ``"fit"``."""
        return super().to_dict() | {"fit": self.fit.to_dict()}

    def _columns(self) -> dict[str, Any]:
        selected = {x.name: self.selected[..., i] for i, x in enumerate(self.fit._coding.terms)}
        totals = {"score": self.score, "margin": self.margin}
        return {"criterion": self.criterion, "selected": selected} | totals

    def __repr__(self) -> str:
        if tables.is_abstract(self, self.status):
            return f"CovariateSelection({self.criterion}, traced)"
        if np.ndim(self.status):
            kept = np.asarray(self.selected).reshape(-1, self.selected.shape[-1]).sum(0).tolist()
            rows = [[x.name, n] for x, n in zip(self.fit._coding.terms, kept, strict=True)]
            table = tables.text_table([["column", "chosen"], *rows])
            return f"{table}\nDatasets: {tables.status_summary(self.status)}."
        if not self.ok:
            return f"{self.criterion.upper()} makes no choice.\n{self.fit}"
        kept = ", ".join(map(str, self.names)) or "no covariates"
        return f"{self.criterion.upper()} keeps {kept}, by {self.margin:.2f} nats.\n{self.fit}"


@advising({"method": "criterion"})
def select_covariates(
    time: Observed,
    event: Observed = None,
    *,
    x: Any,
    count: Observed = None,
    upper: Observed = None,
    entry: Observed = None,
    family: str | type[Family] = "weibull",
    criterion: str = "mml",
    prior: Any = "exposure",
) -> CovariateSelection:
    """Choose which columns of ``x`` belong in a regression.

    Up to 12 columns, every subset is fitted. Beyond that, columns are added and dropped one at a
    time, from none and from all. Subsets that are constant, collinear or too large for the failures
    are passed over.

    Args:
        time: positive times, as for ``fit``. The last axis is observations, and leading axes are
            datasets.
        event: 1 for a failure and 0 for a censored unit, as for ``fit``.
        x: the candidate covariates, as for ``regress``.
        count: how many units each row stands for, as for ``fit``.
        upper: for a failure in ``(time, upper]``, the interval's end, as for ``fit``.
        entry: the age at which watching began, as for ``fit``.
        family: as for ``regress``.
        criterion: ``"mml"``, or ``"bic"`` or ``"aic"``, which fit by ML. MML's score is the
            codelength plus ``log(P + 1) + log C(P, k)``, which names ``k`` columns of ``P``.
        prior: as for ``regress``.

    Returns:
        A ``CovariateSelection``, with the ``selected`` columns and their ``fit``.

    Raises:
        DataError: if ``x`` has no columns, or one concrete dataset has a faulty row or no estimate
            for its best subset.

    Examples:
        >>> import mmljax as mml
        >>> x = {"load": [1, 1, 1, 1, 2, 2, 2, 2], "shift": ["a", "b"] * 4}
        >>> mml.select_covariates([310, 520, 900, 640, 70, 41, 96, 150], x=x).names
        ['load']
    """
    choice(criterion, "criterion", ("mml", "bic", "aic"))
    model = RegressionPlan(as_family(family), "mml" if criterion == "mml" else "ml")
    inputs = Inputs.of(Data.of(time, event, count, "auto", upper, entry, x=x), x, model, prior)
    owners = tuple(inputs.coding.owners)
    if not owners:
        raise DataError("x has no columns to choose from.")
    selected, score, margin = map_datasets(
        _selection_block,
        _Contest(model, criterion, owners),
        inputs.precision,
        inputs.cases,
        None,
        inputs.prior if criterion == "mml" else None,
        cost=2 ** min(owners[-1] + 1, EXHAUSTIVE_TERMS),
    )
    fitted, xp = estimate(inputs, selected[..., np.array(owners)]), library_of(score)
    score, margin = (xp.where(fitted.ok, y, np.nan)[()] for y in (score, margin))
    return CovariateSelection(selected, score, margin, fitted, criterion)


class _Contest(NamedTuple):
    model: RegressionPlan
    criterion: str
    owners: tuple[int, ...]


def _selection_block(contest: _Contest, cases: Cases, _: None, prior: Prior | None) -> tuple:
    model, criterion, owners = contest
    terms = owners[-1] + 1
    problem = lax.stop_gradient(problem_of(cases, None, prior))
    design, watch, prior = problem.prepared(model)
    verdict, sample = screened(problem.sample, problem.x), problem.sample
    naming = [math.log((terms + 1) * math.comb(terms, k)) for k in range(terms + 1)]

    def score(chosen: Array) -> Array:
        """Each dataset's score in nats for its ``chosen`` columns, or infinity if unusable."""
        chosen = jnp.broadcast_to(chosen, (terms, len(sample.n)))
        own = design.using(chosen[np.array(owners)])
        found = search(model, own, watch, prior, verdict)
        if criterion == "mml":
            cost = jnp.asarray(naming, found.value.dtype)[jnp.sum(chosen, 0, dtype=np.int32)]
        else:
            cost = (own.dimension + 2 - int(model.known_spread)) * (
                1 if criterion == "aic" else jnp.log(sample.n) / 2
            )
        # A likelihood without a maximum still has its limit. If that wins, the fit says so.
        usable = (found.verdict.status == 0) | has_a_limit(model, own, found.verdict.status)
        return jnp.where(usable & jnp.isfinite(found.value), found.value + cost, jnp.inf)

    together = 2 ** int(math.log2(block_rows(sample.time.size) + 3))

    def scores_of(subsets: Array | np.ndarray) -> Array:
        return lax.map(score, subsets, batch_size=min(together, len(subsets)))

    if terms > EXHAUSTIVE_TERMS:
        best, lowest, second = _stepwise(scores_of, terms, sample.n)
    else:
        subsets = np.arange(2**terms)[:, None] >> np.arange(terms) & 1 == 1
        # Subsets of one size take about as many steps.
        subsets = subsets[np.argsort(subsets.sum(1), kind="stable")]
        place, lowest, second = _two_lowest(scores_of(subsets[..., None]))
        best = jnp.asarray(subsets)[place].T
    return best.T, lowest * (1 if criterion == "mml" else 2), second - lowest


def _two_lowest(scores: Array) -> tuple[Array, Array, Array]:
    place = jnp.argmin(scores, 0).astype(np.int32)
    others = jnp.where(
        jnp.arange(len(scores), dtype=np.int32)[:, None] == place[None], jnp.inf, scores
    )
    return place, jnp.min(scores, 0), jnp.min(others, 0)


def _stepwise(scores_of: Callable[[Array], Array], terms: int, like: Array) -> tuple:
    """The better of two descents, its score, and that of its best neighbour."""
    flips = jnp.asarray(np.eye(terms + 1, terms, -1, dtype=bool))

    def descend(start: Array) -> tuple:
        def advance(state: tuple) -> tuple:
            steps, _, current, _, _ = state
            place, lowest, second = _two_lowest(scores_of(current[None] ^ flips[..., None]))
            return steps + 1, jnp.any(place > 0), current ^ flips[place].T, lowest, second

        state = (jnp.int32(0), jnp.bool_(True), jnp.full((terms, len(like)), start), like, like)
        return while_loop(lambda state: state[1] & (state[0] < 4 * terms), advance, state)[2:]

    ends, lowest, second = lax.map(descend, np.array([False, True]))
    rival = jnp.where(jnp.any(ends[0] != ends[1], 0), jnp.max(lowest, 0), jnp.inf)
    first = lowest[0] <= lowest[1]
    second = jnp.minimum(jnp.where(first, second[0], second[1]), rival)
    return jnp.where(first[None], ends[0], ends[1]), jnp.min(lowest, 0), second
