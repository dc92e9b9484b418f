"""What MML adds to the likelihood, as jets: the tuned form of ``message.assertion``."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model import information
from .._model.censoring import TypeI, TypeII
from .._model.elementary import log, log_ratio, slope_of
from .._model.family import Family
from .._model.information import CensoringLaw
from .._model.message import lattice_term
from .._model.priors import HalfCauchyPrior, Prior, SeparablePrior
from .._model.sample import Sample
from .charts import Totals, View
from .jet import Jet, map_two
from .points import Points, sum_over

# Up to this many rows, comparing every pair is quicker than XLA's sort.
_PAIRWISE_ROWS = 256


class Exposure(NamedTuple):
    """The censoring law on the chart's log time scale; ``end`` is its last point."""

    points: Points
    uncensored: Array
    end: Array


class MessagePenalty(eqx.Module):
    prior: Prior
    exposure: Exposure | None
    log_unit: Array
    constant: Array
    family: type[Family] = eqx.field(static=True)
    known_spread: bool = eqx.field(static=True)

    def __call__(self, view: View) -> Jet:
        penalty = view.log_shape - self._log_prior(view) + self.constant
        if self.exposure is None:
            return penalty
        return penalty + self._log_determinant(view, self.exposure) * 0.5

    def _log_prior(self, view: View) -> Jet:
        prior, family, log_spread = self.prior, self.family, view.log_shape * -1
        location = view.offset * log_spread.exp() + self.log_unit
        if not isinstance(prior, SeparablePrior):
            return map_two(
                lambda x, y: prior.log_density(family, x, y, self.known_spread),
                location,
                log_spread,
            )
        if isinstance(prior, HalfCauchyPrior):
            density = location.map(lambda x: prior.location_log_density(family, x))
        else:
            density = Jet(prior.location_log_density(family, self.log_unit))
        return density if self.known_spread else density + log_spread.map(prior.spread_log_density)

    def _log_determinant(self, view: View, exposure: Exposure) -> Jet:
        family = self.family
        last = view.shape.value * exposure.end - view.offset.value
        top = jnp.where(exposure.uncensored > 0, family.saturation, last)
        top = jnp.minimum(top, family.saturation)
        # Any constant centre and unit give the same determinant. These avoid cancellation
        # and underflow.
        centre = jnp.minimum(top, 0)
        log_unit = family.standard_log_pdf(centre)

        def entries(u: Array) -> list[tuple[Array, Array, Array]]:
            limit, about, unit = (jnp.broadcast_to(x, u.shape) for x in (top, centre, log_unit))
            u = jnp.minimum(u, limit)

            # The derivative of the information in u is the integrand that defines it.
            def integrand(w: Array) -> tuple[Array, Array, Array]:
                density, a = jnp.exp(family.standard_log_pdf(w) - unit), family.hazard_slope(w)
                b = 1 + (w - about) * a
                return density * a * a, density * a * b, density * b * b

            kernel = family.censored_information(u)
            values = [jnp.exp(kernel.log_unit - unit) * entry for entry in kernel.about(about)]
            rows = list(zip(values, *slope_of(integrand, u), strict=True))
            return rows[:1] if self.known_spread else rows

        zero = jnp.zeros((1,), centre.dtype)
        complete = family.complete_information(zero)
        weight = exposure.uncensored * jnp.exp(complete.log_unit - family.standard_log_pdf(zero))
        sums = sum_over(exposure.points, entries, view.shape, view.offset)
        aa, *rest = (x + weight * y for x, y in zip(sums, complete.about(zero), strict=False))
        if self.known_spread:
            return aa.log() + log_unit
        return (aa * rest[1] - rest[0] * rest[0]).log() + 2 * log_unit


class ShapePenalty(eqx.Module):
    """``power * log shape``: Yang and Xie's adjustment of the profile likelihood."""

    power: Array

    def __call__(self, view: View) -> Jet:
        return view.log_shape * self.power


