"""A regression's likelihood about its maximum, from which bounds are measured."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._fitting.regression.implicit import benign_point
from ..._fitting.regression.recession import nearest_direction
from ..._fitting.regression.search import (
    Diagnosis,
    RegressionPlan,
    among,
    has_a_limit,
    screened,
    search,
    tolerance_for,
)
from ..._model.regression.design import Design
from ..._model.regression.likelihood import expanded_misfit
from ..._numerics.elementary import log, slope_of
from ..._numerics.jet import derivatives
from ..._numerics.shapes import Each, Matrix, Vector
from ..._numerics.small_matrices import (
    dot,
    identity,
    inverse_and_log_determinant,
    outer,
    places,
    restricted,
    stacked,
    times,
    weighted_sums,
)
from ..._numerics.vector_newton import Expansion, direction, minimise
from ..._observations.cases import Cases
from ..._observations.status import Status, first_fault
from .block import problem_of

# The points whose product with this normal is this level.
Plane = tuple[Vector, Each]


class Basis(enum.IntEnum):
    """What a dataset's bounds are measured from."""

    MAXIMUM = 0
    LIMIT = 1  # the likelihood's supremum, which no single point has
    NO_FAILURES = 2  # a limit in which some of the survivors could not have failed
    NOTHING = 3  # so that every bound is the end of its quantity's range


