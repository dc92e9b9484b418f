"""One unit's information from birth to an age, and from that age on.

Each is given as the three entries of ``Information``, for a chosen centre and log unit. Those two
must be constants to autodiff.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics.elementary import slope_of
from .._numerics.quadrature import gauss_laguerre
from .families.base import Family


def score_products(family: type[Family], w: Array, centre: Array | float, mass: Array) -> list:
    """What failures of this ``mass`` at ``w`` add to the three entries."""
    a = 1 if family.proportional_hazards else family.hazard_slope(w)
    b = 1 + (w - centre) * a
    return [mass * a * a, mass * a * b, mass * b * b]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def information_before(family: type[Family], u: Array, centre: Array, log_unit: Array) -> list:
    """The entries for a test that ends at ``w = u``, which is at most the family's saturation."""
    kernel = family.censored_information(u)
    return [jnp.exp(kernel.log_unit - log_unit) * x for x in kernel.about(centre)]


# The integrand is far shorter than the derivative of the kernel's approximation.
@information_before.defjvp
def _before_jvp(family: type[Family], primals: tuple, tangents: tuple) -> tuple[list, list]:
    u, centre, log_unit = primals
    slopes = score_products(family, u, centre, jnp.exp(family.standard_log_pdf(u) - log_unit))
    return information_before(family, *primals), [x * tangents[0] for x in slopes]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def information_after(family: type[Family], order: int, u: Array) -> Array:
    """The ``order``-th derivative in ``u`` of the information from a unit that is alive at ``u``.

    The entries are about a centre of 0, and ``u`` must be far in the tail.
    """

    def at_node(node: Array, u: Array) -> Array:
        log_hazard = family.standard_log_hazard(u)
        w = u + node * jnp.exp(-log_hazard)
        log_density = family.standard_log_pdf(w) - family.standard_log_survival(u)
        return jnp.stack(score_products(family, w, 0, jnp.exp(log_density - log_hazard + node)))

    def add(total: Array, rule: Array) -> tuple[Array, None]:
        term = functools.partial(at_node, rule[0])
        for _ in range(order):
            term = functools.partial(lambda inner, u: slope_of(inner, u)[1], term)
        return total + rule[1] * term(u), None

    # A node at a time, so that memory does not grow with their number.
    rule = jnp.stack(gauss_laguerre(16, u), 1).reshape(-1, 2)
    return lax.scan(add, jnp.zeros((3, *u.shape), u.dtype), rule)[0]


@information_after.defjvp
def _after_jvp(family: type[Family], order: int, primals: tuple, tangents: tuple) -> tuple:
    value, slope = (information_after(family, x, *primals) for x in (order, order + 1))
    return value, slope * tangents[0][None]
