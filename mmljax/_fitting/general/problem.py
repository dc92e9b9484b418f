"""What the search for an estimate needs to know of a model and its data."""

import abc
import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._model.general.likelihood import row_log_likelihoods
from ..._model.priors import Prior
from ..._numerics.shapes import Each, Rows, Vector
from ..._numerics.unrolled import Derivatives, unrolling_pays
from ..._numerics.vector_newton import Expansion, expansion_of, slope_at
from ..._observations.sample import Sample


class GeneralProblem(eqx.Module):
    """A map from a point to a law for each row of a sample, with starts and a prior.

    Every array in it has the datasets on its last axis, so that the search can pack them, and so
    has a point, whose coordinates are on its first axis. ML needs only ``law_of_rows`` and
    ``starts``. MML also needs ``assertion``.
    """

    sample: Sample

    @abc.abstractmethod
    def law_of_rows(self, point: Vector) -> Any:
        """A law whose parameters broadcast against the sample's rows."""

    @abc.abstractmethod
    def starts(self) -> Array:
        """Points to search from, along a first axis."""

    def assertion(self, prior: Prior, rule: Any, point: Vector) -> Each:
        """The nats spent on stating the point, with the information that this ``rule`` gives."""
        raise NotImplementedError

    def rule(self, point: Vector) -> Any:
        """Any nodes and weights that the information needs near ``point``."""
        return None

    def is_outgrown(self, rule: Any, placed_at: Vector, point: Vector) -> Each:
        return jnp.zeros(point.shape[1:], bool)

    def rough_cost(self, point: Vector) -> Each:
        """A cheap stand-in for minus the log prior, which needs no information."""
        return jnp.zeros_like(point[0])

    def simplest_start(self) -> Vector | None:
        """A point near any minimum of the codelength that is no peak of the rough posterior."""
        return None

    def has_collapsed(self, point: Vector, *, on_ties: bool) -> Each:
        """Whether a part of the law has shrunk onto one time, so that the point does not count."""
        return jnp.zeros(point.shape[1:], bool)

    @property
    def scouts(self) -> int:
        """So many of the last starts count for ML only if they reach a maximum, and not a limit."""
        return 0

    @property
    def row_cost(self) -> int:
        """About how many values of memory the law takes for each row."""
        return 1

    def misfit(self, point: Vector) -> Each:
        """Minus the log likelihood."""
        return -jnp.sum(row_log_likelihoods(self.law_of_rows(point), self.sample), 0)

    def misfit_expansion(self, point: Vector) -> Expansion:
        if unrolling_pays(point):
            return Derivatives.of(lambda x: self._row_misfits(x), point).summed()
        return expansion_of(self.misfit, point)

    def rough_expansion(self, point: Vector) -> Expansion:
        """Of minus the log of a rough posterior."""
        return self.misfit_expansion(point).plus(expansion_of(self.rough_cost, point))

    def assertion_slope(self, prior: Prior, rule: Any, point: Vector) -> tuple[Each, Vector]:
        return slope_at(functools.partial(self.assertion, prior, rule), point)

    def _row_misfits(self, point: Vector) -> Rows:
        """With both formulas at the same times, so that they share their work.

        Only derivatives that are taken forwards bear an overflow in the one that is not used.
        """
        sample, law = self.sample, self.law_of_rows(point)
        if sample.complete or sample.windowed:
            return -row_log_likelihoods(law, sample)
        rows = jnp.where(sample.exact > 0, law.logpdf(sample.time), law.logsf(sample.time))
        return jnp.where(sample.count > 0, -sample.count * rows, 0)
