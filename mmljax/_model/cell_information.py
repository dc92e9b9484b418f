"""A family's expected information when units enter late or are inspected.

Ages are cut into cells, in each of which units are watched in one way: see ``watching.Cells``. The
formulas are written once, for arrays and for the solver's ``Jet`` alike. Whatever depends on one
age is found once at each edge, which two cells share.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics import jet
from .._numerics.elementary import log
from .._numerics.shapes import Each, Nodes, shifted
from .families.base import Family, Information
from .running_information import information_after, information_before
from .watching import Cells

# Beyond this cumulative hazard, a difference of the kernel's values would lose its digits.
_FAR_HAZARD = 8.0


class _Edges(NamedTuple):
    """``w`` at the cells' edges, with a centre and a log unit as in ``Information``.

    Those two keep sums over the edges from cancelling or underflowing.
    """

    family: type[Family]
    w: Any
    regular: Nodes  # neither birth nor infinity, and beside a cell that is watched
    centre: Nodes
    log_unit: Nodes

    def at(self, function: Any) -> Any:
        """An elementwise function of ``w``, or several, and 0 where an edge is not regular."""

        def masked(w: Array) -> Any:
            # Later than this a hazard's derivatives could overflow, and no unit survives.
            latest = np.log(np.finfo(w.dtype).max).item() / 4
            limit = latest if self.family.proportional_hazards else np.inf
            found = function(jnp.where(self.regular, jnp.minimum(w, limit), self.centre))
            return [jnp.where(self.regular, x, 0) for x in found]

        return jet.apply(masked, self.w)

    @property
    def unit(self) -> Nodes:
        """``exp(log_unit)`` with a floor, below which hazards are in proportion to chances.

        Their size then does not matter.
        """
        return jnp.maximum(jnp.exp(self.log_unit), np.finfo(self.centre.dtype).eps ** 2)

    def scaled_hazard(self, w: Array) -> list[Array]:
        """The cumulative hazard at ``w``, divided by ``exp(log_unit)``."""
        if self.family.proportional_hazards:
            return [jnp.exp(w - self.log_unit)]
        hazard = -self.family.standard_log_survival(w)
        faint = hazard < np.finfo(w.dtype).eps
        chance = jnp.exp(
            self.family.standard_log_cdf(jnp.where(faint, w, self.centre)) - self.log_unit
        )
        return [jnp.where(faint, chance, hazard / self.unit)]


def cell_information(
    family: type[Family], cells: Cells, n: Each, w: Any, ok: Each
) -> tuple[Information, Any]:
    """One unit's information, and the log of its chance of being seen to fail.

    ``w`` stands at ``cells.finite_edges``.
    """
    watched, value = cells.watched, lax.stop_gradient(jet.value_of(w))
    open_ended = watched & (cells.end == jnp.inf)
    beside = _at_starts(watched) | _at_ends(watched)
    regular = beside & (cells.edges > 0) & (cells.edges < jnp.inf)
    top = jnp.max(jnp.where(open_ended, 0, jnp.where(watched, value[1:], -jnp.inf)), 0)
    centre = jnp.where(top > -jnp.inf, jnp.minimum(top, 0), 0)[None]
    edges = _Edges(family, w, regular, centre, family.standard_log_pdf(centre))

    (hazard,) = edges.at(edges.scaled_hazard)
    within = jet.where(watched & ~open_ended, _differences(hazard))
    kept, chance = jet.apply(lambda x: _outcomes(x, open_ended, edges.unit), within)
    units, survivors = cells.units / n[None], None
    if cells.carried is None:
        at_risk = jet.apply(jnp.exp, jet.linear(lambda x: x[:-1], hazard) * -edges.unit) * units
    else:
        survivors = expected_survivors(units, cells.carried, kept)
        at_risk = jet.linear(shifted, survivors) * cells.carried + units

    parts, continuous = [], watched
    if cells.inspected is not None:
        inspected = watched & cells.inspected & ~open_ended
        if not cells.declared:
            # Inspecting so thin a cell loses nothing, to rounding.
            thinnest = 1e-5 if value.dtype == np.float64 else 3e-3
            inspected &= (cells.start == 0) | (value[1:] - value[:-1] > thinnest)
        parts.append(_by_inspection(edges, inspected, at_risk * kept, chance))
        continuous &= ~inspected
    if not cells.declared:
        parts.append(_by_watching(edges, cells, continuous, units, survivors, at_risk, hazard))
    entries = [sum(x[1:], x[0]) for x in zip(*parts, strict=True)]
    same = family.proportional_hazards and cells.inspected is None
    failing = entries[0] if same else jet.total(at_risk * jet.where(watched, chance))
    # A faulty dataset may have no information, whose log would reach the prior's derivatives.
    aa, ab, bb, failing = map(jet.where, [ok] * 4, [*entries, failing], (1, 0, 1, 1))
    log_unit = edges.log_unit[0]
    return Information(log_unit, centre[0], aa, ab, bb), jet.apply(log, failing) + log_unit


def _at_starts(x: Nodes) -> Nodes:
    """Each cell's value at its first edge, and 0 at the last edge of all."""
    return jnp.concatenate([x, jnp.zeros_like(x[:1])])


