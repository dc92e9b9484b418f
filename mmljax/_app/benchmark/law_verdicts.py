"""Decide whether answers are right, for a law that has no reference of its own.

An answer must be a minimum of what its method minimises. That is tested on the plain formulas,
with none of the searches.
"""

import functools
import math

import numpy as np

from ..._inference.fit.entry import fit
from ..._model.families.base import Family
from ..._model.families.distribution import Distribution
from ..._model.families.threshold import Threshold
from ..._model.public.scores import codelength, log_likelihood
from .any_law import as_laws, true_law
from .design import OTHER_LAWS, SampleDesign, Samples
from .entrants import REFERENCES, Entrant
from .isolation import Outcome
from .risk import FEWEST_DATASETS, summary
from .verdicts import Verdict

_CHECKED_POINTS, _SCORED_POINTS = 2**11, 2**15
# Each coordinate is moved by these, both ways.
_STEPS = 0.1 / 3.0 ** np.arange(6)
# The nats that a better point may save: for ours in double precision, and for any other.
_OUR_LIMIT, _LIMIT = 1e-6, 1e-3
# A lesser minimum can be worse than the true law, but not often.
_MOST_WORSE_THAN_TRUTH = 0.1
# A richer law has no estimate on some small samples.
_MOST_DECLINED = 0.5
# A consistent estimator loses a few nats to the true law on a sample of any size.
_MOST_LOST_ON_LARGE_SAMPLES = 10.0


