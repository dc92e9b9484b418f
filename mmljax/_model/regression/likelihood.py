"""A regression's likelihood, plainly and with its first two derivatives."""

import jax.numpy as jnp

from ..._numerics.elementary import log, log_ratio
from ..._numerics.jet import derivatives, derivatives_in_two
from ..._numerics.reductions import reduce_rows
from ..._numerics.shapes import Each, Rows, Vector
from ..._numerics.small_matrices import outer, places, weighted_products, weighted_sums
from ..._numerics.vector_newton import Expansion
from ..._observations.sample import Sample
from ..families.base import Family
from ..likelihood import Point, row_log_likelihoods
from .design import Design


def row_misfits(family: type[Family], design: Design, w: Rows, last: Rows) -> Rows:
    """Minus each row's log likelihood, from its ``w`` and a point's last coordinate."""
    sample, shape = design.sample, last / design.scale[-1:]
    point = Point(w, -log(shape), lambda time: w + shape * log_ratio(time, sample.time))
    return -row_log_likelihoods(family, point, sample)


def misfit(family: type[Family], design: Design, point: Vector) -> Each:
    """Minus the log likelihood."""
    return jnp.sum(row_misfits(family, design, design.standardised(point), point[-1:]), 0)


def left_out(design: Design) -> Each:
    """The constant that ``expanded_misfit`` leaves out of minus the log likelihood."""
    sample = design.sample
    if sample.windowed:
        return jnp.zeros_like(sample.largest)
    mean = jnp.sum(sample.failed * design.features[-1], 0) * design.scale[-1]
    return mean + sample.failures * (design.time_origin + log(design.scale[-1]))


def expanded_misfit(family: type[Family], design: Design, point: Vector) -> Expansion:
    """Minus the log likelihood, less ``left_out``, with its gradient and Hessian."""
    sample, features, last = design.sample, design.features, point[-1]
    w, is_last = design.standardised(point), (places(point) == len(point) - 1).astype(point.dtype)
    if sample.windowed:
        rows, (slope, rise), (bend, mixed, curve) = derivatives_in_two(
            lambda w, last: row_misfits(family, design, w, last),
            w,
            jnp.broadcast_to(last[None], w.shape),
        )
        value, rise, curve = reduce_rows(lambda *x: x, (rows, rise, curve))
        cross = outer(weighted_sums(features, mixed), is_last)
        cross += cross.swapaxes(0, 1)
    else:
        rows, slope, bend = _right_censored_terms(family, sample, w)
        rise = -sample.failures / last
        value = reduce_rows(lambda x: [x], (rows,))[0] - sample.failures * log(last)
        curve, cross = -rise / last, jnp.zeros_like(outer(point, point))
    gradient = weighted_sums(features, slope) + is_last * rise[None]
    hessian = weighted_products(features, bend) + cross + outer(is_last * curve[None], is_last)
    return Expansion(value, gradient, hessian)


def _right_censored_terms(family: type[Family], sample: Sample, w: Rows) -> tuple[Rows, Rows, Rows]:
    if family.proportional_hazards:
        hazard = sample.count * jnp.exp(w)
        return hazard - sample.failed * w, hazard - sample.failed, hazard

    def terms(w: Rows) -> Rows:
        failing = sample.failed * family.standard_log_pdf(w)
        return -failing - (
            0 if sample.complete else sample.survived * family.standard_log_survival(w)
        )

    return derivatives(terms, w)
