"""Kullback-Leibler divergence between lifetime distributions."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.elementary import log
from .._numerics.shapes import Numeric
from .._numerics.special import entire_exponential_integral, log_factorial, log_lower_gamma
from .._observations.schemes import TypeI
from .._runtime.precision import evaluate
from .families.base import Family
from .families.by_name import require_params
from .families.lognormal import LogNormal
from .families.weibull import Weibull


def kl_divergence(true: Family, fitted: Family, censoring: Any = "auto") -> Numeric:
    """The nats lost per unit by using ``fitted`` for lifetimes that follow ``true``.

    Data are complete unless ``censoring`` is a ``TypeI``. Either distribution may be
    Weibull or lognormal. docs/methods.md has the formulas, which correct eq. 52 of Makalic
    and Schmidt (2022).

    >>> import mmljax as mml
    >>> print(f"{mml.kl_divergence(mml.Weibull(1.0, 1.0), mml.Weibull(2.0, 1.0)):.4f}")
    0.8841
    """
    for name, params in (("true", true), ("fitted", fitted)):
        if not isinstance(require_params(params, name), Weibull | LogNormal):
            raise ValueError(f"kl_divergence does not cover the {params.name} family.")
    if censoring is None or (isinstance(censoring, str) and censoring == "auto"):
        censoring = None
    elif not isinstance(censoring, TypeI):
        raise ValueError("kl_divergence covers complete data and TypeI censoring only.")
    return evaluate(divergence, true, fitted, censoring)


def divergence(true: Family, fitted: Family, scheme: TypeI | None) -> Array:
    shape = jnp.broadcast_shapes(*(x.shape for x in jax.tree.leaves((true, fitted, scheme))))
    # Only axes are added, so what depends on the truth alone is computed once for many fits.
    true, fitted, scheme = jax.tree.map(
        lambda x: x.reshape((1,) * (len(shape) - x.ndim) + x.shape), (true, fitted, scheme)
    )
    # On the true scale of w, the fitted one is shift + ratio * w.
    ratio = true.spread / fitted.spread
    shift = (true.location - fitted.location) / fitted.spread
    u = None
    if scheme is not None:
        by_fraction = scheme.time is None
        u = (
            true.standard_quantile(scheme.fraction)
            if by_fraction
            else true.standardise(scheme.time)
        )
    one = jnp.ones_like(true.spread)
    own = _expected_log_pdf(true, true, 0 * one, one, u)
    total = own - _expected_log_pdf(true, fitted, shift, ratio, u)
    if u is None:
        return total - log(ratio)
    u = _within_reach(true, u, ratio)
    log_survival = true.standard_log_survival(u)
    end = shift + ratio * u
    if isinstance(fitted, Weibull):
        cross = -jnp.exp(log_survival + end)
    else:
        cross = jnp.exp(log_survival) * fitted.standard_log_survival(end)
    survivors = jnp.exp(log_survival) * log_survival - cross
    return total + survivors + jnp.expm1(log_survival) * log(ratio)


def _within_reach(true: Family, u: Array, ratio: Array | float) -> Array:
    """Later than this, an integrand that grows as ``exp(ratio w)`` has died away."""
    return jnp.minimum(u, jnp.log(60 + 3 * ratio) if isinstance(true, Weibull) else 12 + ratio)


def _expected_log_pdf(
    true: Family, fitted: Family, shift: Array, ratio: Array, u: Array | None
) -> Array:
    """The integral, up to ``u``, of the true density times the fitted log density of ``w``."""
    moments = _weibull_moments if isinstance(true, Weibull) else _normal_moments
    ends = None if u is None else (_within_reach(true, u, 1.0), _within_reach(true, u, ratio))
    mass, first, second, log_exponential = moments(ratio, ends)
    if isinstance(fitted, Weibull):
        return shift * mass + ratio * first - jnp.exp(shift + log_exponential)
    square = shift**2 * mass + 2 * shift * ratio * first + ratio**2 * second
    return fitted.standard_log_pdf(jnp.zeros_like(shift)) * mass - square / 2


def _weibull_moments(ratio: Array, ends: tuple | None) -> tuple[Any, Any, Any, Array]:
    """Partial moments of ``1``, ``w`` and ``w^2``, and the log of that of ``exp(ratio w)``."""
    if ends is None:
        return 1.0, -np.euler_gamma, np.euler_gamma**2 + np.pi**2 / 6, log_factorial(ratio)
    u, far = ends
    mass = -jnp.expm1(-jnp.exp(u))
    information = Weibull.censored_information(u)
    second = jnp.exp(information.log_unit) * information.about(jnp.ones_like(u))[2]
    return mass, u * mass - entire_exponential_integral(u), second, log_lower_gamma(1 + ratio, far)


def _normal_moments(ratio: Array, ends: tuple | None) -> tuple[Any, Any, Any, Array]:
    if ends is None:
        return 1.0, 0.0, 1.0, ratio**2 / 2
    u, far = ends
    mass = jnp.exp(LogNormal.standard_log_survival(-u))
    density = jnp.exp(LogNormal.standard_log_pdf(u))
    tilted = ratio**2 / 2 + LogNormal.standard_log_survival(ratio - far)
    return mass, -density, mass - u * density, tilted
