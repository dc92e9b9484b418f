"""The expected information of units watched through a sequence of cells."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics.elementary import log
from .._numerics.quadrature import gauss_laguerre
from .._numerics.shapes import Each, Nodes
from .families.base import Family, Information
from .watching import Cells

# Beyond this cumulative hazard, a difference of the kernel's values would lose its digits.
_FAR_HAZARD = 8.0


def _thinnest(dtype: np.dtype) -> float:
    """Inspecting a cell this thin in ``w`` loses nothing, to rounding."""
    return 1e-5 if dtype == np.float64 else 3e-3


def cell_information(
    family: type[Family], cells: Cells, n: Each, standardise: Callable[[Array], Array], ok: Each
) -> tuple[Information, Each]:
    """One unit's information, and the log of its chance of being seen to fail."""
    reached = (
        cells.units > 0 if cells.carried is None else (cells.end < jnp.inf) | (cells.carried > 0)
    )
    watched = reached & (cells.end > 0)
    born, open_ended = watched & (cells.start == 0), watched & (cells.end == jnp.inf)
    regular = jnp.stack([watched & ~born, watched & ~open_ended])
    ends = jnp.where(regular, jnp.stack([cells.start, cells.end]), 1)
    w = jax.vmap(standardise)(ends)
    # Any constant centre and unit give the same determinant. These avoid cancellation and
    # underflow.
    top = jnp.max(jnp.where(open_ended, 0, jnp.where(regular[1], w[1], -jnp.inf)), 0)
    centre = lax.stop_gradient(jnp.where(top > -jnp.inf, jnp.minimum(top, 0), 0))
    log_unit = family.standard_log_pdf(centre)
    w = jnp.where(regular, w, centre[None, None])
    if family.proportional_hazards:
        # Later than this the hazard's derivatives could overflow, and no unit survives.
        w = jnp.minimum(w, np.log(np.finfo(w.dtype).max).item() / 4)
    log_alive = jnp.where(regular, family.standard_log_survival(w), 0)
    kept = jnp.exp(jnp.where(open_ended, -jnp.inf, log_alive[1] - log_alive[0]))
    if cells.carried is None:
        at_risk = cells.units * jnp.exp(log_alive[0])
    else:
        at_risk = expected_at_risk(cells.units, cells.carried, kept)
    at_risk = jnp.where(watched, at_risk / n[None], 0)

    wide = jnp.all(regular, 0) & (w[1] - w[0] > _thinnest(w.dtype))
    log_chance = jnp.where(
        born,
        family.standard_log_cdf(w[1]),
        family.log_failing_between(w[0], jnp.where(wide, w[1] - w[0], 1)),
    )
    log_chance = jnp.where(open_ended, 0, jnp.where(wide | born, log_chance, log_unit[None]))
    log_hazard = family.standard_log_hazard(w)
    thin = jnp.exp(log_hazard[0] / 2 + log_hazard[1] / 2 - log_unit[None]) * (w[1] - w[0])
    chance = jnp.where(wide | born | open_ended, jnp.exp(log_chance - log_unit[None]), thin)

    # An inspection is a Bernoulli trial, whose score is the change in the hazard's.
    log_scale = (log_alive[1] - log_alive[0]) / 2 - log_chance
    inspected = cells.inspected & (wide | born) & ~open_ended
    scores = jnp.exp(jnp.where(regular & inspected[None], log_hazard + log_scale[None], -jnp.inf))
    a, b = (x[1] - x[0] for x in (scores, scores * (w - centre[None, None])))
    found = chance[None] * jnp.stack([a * a, a * b, b * b])

    seen = _continuous(
        family, w, regular, open_ended, log_alive, kept, centre, log_unit, cells.carried is not None
    )
    entries = jnp.sum(at_risk[None] * jnp.where(inspected[None], found, seen), 1)
    # A faulty dataset may have no information, whose log would reach the prior's derivatives.
    aa, ab, bb = (jnp.where(ok, x, y) for x, y in zip(entries, (1, 0, 1), strict=True))
    failing = jnp.where(ok, jnp.sum(at_risk * chance, 0), 1)
    return Information(log_unit, centre, aa, ab, bb), log_unit + log(failing)


def expected_at_risk(entering: Nodes, carried: Nodes, kept: Nodes) -> Nodes:
    """The units alive and watched at each cell's start, if a share ``kept`` outlives each."""

    def step(survivors: Each, cell: tuple) -> tuple[Each, Each]:
        at_risk = cell[0] + cell[1] * survivors
        return at_risk * cell[2], at_risk

    return lax.scan(step, jnp.zeros_like(kept[0]), (entering, carried, kept))[1]


def _continuous(
    family: type[Family],
    w: Array,
    regular: Array,
    open_ended: Nodes,
    log_alive: Array,
    kept: Nodes,
    centre: Each,
    log_unit: Each,
    late: bool,
) -> Array:
    """Each cell's three entries for a unit that is alive at its start, and watched throughout."""

    def entries(information: Information) -> Array:
        about, unit = (jnp.broadcast_to(x, information.aa.shape) for x in (centre, log_unit))
        return jnp.exp(information.log_unit - unit)[None] * jnp.stack(information.about(about))

    kernel = jnp.where(regular[None], entries(family.censored_information(w)), 0)
    # Only an open-ended cell needs this, and then the centre is 0.
    complete = family.complete_information(centre)
    complete = complete._replace(log_unit=jnp.where(centre == 0, complete.log_unit, log_unit))
    whole = entries(complete)[:, None]
    far = -log_alive > _FAR_HAZARD
    # Without late entry, so few units get beyond the limit that their digits do not matter.
    lift = jnp.exp(-jnp.maximum(log_alive, -5 * _FAR_HAZARD))
    near = (jnp.where(open_ended[None], whole, kernel[:, 1]) - kernel[:, 0]) * lift[:1]
    if not late:
        return near

    def beyond() -> Array:
        tail = (
            _remaining(family, jnp.where(far, w, family.saturation / 2))
            * jnp.exp(-family.standard_log_pdf(0 * centre))[None, None, None]
        )
        return tail[:, 0] - kept[None] * tail[:, 1]

    return jnp.where(far[:1], lax.cond(jnp.any(far[0]), beyond, lambda: near), near)


def _remaining(family: type[Family], u: Array) -> Array:
    """The entries about 0 for a unit that has survived to ``u``, far in the tail."""
    nodes, weights = gauss_laguerre(16, u)
    log_hazard = family.standard_log_hazard(u)[None]
    w = u[None] + nodes * jnp.exp(-log_hazard)
    log_density = family.standard_log_pdf(w) - family.standard_log_survival(u)[None]
    mass, a = weights * jnp.exp(log_density - log_hazard + nodes), family.hazard_slope(w)
    b = 1 + w * a
    return jnp.stack([jnp.sum(mass * x, 0) for x in (a * a, a * b, b * b)])
