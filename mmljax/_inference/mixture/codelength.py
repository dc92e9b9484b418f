"""The codelength of a mixture for one dataset; docs/mixtures.md derives it.

Arrays have room for the largest number of components, and ``size`` says how many are in
use, so one compiled program serves every size.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, logsumexp

from ..._model.codelength import lattice_term
from ..._model.families.base import Family, Information
from ..._model.information import CensoringLaw, kaplan_meier_law, log_determinant, mix
from ..._model.priors import log_half_cauchy
from ..._numerics.elementary import log, log_ratio, softplus
from ..._observations.sample import Sample

_CENSORING_ATOMS = 16
# A component needs this many failures' worth of membership away from its commonest time.
_LEAST_SUPPORT = 1.5


class Observations(NamedTuple):
    """One dataset in order of time. Log times are centred and scaled to about [-1, 1]."""

    x: Array
    failed: Array
    survived: Array | None
    law: CensoringLaw | None
    n: Array
    centre: Array
    half_range: Array
    log_jacobian: Array  # turns the density of x into that of time

    @classmethod
    def of(cls, sample: Sample) -> "Observations":
        time, count, failed = sample.in_order()
        log_time = log_ratio(time, sample.largest)
        half_range = (log_time[-1] - log_time[0]) / 2
        x = (log_time - log_time[0]) / half_range - 1
        law = None
        if not sample.complete:
            full = kaplan_meier_law(sample)
            reached = jnp.cumsum(full.mass[sample.order()])
            levels = (np.arange(_CENSORING_ATOMS, dtype=x.dtype) + 0.5) / _CENSORING_ATOMS
            atoms = x[jnp.searchsorted(reached, levels * reached[-1])]
            law = CensoringLaw(
                atoms, jnp.full_like(atoms, reached[-1] / len(atoms)), full.uncensored
            )
        return cls(
            x,
            failed,
            None if sample.complete else count - failed,
            law,
            sample.n,
            jnp.log(time[0]) + half_range,
            half_range,
            -jnp.sum(failed * jnp.log(time * half_range)),
        )


class Mixture(NamedTuple):
    """Rows of ``point`` are logits, locations and log spreads, on the scale of ``x``."""

    family: type[Family]
    point: Array
    size: Array

    @property
    def used(self) -> Array:
        return jnp.arange(self.point.shape[1], dtype=np.int32) < self.size

    @property
    def log_weights(self) -> Array:
        return jax.nn.log_softmax(jnp.where(self.used, self.point[0], -1e4))

    def _standardised(self, x: Array) -> Array:
        return (x[None] - self.point[1][:, None]) * jnp.exp(-self.point[2])[:, None]

    def joint(self, data: Observations) -> Array:
        """The log of weight times likelihood, by component and row."""
        # Beyond this a component has no share in a row, and must not overflow.
        w = jnp.minimum(self._standardised(data.x), 40)
        terms = self.family.standard_log_pdf(w) - self.point[2][:, None]
        if data.survived is not None:
            terms = jnp.where(data.failed[None] > 0, terms, self.family.standard_log_survival(w))
        return jnp.where(self.used[:, None], terms + self.log_weights[:, None], -1e30)

    def log_likelihood(self, data: Observations) -> Array:
        joint = self.joint(data)
        largest = lax.stop_gradient(jnp.max(joint, 0))
        rows = largest + log(jnp.sum(jnp.exp(joint - largest[None]), 0))
        count = data.failed if data.survived is None else data.failed + data.survived
        return jnp.sum(count * rows)

    def information(self, data: Observations) -> Information:
        """Each component's information per unit, as if memberships were known."""
        like = self.point[1]
        if data.law is None:
            return self.family.complete_information(like)
        u = self._standardised(data.law.time).T
        mass = jnp.broadcast_to(data.law.mass[:, None], u.shape)
        return mix(self.family, u, mass, jnp.broadcast_to(data.law.uncensored, like.shape))

    def overhead(self, data: Observations) -> Array:
        """The codelength less the negative log likelihood."""
        _, location, log_spread = self.point
        size, log_n = self.size.astype(location.dtype), jnp.log(data.n)
        log_prior = log_half_cauchy(log_spread + jnp.log(data.half_range))
        log_prior -= math.log(math.pi) + jnp.log1p(location**2)
        volume = log_n + self.log_weights + log_determinant(self.information(data)) / 2 - log_spread
        # A statement cannot have negative length, however little is known of a component.
        components = softplus(2 * (volume - log_prior + lattice_term(2))) / 2 - lattice_term(2)
        each = jnp.sum(jnp.where(self.used, components - self.log_weights / 2, 0))
        weights = (size - 1) / 2 * log_n - gammaln(size)
        lattices = [lattice_term(3 * k - 1) + (3 * k - 1) / 2 for k in range(1, len(location) + 1)]
        lattice = jnp.asarray(lattices, location.dtype)[self.size - 1]
        return size * math.log(2) + weights + each - gammaln(size + 1) + lattice

    def bic_penalty(self, data: Observations) -> Array:
        """In nats: half the usual BIC scale."""
        return (3 * self.size.astype(data.n.dtype) - 1) / 2 * jnp.log(data.n)

    def admissible(self, data: Observations) -> Array:
        """Whether no component has collapsed onto one time, or lost its failures."""
        joint = self.joint(data)
        held = data.failed[None] * jnp.exp(joint - logsumexp(joint, 0, keepdims=True))
        group = jnp.cumsum(jnp.diff(data.x, prepend=data.x[:1]) > 0, dtype=np.int32)
        commonest = jnp.max(jax.ops.segment_sum(held.T, group, len(group)), 0)
        return (self.size == 1) | jnp.all(
            (jnp.sum(held, 1) - commonest >= _LEAST_SUPPORT) | ~self.used
        )