def message_penalty(
    family: type[Family],
    prior: Prior,
    sample: Sample,
    log_time: Array,
    totals: Totals,
    known_spread: bool,
    lump: bool,
) -> MessagePenalty:
    parameters = 1 if known_spread else 2
    constant = parameters / 2 * (1 + log(totals.n)) + lattice_term(parameters)
    exposure = None
    if isinstance(sample.scheme, TypeI):
        end = log_ratio(sample.scheme.time, sample.largest)
        exposure = Exposure(Points(end[None], jnp.ones_like(end)[None]), jnp.zeros_like(end), end)
    elif sample.complete or isinstance(sample.scheme, TypeII):
        constant += _constant_log_determinant(family, sample, totals, known_spread, lump) / 2
    else:
        exposure = _estimated_exposure(sample, log_time, totals, lump)
    return MessagePenalty(prior, exposure, log(sample.largest), constant, family, known_spread)


def _constant_log_determinant(
    family: type[Family], sample: Sample, totals: Totals, known_spread: bool, lump: bool
) -> Array:
    if sample.complete:
        return information.log_determinant(family.complete_information(totals.n), known_spread)
    counts = (totals.failures, totals.n - totals.failures)

    def each(failures: Array, survivors: Array) -> Array:
        matrix = information.type_two_information(family, failures, survivors)
        return information.log_determinant(matrix, known_spread)

    def once(*counts: Array) -> Array:
        return jnp.broadcast_to(each(*(x[:1] for x in counts)), totals.n.shape)

    if not lump:
        return each(*counts)
    alike = jnp.all((counts[0] == counts[0][:1]) & (counts[1] == counts[1][:1]))
    return lax.cond(alike, once, each, *counts)


def _estimated_exposure(sample: Sample, log_time: Array, totals: Totals, lump: bool) -> Exposure:
    def estimate() -> tuple[Array, Array]:
        short = len(log_time) <= _PAIRWISE_ROWS
        return (pairwise_law(sample) if short else information.kaplan_meier_law(sample))[1:]

    end = jnp.zeros_like(totals.n)
    if not lump:
        mass, uncensored = estimate()
        return Exposure(Points(log_time, mass), uncensored, end)
    lumped = jnp.all(sample.singly_censored)
    censored = (totals.n > totals.failures).astype(end.dtype)
    # Lumped points are never read, so any array of their shape stands in for the masses.
    mass, uncensored = lax.cond(lumped, lambda: (log_time, 1 - censored), estimate)
    return Exposure(Points(log_time, mass, lumped, censored), uncensored, end)


def pairwise_law(sample: Sample) -> CensoringLaw:
    """``kaplan_meier_law`` without a sort."""
    time, count, survived = sample.time, sample.count, sample.survived
    unsigned = np.uint64 if time.dtype == np.float64 else np.uint32
    # Positive floats order as their bits do; the spare bit puts failures first at a tie.
    key = lax.bitcast_convert_type(time, unsigned) * 2 + (survived > 0).astype(unsigned)
    index = lax.broadcasted_iota(np.int32, key.shape, 0)

    def over_rows(update: object, start: Array, values: Array) -> Array:
        def step(total: Array, row: tuple) -> tuple[Array, None]:
            position, row_key, value = row
            earlier = row_key[None] < key + (position < index).astype(unsigned)
            return update(total, earlier, value[None]), None  # type: ignore[operator]

        rows = (jnp.arange(len(key), dtype=np.int32), key, values)
        return lax.scan(step, start, rows, unroll=4 if key.size > 1024 else 1)[0]

    at_risk = over_rows(
        lambda total, earlier, x: total + jnp.where(earlier, 0, x), jnp.zeros_like(time), count
    )
    share = survived / jnp.where(survived > 0, at_risk, 1)
    remaining = over_rows(
        lambda total, earlier, x: total * jnp.where(earlier, x, 1), jnp.ones_like(time), 1 - share
    )
    return CensoringLaw(time, share * remaining, jnp.prod(1 - share, 0))