class Peak(NamedTuple):
    """A regression's likelihood, and the ``point`` where it is highest.

    A point holds the offset, the coefficients and the shape, in the coordinates of the ``design``:
    the covariates and log times, centred and scaled.

    Two faint penalties give a maximum to a likelihood that has only a limit: a ``ridge`` on the
    point's squared length, and a ``barrier`` on minus the log of its shape. If ``of_mean``, a
    point's offset stands for the log of the mean life instead of the location.
    """

    model: RegressionPlan
    design: Design
    ridge: Each
    barrier: Each
    active: Each
    point: Vector
    of_mean: bool = False

    def about_the_mean(self) -> "Peak":
        return self._replace(point=self._with_mean(self.point), of_mean=True)

    def _with_mean(self, plain: Vector) -> Vector:
        return stacked([plain[0] + self._w_of_mean(plain[-1]), plain[1:]], plain)

    def moved(self, move: Vector, plane: Plane) -> Vector:
        """The point plus a ``move`` that takes it to the plane.

        The mean can rise very steeply with the spread, so there the move is made in the design's
        coordinates, and stops where it meets the plane.
        """
        if not self.of_mean:
            return self.point + move
        origin, move = jax.jvp(self.plain, (self.point,), (move,))
        side = dot(plane[0], self.point) - plane[1]

        def halve(_: int, state: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            point, move = state
            trial = point + move
            short = (side * (dot(plane[0], self._with_mean(trial)) - plane[1]) > 0) & (
                trial[-1] > 0
            )
            return jnp.where(short[None], trial, point), move / 2

        return self._with_mean(lax.fori_loop(0, 24, halve, (origin, move / 2))[0])

    def plain(self, point: Vector) -> Vector:
        """``point`` in the design's own coordinates."""
        if not self.of_mean:
            return point
        return stacked([point[0] - self._w_of_mean(point[-1]), point[1:]], point)

    def has_infinite_mean(self, point: Vector) -> Each:
        if not self.of_mean:
            return jnp.zeros_like(self.active)
        return 1 / self.design.shape(point) > self._widest_spread()

    def _widest_spread(self) -> Each:
        """The greatest spread at which the mean is taken to be finite.

        It is just short of 1 if the mean is infinite from there on, as the log-logistic's is.
        """
        one = jnp.ones_like(self.ridge)
        finite = jnp.isfinite(self.model.family.log_standard_mean(one))
        return jnp.where(finite, jnp.inf, one - np.finfo(one.dtype).eps ** 0.25)

    def _w_of_mean(self, last: Each) -> Each:
        """The standardised log time of the mean life, given a point's ``last`` coordinate.

        Past the widest spread the log of the mean goes on straight, to keep searches finite.
        """
        spread = self.design.scale[-1] / last
        held = jnp.minimum(spread, self._widest_spread())
        log_mean, slope = slope_of(self.model.family.log_standard_mean, held)
        return (log_mean + slope * (spread - held)) / spread

    def misfit(self, point: Vector) -> Expansion:
        """Minus the log likelihood, with the penalties."""
        is_last, shape = (places(point) == len(point) - 1).astype(point.dtype), point[-1]
        point, wall = self.plain(point), is_last * (self.barrier / shape)[None]
        penalties = Expansion(
            self.ridge * dot(point, point) / 2 - self.barrier * log(shape),
            self.ridge[None] * point - wall,
            identity(point) * (self.ridge[None] + wall / shape[None])[None],
        )
        found = expanded_misfit(self.model.family, self.design, point).plus(penalties)
        if not self.of_mean:
            return found
        (value, gradient, hessian), (_, slope, bend) = found, derivatives(self._w_of_mean, shape)
        cross = outer(is_last * slope[None], hessian[0])
        corner = outer(is_last * (slope**2 * hessian[0, 0] - bend * gradient[0])[None], is_last)
        gradient -= is_last * (slope * gradient[0])[None]
        return Expansion(value, gradient, hessian - cross - cross.swapaxes(0, 1) + corner)

    def plain_normal(self, normal: Vector, point: Vector) -> Vector:
        """The normal at ``point`` of a plane, in the design's own coordinates."""
        if not self.of_mean:
            return normal
        slope = slope_of(self._w_of_mean, point[-1])[1]
        return stacked([normal[:-1], normal[-1] + normal[0] * slope], normal)

    def best(self, start: Vector, plane: Plane | None = None) -> tuple[Vector, Each]:
        """The likeliest point, on ``plane`` if given, with no derivative; and if it was found."""
        design, normal = lax.stop_gradient((self.design, plane and plane[0]))
        faint = jnp.maximum(self.ridge, self.barrier)
        best = minimise(
            self._replace(design=design).misfit,
            lax.stop_gradient(start),
            design.free,
            self.active,
            jnp.where(faint > 0, faint / 100, tolerance_for(design)),
            normal=normal,
        )
        return benign_point(best.converged, best.point), best.converged

    def settled(self, point: Vector, plane: Plane | None = None) -> Vector:
        """The ``point`` that ``best`` found, with its derivative in the data.

        A Newton step from it goes nowhere, but carries that derivative.
        """
        here, design, normal = self.misfit(point), self.design, None
        gradient, hessian = here.gradient, lax.stop_gradient(here.hessian)
        if plane is not None:
            moving = jnp.where(design.free, plane[0], 0)
            normal = lax.stop_gradient(moving)
            size = dot(normal, normal)
            across = normal * ((plane[1] - dot(plane[0], point)) / size)[None]
            gradient -= moving * lax.stop_gradient(dot(normal, gradient) / size)[None]
            point, gradient = point + across, gradient + times(hessian, across)
        # The step is linear in the gradient, so its matrix is found apart from any derivative.
        columns = jax.vmap(lambda x: direction(x, hessian, design.free, normal)[0])(identity(point))
        return point + times(lax.stop_gradient(columns), gradient)

    def covariance(self, hessian: Matrix) -> tuple[Matrix, Each]:
        """The inverse and log determinant of the free coordinates' part of ``hessian``."""
        free = self.design.free & self.active[None]
        inverse, log_determinant = inverse_and_log_determinant(restricted(hessian, free))
        return jnp.where(free[None] & free[:, None], inverse, 0), log_determinant


def peak_of(
    model: RegressionPlan, cases: Cases, used: Array | None
) -> tuple[Peak, Each, Diagnosis]:
    """The peak, each dataset's ``Basis``, and what if anything is wrong with it."""
    problem = problem_of(cases, used, None)
    frozen = lax.stop_gradient(problem)
    design = frozen.prepared(model)[0]
    found = search(model, design, None, None, screened(frozen.sample, frozen.x))
    status = found.verdict.status
    limit = has_a_limit(model, design, status)
    if design.sample.entry is not None:
        # The likelihood is not concave, so a limit in the spread need not be its highest value.
        limit &= (status == Status.UNBOUNDED_COEFFICIENT.value) | ~jnp.any(
            design.sample.entry > 0, 0
        )
    of_spread = (Status.EXACT_FIT, Status.NO_SPREAD, Status.UNIDENTIFIED_SPREAD, Status.RUNS_AWAY)
    nothing = ~limit & among(status, *of_spread)
    ok, faint = (status == 0) | limit, np.finfo(found.value.dtype).eps ** 0.5
    # With one inspection each, the likelihood stays finite as the shape falls to 0.
    walled = ok & design.sample.inspected_once & (not model.known_spread)
    ridge, barrier = (faint * x.astype(found.value.dtype) for x in (limit, walled))
    design = problem.benign_unless(ok).prepared(model)[0]
    peak = Peak(model, design, ridge, barrier, ok, found.point)
    point, converged = peak.best(benign_point(status == 0, found.point))
    point = peak.settled(point)
    # A direction that holds the spread and lowers the survivors' w takes away their hazard.
    frozen_design = lax.stop_gradient(design)
    lowering = -weighted_sums(frozen_design.features, frozen_design.sample.survived)
    held = design.free & (places(point) < len(point) - 1)
    spared = jnp.any(nearest_direction(frozen_design, lowering, held, limit) != 0, 0)
    basis = first_fault(
        (spared, Basis.NO_FAILURES.value),
        (limit, Basis.LIMIT.value),
        (nothing, Basis.NOTHING.value),
    )
    status = first_fault((~ok & ~nothing, status), (ok & ~converged, Status.NOT_CONVERGED))
    return peak._replace(point=point), basis, found.verdict._replace(status=status)