class LawJudge:
    """Holds a design's samples, and gives verdicts on estimators of its law."""

    def __init__(self, design: SampleDesign) -> None:
        self.design, self.samples, self.truth = design, _in_double(design.samples()), design.truth()

    def verdict(self, entrant: Entrant, outcome: Outcome) -> Verdict:
        if outcome.timing is None:
            return Verdict("too slow" if outcome.timed_out else "failed", outcome.fault)
        estimates = outcome.timing.estimates
        declined = np.isnan(estimates).any(0)
        count = f"{declined.sum():,} of {len(declined):,} datasets"
        if declined.mean() > (0 if isinstance(self.truth, Family) else _MOST_DECLINED):
            return Verdict("incomplete", f"It gave NaN for {count}.")
        answered = np.flatnonzero(~declined)
        impossible = np.isnan(as_laws(self.truth, estimates[:, answered]).to_unconstrained())
        if bad := np.count_nonzero(impossible.any(1) | np.isinf(estimates[:, answered]).any(0)):
            return Verdict("wrong", f"For {bad:,} datasets it gave no {self.truth.name} law.")
        size = min(len(answered), max(8, _CHECKED_POINTS // self.design.units))
        rows = answered[np.linspace(0, len(answered) - 1, size).round().astype(int)]
        found = self._checked(entrant, rows, estimates[:, rows], outcome)
        note = f" It has no estimate for {count}." * bool(declined.any())
        return found._replace(detail=found.detail + note)

    def risk(self, entrant: Entrant, estimates: np.ndarray) -> dict[str, dict] | None:
        """On the first datasets, where both it and our ML have a finite B10."""
        size = min(estimates.shape[1], len(self._ml_errors))
        errors = self._b10_errors(as_laws(self.truth, estimates[:, :size]))
        both = np.isfinite(errors) & np.isfinite(self._ml_errors[:size])
        if both.sum() < FEWEST_DATASETS:
            return None
        return {"log B10": summary(errors[both], self._ml_errors[:size][both])}

    @functools.cached_property
    def _ml_errors(self) -> np.ndarray:
        first = self.samples.at(slice(max(FEWEST_DATASETS, _SCORED_POINTS // self.design.units)))
        return self._b10_errors(fit(*first, family=self.truth.blueprint, method="ml").params)  # type: ignore[arg-type]

    def _b10_errors(self, laws: Distribution) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.log(laws.quantile(0.1) / self.truth.quantile(0.1))

    def _checked(
        self, entrant: Entrant, rows: np.ndarray, estimates: np.ndarray, outcome: Outcome
    ) -> Verdict:
        ours = entrant.source == "mmljax" and self.design.dtype == "float64"
        limit, doubts = _OUR_LIMIT if ours else _LIMIT, []
        for reference in references_of(self.truth):
            if entrant.expected in (reference, "auto"):
                nearby, at_truth = self._savings(reference, rows, estimates)
                found = _on_savings(reference, nearby, at_truth, limit)
                if found.word == "ok" or entrant.expected == reference:
                    return found
                if np.median(nearby) < _OUR_LIMIT:
                    advice = " If that is by design, give --expect own."
                    doubts.append(found._replace(detail=found.detail + advice))
        return doubts[0] if doubts else self._as_its_own_method(outcome)

    def _savings(
        self, reference: str, rows: np.ndarray, estimates: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each dataset, the nats that the best nearby point would save, and the true law."""
        points = as_laws(self.truth, estimates).to_unconstrained()
        axes = np.eye(points.shape[1])
        moves = np.concatenate([_STEPS, -_STEPS])[:, None, None] * axes
        at_truth = np.broadcast_to(self.truth.to_unconstrained(), points.shape)
        tried = np.vstack([points, at_truth, *(points + move for move in np.vstack(moves))])
        laws = self.truth.blueprint.from_unconstrained(tried)
        samples = self.samples.at(np.resize(rows, len(tried)))
        own, of_truth, *moved = _objective(reference, laws, samples).reshape(-1, len(rows))
        with np.errstate(invalid="ignore"):
            nearby = np.where(np.isfinite(own), own - np.fmin.reduce([own, *moved]), np.inf)
            return nearby, own - of_truth

    def _as_its_own_method(self, outcome: Outcome) -> Verdict:
        """With nothing to minimise, an estimator must near the true law on large samples."""
        own = "It minimises nothing that can be checked."
        if outcome.large_estimates is None:
            return Verdict("unchecked", f"{own} Large samples must check it. {outcome.fault}")
        samples = _in_double(self.design.large_samples())
        for place, (shape, scale) in enumerate(OTHER_LAWS):
            rows = slice(place, None, len(OTHER_LAWS))
            truth, part = true_law(self.design.family, shape, scale), samples.at(rows)
            found = as_laws(truth, outcome.large_estimates[:, rows])
            lost = log_likelihood(truth, *part) - log_likelihood(found, *part)
            usual = np.median(np.where(np.isnan(lost), np.inf, lost))
            if usual > _MOST_LOST_ON_LARGE_SAMPLES:
                detail = f"On large samples from {truth}, it fits {usual:.3g} nats worse than that."
                return Verdict("wrong", detail)
        return Verdict("ok", f"{own} It nears the true law on large samples.")


def _on_savings(reference: str, nearby: np.ndarray, at_truth: np.ndarray, limit: float) -> Verdict:
    worst, name = float(nearby.max()), REFERENCES[reference]
    checked = f"{len(nearby):,} datasets checked"
    if off := np.count_nonzero(nearby > limit):
        detail = f"By {name}, a nearby point is better on {off:,} of {checked}"
        return Verdict("wrong", f"{detail}, by up to {worst:.2g} nats.", reference, worst)
    worse = np.count_nonzero(at_truth > limit)
    if worse > math.ceil(_MOST_WORSE_THAN_TRUTH * len(nearby)):
        detail = f"By {name}, the true law is better on {worse:,} of {checked}."
        return Verdict("wrong", detail, reference, worst)
    detail = f"By {name}, no nearby point is better by {limit:.0e} nats on {checked}."
    return Verdict("ok", detail, reference, worst)


def references_of(law: Distribution) -> list[str]:
    """A threshold is integrated out of its message, so given parameters have no codelength."""
    return ["ml"] if isinstance(law, Threshold) else list(REFERENCES)


def _objective(reference: str, laws: Distribution, samples: Samples) -> np.ndarray:
    if reference == "ml":
        return -log_likelihood(laws, *samples)
    return codelength(laws, *samples, prior="exposure" if reference == "exposure" else "invariant")


def _in_double(samples: Samples) -> Samples:
    return samples._replace(time=samples.time.astype(float, copy=False))
