"""The result of ``select``."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from ..._model.families.base import Family
from ..._numerics.shapes import Numeric
from ..._runtime.precision import is_traced, library_of
from .. import tables
from ..fit.result import FitResult, immune_note
from ..with_status import WithStatus

# The margin in nats from which each word applies: Kass and Raftery's (1995) scale.
_STRENGTHS = {"cannot tell": 0.0, "moderate": 1.0, "strong": 3.0, "very strong": 5.0}


def strength_of(margin: float) -> str:
    """The word for a lead of so many nats."""
    return [word for word, least in _STRENGTHS.items() if margin >= least][-1]


def passes_over(fits: Sequence[FitResult]) -> bool:
    """Whether a law with no estimate simply loses, as the richer laws often have none."""
    return not all(isinstance(result.params, Family) for result in fits)


class Selection(WithStatus):
    """The result of ``select``: the families' scores, where lower wins, and their fits.

    Attributes:
        families: the names of the families that were compared.
        criterion: ``"mml"``, ``"bic"``, ``"aic"`` or ``"si"``.
    """

    _scores: tuple[Numeric, ...]
    _fits: tuple[FitResult, ...]
    families: tuple[str, ...] = eqx.field(static=True)
    criterion: str = eqx.field(static=True)

    @property
    def scores(self) -> dict[str, Numeric]:
        """Each family's score, by its name."""
        return dict(zip(self.families, self._scores, strict=True))

    @property
    def fits(self) -> dict[str, FitResult]:
        """Each family's fit, by its name: by MML for that criterion, and otherwise by ML."""
        return dict(zip(self.families, self._fits, strict=True))

    @property
    def status(self) -> Numeric:
        """OK where there is a winner, else the status of a family that has no estimate."""
        statuses = self._stacked([result.status for result in self._fits])
        if not passes_over(self._fits):
            return statuses.max(0)
        return library_of(statuses).where(statuses.min(0) == 0, 0, statuses[0])[()]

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
    def fit(self) -> FitResult:
        """The winner's fit, for one dataset."""
        if np.ndim(self.status) or is_traced(self):
            raise ValueError("fit is for one concrete dataset. Otherwise use fits and best_index.")
        return self._fits[int(self.best_index)]

    @property
    def margin(self) -> Numeric:
        """The winner's lead over the runner-up in nats: a log odds in its favour."""
        scores = self._stacked(self._scores)
        xp = library_of(scores)
        ranked = xp.sort(scores, axis=0)
        lead = ranked[1] - xp.where(self.ok, ranked[0], 0)
        nats = lead / (2 if self.criterion in ("bic", "aic") else 1)
        return xp.where(self.ok, nats, np.nan)[()]

    @property
    def decisive(self) -> Numeric:
        """Whether the margin is at least 1 nat. Below that, the data cannot tell."""
        return self.margin >= _STRENGTHS["moderate"]

    @property
    def strength(self) -> Any:
        """The margin in words, on Kass and Raftery's (1995) scale.

        It is ``"cannot tell"`` below 1 nat, then ``"moderate"``, ``"strong"`` from 3 nats, and
        ``"very strong"`` from 5. Where there is no winner it is ``""``.
        """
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
        """``summary()``, with each family's fit as plain values under ``"fits"``."""
        return self.summary() | {"fits": {name: fit.to_dict() for name, fit in self.fits.items()}}

    def _columns(self) -> dict[str, Any]:
        return self.summary()

    def __repr__(self) -> str:
        if tables.is_abstract(self, self._fits[0].status):
            return f"Selection({self.criterion}, traced)"
        if np.ndim(self.status):
            wins = [[name, int(np.sum(self.best == name))] for name in self.families]
            return f"{tables.text_table([['family', 'chosen'], *wins])}\n{self.verdict()}"
        rows: list[list] = [[name, float(score)] for name, score in self.scores.items()]
        note = ""
        if passes_over(self._fits) and self.ok:
            rows, note = sorted(rows, key=lambda row: row[1]), immune_note(self.fit.params)
        table = tables.text_table([["family", self.criterion], *rows])
        return f"{table}\n{self.verdict()}{note}"

    @staticmethod
    def _stacked(values: Sequence[Numeric]) -> Numeric:
        return library_of(values[0]).stack(values)


def _words(words: list[str], index: Numeric, name: str, instead: str) -> Any:
    if is_traced(index):
        raise TypeError(f"{name} is text, which a traced function cannot hold. Use {instead}.")
    chosen = np.array(words)[np.asarray(index)]
    return chosen if chosen.ndim else str(chosen)