def _at_ends(x: Nodes) -> Nodes:
    return jnp.concatenate([jnp.zeros_like(x[:1]), x])


def _differences(at_edges: Any) -> Any:
    return jet.linear(lambda x: x[1:] - x[:-1], at_edges)


def _outcomes(scaled_hazard: Nodes, open_ended: Nodes, unit: Nodes) -> list[Nodes]:
    """The chance of outliving each cell, and the chance of failing in it divided by ``unit``."""
    # Rounding can leave a vast hazard's difference negative.
    log_kept = jnp.minimum(-unit * scaled_hazard, 1e-3)
    chance = jnp.where(open_ended, 1, -jnp.expm1(log_kept)) * (1 / unit)
    return [jnp.where(open_ended, 0, jnp.exp(log_kept)), chance]


def expected_survivors(entering: Nodes, carried: Nodes, kept: Any) -> Any:
    """The units alive and watched at each cell's end, if a share ``kept`` outlives each."""

    def step(survivors: Array, cell: tuple) -> tuple[Array, Array]:
        before, share = (jet.unpacked(x, kept) for x in (survivors, cell[2]))
        return (jet.packed((before * cell[1] + cell[0]) * share),) * 2

    shares = jnp.moveaxis(jet.packed(kept), 0, 1)
    found = lax.scan(step, jnp.zeros_like(shares[0]), (entering, carried, shares))[1]
    return jet.unpacked(jnp.moveaxis(found, 1, 0), kept)


def _by_inspection(edges: _Edges, inspected: Nodes, passing: Any, chance: Any) -> list:
    """The three entries of the information from the cells that end in an inspection.

    An inspection is a Bernoulli trial, whose score is the change in the cumulative hazard's.
    """

    def scores(w: Array) -> list[Array]:
        rate = jnp.exp(edges.family.standard_log_hazard(w) - edges.log_unit)
        return [rate, rate * (w - edges.centre)]

    size = lax.stop_gradient(jet.value_of(chance))
    tried = inspected & (size > np.finfo(size.dtype).tiny ** 0.9)
    # Over its own value a chance is 1, so the derivatives of its reciprocal cannot overflow.
    scale = jnp.where(tried, 1 / size, 0)
    weight = passing * jet.apply(jnp.reciprocal, jet.where(tried, chance * scale, 1))
    a, b = map(_differences, edges.at(scores))
    by_a, by_b = (weight * (x * scale) for x in (a, b))
    return [jet.total(x) for x in (by_a * a, by_a * b, by_b * b)]


def _by_watching(
    edges: _Edges,
    cells: Cells,
    continuous: Nodes,
    units: Nodes,
    survivors: Any,
    at_risk: Any,
    hazard: Any,
) -> list:
    """The three entries of the information from the cells in which failures are seen as they occur.

    A cell gives the difference of a running information at its ends, so each edge has a weight. The
    running information is that before the edge, or far in the tail minus that after it. A cell that
    passes from one to the other adds the complete information.
    """
    family, centre, log_unit = edges.family, edges.centre, edges.log_unit
    seen, open_ended = continuous.astype(centre.dtype), cells.end == jnp.inf
    complete = family.complete_information(centre[0])
    # Only a cell that passes needs this, and then the centre is 0.
    scale = jnp.exp(complete.log_unit - family.standard_log_pdf(0 * centre[0]))
    whole = [scale * x for x in complete.about(0 * centre[0])]

    def before(w: Array) -> list[Array]:
        return information_before(family, jnp.minimum(w, family.saturation), centre, log_unit)

    if cells.carried is None:
        weight = _at_ends(seen * units) - _at_starts(seen * units)
        passing = jnp.sum(jnp.where(open_ended, seen * units, 0), 0)
        return [
            jet.total(x * weight) + y * passing
            for x, y in zip(edges.at(before), whole, strict=True)
        ]

    far = jet.value_of(hazard) * edges.unit > _FAR_HAZARD
    leaving, entering = _at_ends(seen) - _at_starts(seen * cells.carried), _at_starts(seen * units)
    weight = jet.linear(_at_ends, survivors) * leaving - entering
    # One over the chance of living to an edge.
    lift = jet.apply(jnp.exp, jet.where(~far, hazard * edges.unit))
    passes = continuous & ~far[:-1] & (far[1:] | open_ended)
    passing = jet.total(jet.where(passes, at_risk * jet.linear(lambda x: x[:-1], lift)))
    lifted = jet.where(~far, weight * lift)
    near = [
        jet.total(lifted * x) + passing * y for x, y in zip(edges.at(before), whole, strict=True)
    ]

    def with_tail() -> Array:
        def after(w: Array) -> list[Array]:
            found = information_after(family, 0, jnp.where(far, w, family.saturation / 2))
            return list(jnp.where(far[None], found, 0))

        inverse = jnp.exp(-family.standard_log_pdf(0 * centre[0]))
        return jnp.stack([jet.packed(jet.total(weight * x) * inverse) for x in edges.at(after)])

    nothing = jnp.zeros((3, *jet.packed(passing).shape), centre.dtype)
    needed = jnp.any(far & ((leaving != 0) | (entering != 0)))
    tail = lax.cond(needed, with_tail, lambda: nothing)
    return [x - jet.unpacked(y, x) for x, y in zip(near, tail, strict=True)]
