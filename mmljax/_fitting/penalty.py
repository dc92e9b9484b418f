"""What MML adds to the likelihood, as jets: the tuned form of ``codelength.assertion``."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model import information
from .._model.codelength import assertion, lattice_term
from .._model.families.base import Family, Information
from .._model.information import CensoringLaw, Source, information_source, log_determinant
from .._model.priors import Exposure, Prior
from .._numerics.elementary import log, log_ratio, slope_of
from .._numerics.jet import Jet, apply_two, as_jet
from .._numerics.shapes import Each, Rows
from .._observations.sample import Sample
from .._observations.schemes import Inspections, TypeI, TypeII
from .charts import Totals, View
from .inspected import Schedule
from .points import Points, sum_over
from .problem import relative_point
from .weibull_ends import information_sums

# Up to this many rows, comparing every pair is quicker than XLA's sort. A lone dataset
# leaves the vector lanes empty, and gains less.
_PAIRWISE_ROWS = 256
_UNROLLED_ROWS = 32


class Ends(NamedTuple):
    """The censoring law on the chart's log time scale; ``last`` is its last point."""

    points: Points
    uncensored: Each
    last: Each


class Expected(NamedTuple):
    """What a test is expected to yield: jets, or arrays where the scheme fixes them."""

    log_determinant: Any
    exposure: Exposure | None


class MessagePenalty(eqx.Module):
    prior: Prior
    design: Ends | Schedule | Expected
    log_unit: Each
    constant: Each
    family: type[Family] = eqx.field(static=True)
    known_spread: bool = eqx.field(static=True)

    def __call__(self, view: View) -> Jet:
        design, log_spread = self.design, view.log_shape * -1
        if isinstance(design, Schedule):
            design = self._inspected(view, design)
        expected = self._expected(view, design) if isinstance(design, Ends) else design
        exposure = jax.tree.map(as_jet, expected.exposure)
        location = view.offset * log_spread.exp() + self.log_unit
        log_prior = self.prior.log_density(
            self.family, location, log_spread, self.known_spread, exposure
        )
        return view.log_shape - log_prior + expected.log_determinant * 0.5 + self.constant

    def _inspected(self, view: View, schedule: Schedule) -> Expected:
        aa, ab, bb, failing = schedule.information(self.family, view.shape, view.offset)
        exposure = Exposure(failing.log(), aa.log()) if self.prior.uses_exposure else None
        return Expected((aa if self.known_spread else aa * bb - ab * ab).log(), exposure)

    def _expected(self, view: View, ends: Ends) -> Expected:
        family = self.family
        last = view.shape.value * ends.last - view.offset.value
        top = jnp.where(ends.uncensored > 0, family.saturation, last)
        top = jnp.minimum(top, family.saturation)
        # Any constant centre and unit give the same determinant. These avoid cancellation
        # and underflow.
        centre = jnp.minimum(top, 0)
        log_unit = family.standard_log_pdf(centre)
        wanted = 1 if self.known_spread else 3
        with_cdf = self.prior.uses_exposure and not family.proportional_hazards

        def entries(u: Array) -> list[tuple[Array, Array, Array]]:
            limit, about, unit = (jnp.broadcast_to(x, u.shape) for x in (top, centre, log_unit))
            u = jnp.minimum(u, limit)

            # The derivative of the information in u is the integrand that defines it.
            def integrand(w: Array) -> list[Array]:
                density, a = jnp.exp(family.standard_log_pdf(w) - unit), family.hazard_slope(w)
                b = 1 + (w - about) * a
                products = [density * a * a, density * a * b, density * b * b]
                return products[:wanted] + [density] * with_cdf

            kernel = family.censored_information(u)
            values = [jnp.exp(kernel.log_unit - unit) * x for x in kernel.about(about)[:wanted]]
            if with_cdf:
                values.append(jnp.exp(family.standard_log_cdf(u) - unit))
            return list(zip(values, *slope_of(integrand, u), strict=True))

        zero = jnp.zeros((1,), centre.dtype)
        complete = family.complete_information(zero)
        limits = [jnp.exp(complete.log_unit) * x for x in complete.about(zero)[:wanted]]
        weight = ends.uncensored * jnp.exp(-family.standard_log_pdf(zero))
        if family.proportional_hazards:
            frame = (top, centre, log_unit)
            sums = information_sums(ends.points, view.shape, view.offset, *frame)[:wanted]
        else:
            sums = sum_over(ends.points, entries, view.shape, view.offset)
        aa, *rest = (x + weight * y for x, y in zip(sums, limits + [1] * with_cdf, strict=True))
        exposure = None
        if self.prior.uses_exposure:
            log_information = aa.log() + log_unit
            log_failing = rest[-1].log() + log_unit if with_cdf else log_information
            exposure = Exposure(log_failing, log_information)
        if self.known_spread:
            return Expected(aa.log() + log_unit, exposure)
        return Expected((aa * rest[1] - rest[0] * rest[0]).log() + 2 * log_unit, exposure)


