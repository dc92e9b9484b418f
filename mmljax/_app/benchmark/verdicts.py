"""Decide whether an estimator's answers are right."""

import functools
import math
from typing import NamedTuple

import numpy as np

from .design import OTHER_LAWS, SampleDesign
from .entrants import REFERENCES, Entrant
from .isolation import Outcome
from .reference import NoReferenceError, maximum_likelihood, minimum_message_length
from .risk import risks

_SINGLE_TOLERANCE = 1e-4
# An estimator that is this near a reference on half the datasets is taken to be that method.
_RECOGNISED = 1e-4
# Under censoring MML's reference is slow, so it is found for datasets spread through the batch.
_MML_POINTS = 2**13
# On large samples: the bias that a prior or a correction may leave, and the standard error beyond
# which estimates are too scattered to be following the data.
_SLACK = 0.01
_MOST_NOISE = 0.05


class Verdict(NamedTuple):
    word: str  # ok, unchecked, wrong, incomplete, failed or too slow
    detail: str
    reference: str | None = None
    error: float | None = None  # the largest, against that reference

    @property
    def has_figures(self) -> bool:
        """A rate or a risk is published only for answers in which no fault was found."""
        return self.word in ("ok", "unchecked")


def _log_errors(estimates: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Of the shapes and of the scales. Below shape 1 a scale is vague, and its error is shrunk."""
    with np.errstate(all="ignore"):
        shape, scale = np.log(estimates / expected)
    return np.stack([shape, scale * np.minimum(1, expected[0])])


def _distances(estimates: np.ndarray, expected: np.ndarray) -> np.ndarray:
    found = np.abs(_log_errors(estimates, expected)).max(0)
    return np.where(np.isnan(found), np.inf, found)


def _usable(estimates: np.ndarray) -> np.ndarray:
    return np.logical_and.reduce((estimates > 0) & (estimates < np.inf))


class Judge:
    """Holds a design's samples and their right answers, and gives verdicts on estimators."""

    def __init__(self, design: SampleDesign) -> None:
        self.design, self.samples = design, design.samples()
        self._mml: dict[tuple[str, int], tuple[np.ndarray, np.ndarray]] = {}

    @functools.cached_property
    def ml(self) -> np.ndarray:
        return maximum_likelihood(self.samples)

    def verdict(self, entrant: Entrant, outcome: Outcome) -> Verdict:
        if outcome.timing is None:
            return Verdict("too slow" if outcome.timed_out else "failed", outcome.fault)
        estimates = outcome.timing.estimates
        try:
            return _invalid(estimates, entrant.excused) or self._checked(
                entrant, estimates, outcome
            )
        except NoReferenceError:
            return Verdict("unchecked", "The reference did not converge. Try another --seed.")

    def risk(self, entrant: Entrant, estimates: np.ndarray) -> dict[str, dict] | None:
        """Of answers that have passed. Any that were excused are left out."""
        try:
            ml = self.ml[:, : estimates.shape[1]]
        except NoReferenceError:
            return None
        if entrant.excused:
            right = self._distances_from(entrant.expected, estimates) <= self._limit(entrant)
            estimates, ml = estimates[:, right], ml[:, right]
        return risks(estimates, ml, self.design.shape)

    def _limit(self, entrant: Entrant) -> float:
        return max(entrant.tolerance, _SINGLE_TOLERANCE if self.design.dtype == "float32" else 0)

    def _checked(self, entrant: Entrant, estimates: np.ndarray, outcome: Outcome) -> Verdict:
        if entrant.expected in REFERENCES:
            return self._against(entrant.expected, entrant, estimates)
        doubts = []
        for reference in REFERENCES if entrant.expected == "auto" else ():
            found = self._against(reference, entrant, estimates)
            if found.word == "ok":
                return found
            if np.median(self._distances_from(reference, estimates)) < _RECOGNISED:
                advice = " If that is by design, give --expect own."
                doubts.append(found._replace(detail=found.detail + advice))
        return doubts[0] if doubts else self._as_its_own_method(estimates, outcome)

    def _distances_from(self, reference: str, estimates: np.ndarray) -> np.ndarray:
        size = estimates.shape[1]
        if reference == "ml":
            return _distances(estimates, self.ml[:, :size])
        if (reference, size) not in self._mml:
            count = min(size, max(8, _MML_POINTS // self.design.units))
            count = size if self.samples.event is None else count
            rows = np.linspace(0, size - 1, count).round().astype(int)
            found = minimum_message_length(self.samples.at(rows), reference == "exposure")
            self._mml[reference, size] = rows, found
        rows, expected = self._mml[reference, size]
        return _distances(estimates[:, rows], expected)

    def _against(self, reference: str, entrant: Entrant, estimates: np.ndarray) -> Verdict:
        distances, name = self._distances_from(reference, estimates), REFERENCES[reference]
        limit = self._limit(entrant)
        off, size = np.count_nonzero(distances > limit), len(distances)
        if off > math.ceil(entrant.excused * size):
            detail = f"It is over {limit:.0e} from {name} on {off:,} of {size:,} datasets checked"
            worst = float(distances.max())
            return Verdict("wrong", f"{detail}, by up to {worst:.2g}.", reference, worst)
        worst = float(distances[distances <= limit].max())
        but = f"all but {off:,} of " if off else ""
        detail = f"It is within {worst:.1e} of {name} on {but}{size:,} datasets checked."
        return Verdict("ok", detail, reference, worst)

    def _as_its_own_method(self, estimates: np.ndarray, outcome: Outcome) -> Verdict:
        """With no reference to match, an estimator must approach ML's answers on large samples."""
        shape, scale = np.median(estimates / self.ml[:, : estimates.shape[1]], axis=1)
        own = f"It is another method, with shapes about {shape:.3f} and scales {scale:.3f} of ML's."
        if outcome.large_estimates is None:
            return Verdict("unchecked", f"{own} Large samples must check it. {outcome.fault}")
        expected = maximum_likelihood(self.design.large_samples())
        fault = _inconsistency(outcome.large_estimates, expected)
        if fault is None:
            return Verdict("ok", f"{own} It nears ML on large samples.")
        if _inconsistency(outcome.large_estimates[::-1], expected) is None:
            fault = "It returns the scale first. Return (shape, scale)."
        return Verdict("wrong", fault)


def _invalid(estimates: np.ndarray, excused: float) -> Verdict | None:
    """NaN is how an estimator declines a dataset. Any other impossible value is a fault."""
    bad, size = ~_usable(estimates), estimates.shape[1]
    if bad.sum() <= math.ceil(excused * size):
        return None
    impossible = bad & ~np.isnan(estimates).any(0)
    if not impossible.any():
        return Verdict("incomplete", f"It gave NaN for {bad.sum():,} of {size:,} datasets.")
    shape, scale = estimates[:, impossible.argmax()]
    return Verdict(
        "wrong",
        f"For {impossible.sum():,} of {size:,} datasets it gave no Weibull, such as shape "
        f"{shape:.3g} with scale {scale:.3g}.",
    )


def _inconsistency(estimates: np.ndarray, expected: np.ndarray) -> str | None:
    """The first way in which estimates from large samples stray from ML's beyond their noise."""
    for place, (shape, scale) in enumerate(OTHER_LAWS):
        found, ml = (x[:, place :: len(OTHER_LAWS)] for x in (estimates, expected))
        law = f"On large samples with shape {shape:g} and scale {scale:g}"
        if not _usable(found).all():
            return f"{law}, it gave no Weibull."
        for row, errors in enumerate(_log_errors(found, ml)):
            noise = errors.std(ddof=1) / math.sqrt(len(errors))
            if abs(errors.mean()) > _SLACK + 5 * noise or noise > _MOST_NOISE:
                return (
                    f"{law}, its {('shapes', 'scales')[row]} were {found[row].min():.3g} to "
                    f"{found[row].max():.3g}, where ML's were {ml[row].min():.3g} to "
                    f"{ml[row].max():.3g}."
                )
    return None
