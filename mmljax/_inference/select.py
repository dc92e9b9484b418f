"""``select``: which family describes the data best, and by how much."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._model.censoring import Censoring, RandomCensoring
from .._model.data import Data
from .._model.families import as_family
from .._model.family import Family
from .._model.precision import Numeric, Precision, choice, is_traced, library_of
from .._model.sample import benign_unless, nan_unless
from .._solvers.batching import map_datasets
from . import tables
from .fit import fit
from .likelihood_surface import Surface
from .outcome import Outcome
from .result import FitResult

CRITERIA = ("mml", "bic", "aic", "si")
# The margin in nats from which each word applies: Kass and Raftery's (1995) scale.
_STRENGTHS = {"cannot tell": 0.0, "moderate": 1.0, "strong": 3.0, "very strong": 5.0}


class Selection(Outcome):
    """The families' scores, where lower wins, and their fits."""

    _scores: tuple[Numeric, ...]
    _fits: tuple[FitResult, ...]
    families: tuple[str, ...] = eqx.field(static=True)
    criterion: str = eqx.field(static=True)

    @property
    def scores(self) -> dict[str, Numeric]:
        return dict(zip(self.families, self._scores, strict=True))

    @property
    def fits(self) -> dict[str, FitResult]:
        return dict(zip(self.families, self._fits, strict=True))

    @property
    def status(self) -> Numeric:
        """OK where every family has an estimate, else the status of one that has none."""
        return self._stacked([result.status for result in self._fits]).max(0)

    @property
    def best_index(self) -> Numeric:
        """The winner's place in ``families``, or -1. Unlike ``best``, it works under ``jit``."""
        scores = self._stacked(self._scores)
        return library_of(scores).where(self.ok, scores.argmin(0), -1)[()]

    @property
    def best(self) -> Any:
        """The winner's name; for a batch, an array of names with ``""`` where there is none."""
        return _words([*self.families, ""], self.best_index, "best", "best_index")

    @property
    def margin(self) -> Numeric:
        """The winner's lead over the runner-up in nats: a log odds in its favour."""
        scores = self._stacked(self._scores)
        xp = library_of(scores)
        ranked = xp.sort(scores, axis=0)
        nats = (ranked[1] - ranked[0]) / (2 if self.criterion in ("bic", "aic") else 1)
        return xp.where(self.ok, nats, np.nan)[()]

    @property
    def decisive(self) -> Numeric:
        """False where the margin is under 1 nat, so that the data cannot tell."""
        return self.margin >= _STRENGTHS["moderate"]

    @property
    def strength(self) -> Any:
        """``"cannot tell"``, ``"moderate"``, ``"strong"`` or ``"very strong"``."""
        index = sum((self.margin >= least) * 1 for least in _STRENGTHS.values()) - 1
        return _words([*_STRENGTHS, ""], index, "strength", "margin")

    def verdict(self) -> str:
        """One sentence on a single dataset's choice."""
        if np.ndim(self.status) or not self.ok:
            return f"Datasets: {tables.status_summary(self.status)}."
        lead = f"{self.best} leads by {self.margin:.2f} nats ({self.criterion.upper()})"
        if self.decisive:
            return f"Best: {self.best}. The evidence is {self.strength}: {lead}."
        return f"Best: {self.best}, but the data cannot tell the families apart: {lead}."

    def summary(self) -> dict[str, Any]:
        """The choice and the scores as plain values."""
        choice = {"best": self.best, "margin": self.margin, "strength": self.strength}
        scores = tables.plain_values(self.scores)
        return {"criterion": self.criterion, **tables.plain_values(choice), "scores": scores}

    def to_dict(self) -> dict[str, Any]:
        return self.summary() | {"fits": {name: fit.to_dict() for name, fit in self.fits.items()}}

    def to_frame(self) -> Any:
        """A pandas DataFrame with one row for each dataset."""
        values = self.summary()
        scores = values.pop("scores")
        return tables.batch_frame(values | scores | {"status": tables.status_names(self.status)})

    def __repr__(self) -> str:
        if is_traced(self):
            return f"Selection({self.criterion}, traced)"
        if np.ndim(self.status):
            wins = [[name, int(np.sum(self.best == name))] for name in self.families]
            return f"{tables.text_table([['family', 'chosen'], *wins])}\n{self.verdict()}"
        rows = [[name, float(score)] for name, score in self.scores.items()]
        return f"{tables.text_table([['family', self.criterion], *rows])}\n{self.verdict()}"

    @staticmethod
    def _stacked(values: Sequence[Numeric]) -> Numeric:
        return library_of(values[0]).stack(values)


