"""A regression's data in the coordinates where its likelihood is concave.

A point is ``(offset, effects, shape)``, and each row's ``w`` is its product with the row's
``(-1, -z, y)``. Here ``z`` and ``y`` are the covariates and the log time, centred and scaled to
lie within 1 of 0, so nothing depends on their units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._numerics.elementary import log, log_ratio
from ..._numerics.shapes import Columns, Each, Matrix, Rows, Vector
from ..._numerics.small_matrices import combination, dot, stacked, weighted_products, weighted_sums
from ..._observations.sample import Sample


class Parameters(NamedTuple):
    intercept: Each
    coefficients: Vector
    spread: Each


class Design(NamedTuple):
    """A regression's data: the sample, and its covariates and log times centred and scaled.

    ``features`` holds each row's ``(-1, -z, y)``. ``centre`` and ``scale`` lead back to the user's
    units.
    """

    sample: Sample
    features: Columns
    centre: Vector  # of the covariates, then the log time
    scale: Vector
    products: Matrix  # the features' mean products, over the units
    free: Vector  # the coordinates that are estimated; other effects are 0, and the spread 1

    @classmethod
    def of(cls, sample: Sample, x: Columns, used: Vector, known_spread: bool) -> "Design":
        present, n = (sample.count > 0)[None], sample.n[None]

        def scaled(columns: Columns) -> tuple[Columns, Vector, Vector]:
            centre = weighted_sums(jnp.where(present, columns, 0), sample.count) / n
            columns = jnp.where(present, columns - centre[:, None], 0)
            scale = lax.stop_gradient(jnp.max(jnp.abs(columns), 1))
            return columns, centre, jnp.where(scale > np.finfo(x.dtype).tiny, scale, 1)

        (z, *of_x), (y, time_centre, time_scale) = scaled(x), scaled(sample.log_time[None])
        # With a known spread the time stays unscaled, so that the shape is 1.
        of_time = (time_centre, jnp.ones_like(n) if known_spread else time_scale)
        centre, scale = map(jnp.concatenate, zip(of_x, of_time, strict=True))
        z, y = z * (-1 / scale[:-1, None]), y * (1 / scale[-1:, None])
        features = jnp.concatenate([-jnp.ones_like(y), z, y])
        products = weighted_products(features, sample.count) / n[None]
        always = jnp.ones(n.shape, bool)
        free = jnp.concatenate([always, used, always & (not known_spread)])
        return cls(sample, features, centre, scale, products, free)

    def using(self, used: Vector) -> "Design":
        """The same data, with only the ``used`` covariates' effects free."""
        return self._replace(free=jnp.concatenate([self.free[:1], used, self.free[-1:]]))

    def thinned(self, stride: int) -> "Design":
        """Every ``stride``-th row, in the same coordinates."""
        rank = self.sample.time.ndim
        sample = jax.tree.map(lambda x: x[::stride] if x.ndim == rank else x, self.sample)
        return self._replace(sample=sample, features=self.features[:, ::stride])

    @property
    def dimension(self) -> Each:
        """The number of coefficients in use."""
        return jnp.sum(self.free[1:-1].astype(self.scale.dtype), 0)

    def standardised(self, point: Vector) -> Rows:
        """Each row's ``w`` at its own time."""
        return combination(self.features, point)

    def shape(self, point: Vector) -> Each:
        """The reciprocal of the spread."""
        return point[-1] / self.scale[-1]

    def at_time(self, point: Vector, w: Rows, time: Array) -> Array:
        """Each row's ``w`` at another time."""
        distance = log_ratio(time, jnp.broadcast_to(self.sample.time, time.shape))
        return jnp.broadcast_to(w, time.shape) + distance * jnp.broadcast_to(
            self.shape(point), time.shape
        )

    @property
    def time_origin(self) -> Each:
        """The log time at which ``y`` is 0."""
        return self.centre[-1] + log(self.sample.largest)

    def central_location(self, point: Vector) -> Each:
        """The location at the mean of the covariates."""
        return point[0] / self.shape(point) + self.time_origin

    def parameters(self, point: Vector) -> Parameters:
        """The intercept, coefficients and spread at ``point``, in the user's units."""
        spread = 1 / self.shape(point)
        coefficients = point[1:-1] * spread[None] / self.scale[:-1]
        intercept = self.central_location(point) - dot(coefficients, self.centre[:-1])
        return Parameters(intercept, coefficients, spread)

    def point_of(self, intercept: Each, coefficients: Vector, spread: Each) -> Vector:
        """The inverse of ``parameters``."""
        offset = intercept + dot(coefficients, self.centre[:-1]) - self.time_origin
        parts = [offset, coefficients * self.scale[:-1], self.scale[-1]]
        return stacked(parts, coefficients) / spread[None]
