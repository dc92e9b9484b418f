"""The public information matrices."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics.masking import nan_unless
from ..._numerics.shapes import Numeric, Observed
from ..._observations.arguments import as_numeric, choice
from ..._observations.data import Data
from ..._observations.sample import Sample
from ..._observations.schemes import Censoring
from ..._runtime.precision import evaluate
from ..families.base import Family
from ..families.by_name import as_family, require_params
from ..families.distribution import Distribution
from ..families.placement import Placement
from ..families.weibull import Exponential, Weibull
from ..information import (
    expectations,
    information_source,
    log_determinant,
    paper_log_determinant,
)
from ..likelihood import fraction_of, log_likelihood_at, observed_point
from ..priors import Prior
from .any_law import law_information
from .guard import Law, run_objective


def fisher_information(
    params: Distribution,
    time: Observed,
    event: Observed = None,
    *,
    count: Observed = None,
    upper: Observed = None,
    entry: Observed = None,
    censoring: Censoring = "auto",
    known_shape: bool = False,
) -> Numeric:
    """The expected Fisher information matrix of the parameters, for the whole sample.

    The data supply the sample size and the censoring pattern.

    Args:
        params: a distribution, whose parameters hold one value or one for each dataset.
        time: positive times, as for ``fit``. The last axis is observations.
        event: 1 for a failure and 0 for a censored unit. Default: all failed.
        count: how many units each row stands for, as for ``fit``. Default: one.
        upper: upper bounds on the failure times, in place of ``event``, as for ``fit``.
        entry: the ages at which watching began, as for ``fit``. Default: from new.
        censoring: the scheme over which the expectation is taken, as for ``fit``. ``"auto"``
            estimates the law of the censoring times from the data.
        known_shape: whether to leave out the row and column of ``shape``, for a ``Family`` that has
            one.

    Returns:
        An array of shape ``(*datasets, p, p)``, in the order of ``params.to_dict()``.
        ``RandomCensoring`` adds a last row and column for its ``fraction``. The exponential's shape
        has none, nor has a mixture's last weight. A faulty dataset in a batch gives NaN.

    Raises:
        DataError: if the arguments' shapes disagree, or a single concrete dataset is faulty.
        ValueError: for a ``Threshold``, for parameters per observation, or if ``known_shape`` or
            the scheme does not apply to the law.
        TypeError: if ``params`` is not a distribution.

    Examples:
        >>> import mmljax as mml
        >>> mml.fisher_information(mml.LogNormal(0.0, 2.0), [1.0, 2.0, 3.0, 4.0])
        array([[1., 0.],
               [0., 2.]])
    """
    data = Data.of(time, event, count, censoring, upper, entry)
    return run_objective(_expected, _by_its_fields(params), data, None, known_shape)


def observed_information(
    params: Distribution,
    time: Observed,
    event: Observed = None,
    *,
    count: Observed = None,
    upper: Observed = None,
    entry: Observed = None,
    censoring: Censoring = "auto",
    known_shape: bool = False,
) -> Numeric:
    """The observed information matrix: the Hessian of minus ``log_likelihood`` in the parameters.

    Args:
        params: a distribution, whose parameters hold one value or one for each dataset. They need
            not maximise the likelihood.
        time: positive times, as for ``fit``. The last axis is observations.
        event: 1 for a failure and 0 for a censored unit. Default: all failed.
        count: how many units each row stands for, as for ``fit``. Default: one.
        upper: upper bounds on the failure times, in place of ``event``, as for ``fit``.
        entry: the ages at which watching began, as for ``fit``. Default: from new.
        censoring: as for ``log_likelihood``.
        known_shape: whether to leave out the row and column of ``shape``, for a ``Family`` that has
            one.

    Returns:
        An array of shape ``(*datasets, p, p)``, laid out as that of ``fisher_information``. A
        faulty dataset in a batch gives NaN.

    Raises:
        DataError: if the arguments' shapes disagree, or a single concrete dataset is faulty.
        ValueError: for parameters per observation, or if ``known_shape`` or the scheme does not
            apply to the law.
        TypeError: if ``params`` is not a distribution.

    Examples:
        >>> import mmljax as mml
        >>> mml.observed_information(mml.Exponential(2.0), [1.0, 3.0]).round(6)
        array([[0.5]])
    """
    data = Data.of(time, event, count, censoring, upper, entry)
    return run_objective(_observed, _by_its_fields(params), data, None, known_shape)


def censored_log_determinant(
    u: Numeric, family: str | type[Family] = "weibull", *, kernel: str = "rational"
) -> Numeric:
    """The log determinant of one unit's Fisher information under type I censoring.

    The information is about the location and the spread of log time, at a spread of 1.

    Args:
        u: the standardised censoring time, ``(log(time) - location) / spread``. For the Weibull
            that is ``shape * log(time / scale)``.
        family: the name of a family with a location and a spread, or a ``Family`` subclass.
        kernel: ``"rational"`` for the values that fits use, or ``"paper"`` for the Weibull's cubic
            approximation in Makalic and Schmidt (2022, eq. 39), for comparison.

    Returns:
        The log determinant, in the shape of ``u``.

    Raises:
        ValueError: for any other family or kernel, or for ``"paper"`` with a family that is not the
            Weibull.

    Examples:
        >>> import mmljax as mml
        >>> print(f"{mml.censored_log_determinant(-5.0):.6f}")
        -10.005052
    """
    law = as_family(family)
    if choice(kernel, "kernel", ("rational", "paper")) == "rational":
        return evaluate(_kernel_log_determinant, as_numeric(u, "u"), family=law)
    if law is not Weibull:
        raise ValueError("The paper's cubic is for the Weibull family only.")
    return evaluate(paper_log_determinant, as_numeric(u, "u"))


def _kernel_log_determinant(u: Array, *, family: type[Family]) -> Array:
    return log_determinant(family.censored_information(u))


def _by_its_fields(params: Distribution) -> Distribution:
    """A copy without the coordinates that it was made from: the matrices are about its fields."""
    return jax.tree.map(lambda leaf: leaf, require_params(params))


def _free_values(params: Family, sample: Sample, known: bool) -> tuple[list[Array], Callable]:
    """The free parameters as a list, and the way back to ``(params, fraction)``."""
    leaves, structure = jax.tree.flatten(params)
    if len(leaves[0]) > 1:
        raise ValueError("An information matrix needs parameters per dataset, not per observation.")
    names = [
        name for name in params.to_dict() if type(params) is not Exponential or name != "shape"
    ]
    if known and "shape" not in params.to_dict():
        raise ValueError(f"known_shape does not apply to the {params.name} family.")
    fixed = {i: leaves[i] for i, name in enumerate(names) if known and name == "shape"}
    fraction = fraction_of(sample, mml=False)
    values = [leaf[0] for i, leaf in enumerate(leaves) if i not in fixed]

    def rebuild(values: list[Array]) -> tuple[Placement, Array | None]:
        free = iter(values)
        rebuilt = [fixed[i] if i in fixed else next(free)[None] for i in range(len(leaves))]
        return Placement.of(jax.tree.unflatten(structure, rebuilt)), next(free, None)

    return (values if fraction is None else [*values, fraction]), rebuild


def _jacobian(function: Callable, values: list[Array]) -> Array:
    """The Jacobian of a function that acts on each dataset alone, on two last axes."""

    def column(direction: Array) -> Array:
        moves = [jnp.full_like(value, x) for value, x in zip(values, direction, strict=True)]
        return jnp.stack(jax.jvp(function, (values,), (moves,))[1], -1)

    return jax.vmap(column, out_axes=-1)(jnp.eye(len(values), dtype=values[0].dtype))


def _observed(law: Law, sample: Sample, prior: Prior, known: bool) -> Array:
    if isinstance(law, Distribution):
        return law_information(law, sample, expected=False)
    values, rebuild = _free_values(law.source, sample, known)

    def misfit(values: list[Array]) -> Array:
        moved, fraction = rebuild(values)
        return -jnp.sum(log_likelihood_at(moved, fraction, sample))

    return nan_unless(law.source.representable()[0], _jacobian(jax.grad(misfit), values))


def _expected(law: Law, sample: Sample, prior: Prior, known: bool) -> Array:
    if isinstance(law, Distribution):
        return law_information(law, sample, expected=True)
    values, rebuild = _free_values(law.source, sample, known)
    family, fraction, times = law.family, rebuild(values)[1], sample.for_likelihood()
    source = information_source(family, times)
    information, _ = expectations(family, source, times, observed_point(law, fraction).standardise)
    aa, ab, bb = (
        sample.n * jnp.exp(information.log_unit) * entry
        for entry in information.about(jnp.zeros_like(information.centre))
    )

    def coordinates(values: list[Array]) -> list[Array]:
        point = observed_point(*rebuild(values))
        return [point.location[0] / law.spread[0], point.log_spread[0]]

    matrix = jnp.stack([jnp.stack([aa, ab], -1), jnp.stack([ab, bb], -1)], -1)
    change = _jacobian(coordinates, values)
    matrix = jnp.einsum("...ai,...ab,...bj->...ij", change, matrix, change, precision="highest")
    matrix = nan_unless(law.source.representable()[0], matrix)
    if fraction is None:
        return matrix
    return matrix.at[..., -1, -1].add(sample.n / (fraction * (1 - fraction)))