def _words(words: list[str], index: Numeric, name: str, instead: str) -> Any:
    if is_traced(index):
        raise TypeError(f"{name} is text, which a traced function cannot hold. Use {instead}.")
    chosen = np.array(words)[np.asarray(index)]
    return chosen if chosen.ndim else str(chosen)


def select(
    time: Numeric,
    event: Numeric = None,
    *,
    count: Numeric = None,
    criterion: str = "mml",
    families: Sequence[str | type[Family]] = ("weibull", "lognormal"),
    prior: Any = "invariant",
    censoring: Censoring = "auto",
    solver: str = "newton",
) -> Selection:
    """Choose between families, for one dataset or a batch.

    ``"mml"`` scores the codelength. ``"bic"`` and ``"aic"`` score ``-2 log L`` plus
    ``p log n`` or ``2 p``. ``"si"`` scores minus the log of the likelihood integrated over
    the location at the ML spread (Quesenberry and Kent 1982).

    >>> import mmljax as mml
    >>> time, event = mml.load_dataset("genfan")
    >>> choice = mml.select(time, event)
    >>> print(f"{choice.best} by {choice.margin:.2f} nats: {choice.strength}")
    lognormal by 0.39 nats: cannot tell
    """
    choice(criterion, "criterion", CRITERIA)
    laws = [as_family(family) for family in ([families] if isinstance(families, str) else families)]
    names = tuple(law.name for law in laws)
    if len(set(names)) < max(len(names), 2):
        raise ValueError("select needs two or more different families.")
    method = "mml" if criterion == "mml" else "ml"
    options = {"count": count, "method": method, "prior": prior, "censoring": censoring}
    fits = [fit(time, event, family=law, solver=solver, **options) for law in laws]
    return compare(fits, criterion, prior)


def compare(fits: Sequence[FitResult], criterion: str, prior: Any) -> Selection:
    """Score fits of the same data: by MML for the ``"mml"`` criterion, else by ML."""
    if criterion == "si" and isinstance(fits[0].censoring, RandomCensoring):
        raise ValueError("criterion='si' does not apply to RandomCensoring.")
    if criterion == "mml" and prior == "yang_xie" and len({x.known_shape for x in fits}) > 1:
        raise ValueError(
            "The yang_xie prior is improper, so it cannot weigh the exponential against a "
            "family with a free shape. Use the default prior."
        )
    scores = tuple(_score(result, criterion) for result in fits)
    return Selection(scores, tuple(fits), tuple(result.params.name for result in fits), criterion)


def _score(result: FitResult, criterion: str) -> Numeric:
    if criterion == "mml":
        return result.codelength
    data = result._data
    if criterion == "si":
        precision = Precision.of((data, result.params))
        return map_datasets(_integrated_block, None, precision, data, result.params)
    parameters = 2 - result.known_shape + isinstance(data.scheme, RandomCensoring)
    if criterion == "aic":
        return 2 * (parameters - result.log_likelihood)
    if data.count is None:
        log_n = float(np.log(data.time.shape[-1]))
    else:
        xp = library_of(result.status)
        log_n = xp.log(xp.where(result.ok, data.count.sum(-1), 1))
    return parameters * log_n - 2 * result.log_likelihood


def _integrated_block(_: None, data: Data, params: Family, shared: None) -> Numeric:
    ok = jnp.isfinite(params.location)
    data, params = benign_unless(ok, (data, params))
    sample = data.screen()
    surface = Surface.of(type(params), sample, None, ok)
    totals = surface.chart.totals
    log_integral = surface.slices(-jnp.log(params.spread)[None]).log_integral[0]
    score = totals.failures * (totals.mean + jnp.log(sample.largest)) - log_integral
    return nan_unless(ok, score)