class PlainPenalty(eqx.Module):
    """The same for rows with upper bounds or entry ages, by autodiff of the plain formula."""

    prior: Prior
    sample: Sample
    source: Source
    family: type[Family] = eqx.field(static=True)
    known_spread: bool = eqx.field(static=True)

    def __call__(self, view: View) -> Jet:
        def stated(location: Each, log_spread: Each) -> Each:
            point = relative_point(self.sample, location, log_spread)
            return assertion(
                self.family, point, self.sample, self.source, self.prior, self.known_spread
            )

        log_spread = view.log_shape * -1
        return apply_two(stated, view.offset * log_spread.exp(), log_spread) + (
            0.5 if self.known_spread else 1
        )


class ShapePenalty(eqx.Module):
    """``power * log shape``: Yang and Xie's adjustment of the profile likelihood."""

    power: Each

    def __call__(self, view: View) -> Jet:
        return view.log_shape * self.power


def message_penalty(
    family: type[Family],
    prior: Prior,
    sample: Sample,
    log_time: Rows,
    totals: Totals,
    known_spread: bool,
    lump: bool,
) -> MessagePenalty | PlainPenalty:
    scheduled = isinstance(sample.scheme, Inspections) and sample.entry is None
    if sample.windowed and not scheduled:
        return PlainPenalty(prior, sample, information_source(family, sample), family, known_spread)
    parameters = 1 if known_spread else 2
    constant = parameters / 2 * (1 + log(totals.n)) + lattice_term(parameters)
    design: Ends | Schedule | Expected
    if scheduled:
        design = Schedule.of(sample)
    elif isinstance(sample.scheme, TypeI):
        end = log_ratio(sample.scheme.time, sample.largest)
        design = Ends(Points(end[None], jnp.ones_like(end)[None]), jnp.zeros_like(end), end)
    elif sample.complete or isinstance(sample.scheme, TypeII):
        matrix = _fixed_information(family, sample, totals, lump)
        exposure = Exposure(
            log(totals.failures / totals.n),
            log_determinant(matrix, known_spread=True),
            log_determinant(matrix) if isinstance(sample.scheme, TypeII) else None,
        )
        design = Expected(
            log_determinant(matrix, known_spread), exposure if prior.uses_exposure else None
        )
    else:
        design = _estimated_ends(sample, log_time, totals, lump)
    return MessagePenalty(prior, design, log(sample.largest), constant, family, known_spread)


def _fixed_information(
    family: type[Family], sample: Sample, totals: Totals, lump: bool
) -> Information:
    if sample.complete:
        return family.complete_information(totals.n)
    counts = (totals.failures, totals.n - totals.failures)
    each = functools.partial(information.type_two_information, family)

    def once(*counts: Array) -> Information:
        first = each(*(x[:1] for x in counts))
        return Information(*(jnp.broadcast_to(x, totals.n.shape) for x in first))

    if not lump:
        return each(*counts)
    alike = jnp.all((counts[0] == counts[0][:1]) & (counts[1] == counts[1][:1]))
    return lax.cond(alike, once, each, *counts)


def _estimated_ends(sample: Sample, log_time: Rows, totals: Totals, lump: bool) -> Ends:
    def estimate() -> tuple[Array, Array]:
        short = len(log_time) <= (_PAIRWISE_ROWS if totals.n.size > 1 else _PAIRWISE_ROWS // 4)
        return (pairwise_law(sample) if short else information.kaplan_meier_law(sample))[1:]

    end = jnp.zeros_like(totals.n)
    if not lump:
        mass, uncensored = estimate()
        return Ends(Points(log_time, mass), uncensored, end)
    lumped = jnp.all(sample.singly_censored)
    censored = (totals.n > totals.failures).astype(end.dtype)
    # Lumped points are never read, so any array of their shape stands in for the masses.
    mass, uncensored = lax.cond(lumped, lambda: (log_time, 1 - censored), estimate)
    return Ends(Points(log_time, mass, lumped, censored), uncensored, end)


def pairwise_law(sample: Sample) -> CensoringLaw:
    """``kaplan_meier_law`` without a sort."""
    time, count, survived = sample.time, sample.count, sample.survived
    index = lax.broadcasted_iota(np.int32, time.shape, 0)
    # At a tie, failures come first and then the rows keep their order.
    rank = jnp.where(survived > 0, index + len(time), index)

    def over_rows(update: Callable, start: Rows, *rows: Rows) -> Rows:
        def step(total: Array, row: tuple) -> tuple[Array, None]:
            return update(total, *(x[None] for x in row)), None

        if time.size > 1024 and len(time) <= _UNROLLED_ROWS:
            return functools.reduce(lambda x, row: step(x, row)[0], zip(*rows, strict=True), start)
        return lax.scan(step, start, rows, unroll=4 if time.size > 1024 else 1)[0]

    def add_unless_earlier(total: Rows, other: Array, other_rank: Array, units: Array) -> Rows:
        return total + jnp.where((other < time) | ((other == time) & (other_rank < rank)), 0, units)

    # Without the barriers, XLA works each row's values out again for every other row.
    rank = lax.optimization_barrier(rank.astype(time.dtype))
    at_risk = lax.optimization_barrier(
        over_rows(add_unless_earlier, jnp.zeros_like(time), time, rank, count)
    )
    share = survived / jnp.where(survived > 0, at_risk, 1)
    kept = lax.optimization_barrier(1 - share)
    mass = over_rows(
        lambda total, more, x: total * jnp.where(more > at_risk, x, 1), share, at_risk, kept
    )
    return CensoringLaw(time, mass, jnp.prod(kept, 0))
