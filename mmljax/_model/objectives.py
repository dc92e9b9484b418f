"""The public objectives: functions of given parameters and data."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import message
from .censoring import Censoring, RandomCensoring, TypeII
from .data import Data, broadcast, per_dataset, raise_for_status
from .families import as_family, require_params
from .family import Family
from .information import (
    information_source,
    log_determinant,
    paper_log_determinant,
    unit_information,
)
from .precision import Numeric, as_numeric, choice, evaluate
from .priors import Prior, resolve_prior
from .sample import Sample, benign_unless, nan_unless
from .status import DataError, Status
from .weibull import Exponential, Weibull


class CodelengthParts(NamedTuple):
    """The nats spent on stating the parameters, and on the data given them."""

    assertion: Numeric
    detail: Numeric


def log_likelihood(
    params: Family,
    time: Numeric,
    event: Numeric = None,
    *,
    count: Numeric = None,
    censoring: Censoring = "auto",
) -> Numeric:
    """The sum of ``log_prob`` over failures and ``log_survival`` over survivors.

    Parameters hold one value, one per dataset, or one per observation; the last is meant
    when they have as many axes as ``time``. A faulty dataset in a batch gives NaN.

    >>> import mmljax as mml
    >>> print(f"{mml.log_likelihood(mml.Exponential(2.0), [1.0, 3.0], [1, 0]):.4f}")
    -2.6931
    """
    return _run(_log_likelihood, params, Data.of(time, event, count, censoring))


def codelength(
    params: Family,
    time: Numeric,
    event: Numeric = None,
    *,
    count: Numeric = None,
    prior: Any = "invariant",
    censoring: Censoring = "auto",
    known_shape: bool = False,
) -> Numeric:
    """The MML87 codelength in nats (Wallace and Freeman 1987).

    ``-log prior + log|J| / 2 + (p / 2)(1 + log kappa_p) - log likelihood``, with ``J`` the
    expected Fisher information. ``known_shape`` leaves the shape out of the message.

    >>> import mmljax as mml
    >>> print(f"{mml.codelength(mml.Weibull(1.5, 2.0), [0.8, 1.9, 2.4, 3.5]):.4f}")
    12.4192
    """
    data = Data.of(time, event, count, censoring)
    return _run(_codelength, params, data, prior, known_shape)


def codelength_parts(
    params: Family,
    time: Numeric,
    event: Numeric = None,
    *,
    count: Numeric = None,
    prior: Any = "invariant",
    censoring: Censoring = "auto",
    known_shape: bool = False,
) -> CodelengthParts:
    """``codelength`` as ``(assertion, detail)``, where the detail is ``p / 2 - log likelihood``.

    >>> import mmljax as mml
    >>> print(f"{mml.codelength_parts(mml.Exponential(2.0), [1.0, 3.0]).detail:.4f}")
    3.8863
    """
    return _run(_parts, params, Data.of(time, event, count, censoring), prior, known_shape)


def fisher_information(
    params: Family,
    time: Numeric,
    event: Numeric = None,
    *,
    count: Numeric = None,
    censoring: Censoring = "auto",
    known_shape: bool = False,
) -> Numeric:
    """The expected information matrix of the parameters, in the order of their fields.

    The data supply the sample size and the censoring pattern. Random censoring adds a last
    row and column for its ``fraction``; a known shape has none.

    >>> import mmljax as mml
    >>> mml.fisher_information(mml.LogNormal(0.0, 2.0), [1.0, 2.0, 3.0, 4.0])
    array([[1., 0.],
           [0., 2.]])
    """
    return _run(_expected, params, Data.of(time, event, count, censoring), None, known_shape)


def observed_information(
    params: Family,
    time: Numeric,
    event: Numeric = None,
    *,
    count: Numeric = None,
    censoring: Censoring = "auto",
    known_shape: bool = False,
) -> Numeric:
    """The Hessian of minus ``log_likelihood``, laid out as ``fisher_information`` is.

    >>> import mmljax as mml
    >>> mml.observed_information(mml.Exponential(2.0), [1.0, 3.0]).round(6)
    array([[0.5]])
    """
    return _run(_observed, params, Data.of(time, event, count, censoring), None, known_shape)


def censored_log_determinant(
    u: Numeric, family: str | type[Family] = "weibull", *, kernel: str = "rational"
) -> Numeric:
    """``log D``: the log determinant of one unit's information when censored at ``w = u``.

    ``kernel="paper"`` is the cubic of Makalic and Schmidt (2022, eq. 39), for comparison.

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


def require_common_shape(family: type[Family], data: Data) -> None:
    if isinstance(data.scheme, RandomCensoring) and not issubclass(family, Weibull):
        raise ValueError(
            f"RandomCensoring is a Weibull model and does not apply to the {family.name} "
            "family. Use censoring='auto'."
        )


def _run(
    objective: Callable, params: Family, data: Data, prior: Any = None, known_shape: bool = False
) -> Any:
    family = type(require_params(params))
    require_common_shape(family, data)
    known = known_shape or family is Exponential
    params, data = _aligned(params, data)
    if objective in (_expected, _observed) and jax.tree.leaves(params)[0].shape[-1] > 1:
        raise ValueError("An information matrix needs parameters per dataset, not per observation.")
    prior, precision = resolve_prior(prior or "invariant", family, known, (params, data))
    with precision.scope():
        value, status = _guarded(objective, *precision.cast((params, data)), prior, known)
        raise_for_status(status, data)
        return precision.deliver(value)


def _aligned(params: Family, data: Data) -> tuple[Family, Data]:
    """Parameters with the data's leading axes and a last axis of length 1 or n."""
    params = jax.tree.map(lambda leaf: as_numeric(leaf, "params"), params)
    ndim, n = data.time.ndim, data.time.shape[-1]
    params = jax.tree.map(lambda leaf: leaf if leaf.ndim >= ndim else leaf[..., None], params)
    shapes = [leaf.shape for leaf in jax.tree.leaves(params)]
    try:
        shape = np.broadcast_shapes(*shapes, (*data.batch, 1))
    except ValueError:
        shape = (0,)
    if shape[-1] not in (1, n):
        raise DataError(
            f"The parameters do not match time's shape {data.time.shape}. Give one value, one "
            f"per dataset (shape {data.batch}) or one per observation."
        )
    scheme = per_dataset(data.scheme, shape[:-1], "censoring")
    params = jax.tree.map(lambda leaf: broadcast(leaf, shape), params)
    return params, data.with_batch(shape[:-1], scheme)


@functools.partial(jax.jit, static_argnums=(0, 4))
def _guarded(
    objective: Callable, params: Family, data: Data, prior: Prior, known: bool
) -> tuple[Any, Array]:
    """The objective, with NaN for faulty datasets and no NaN in anyone's derivative."""
    status = lax.stop_gradient(data).screen().status
    # These objectives exist without failures, unless a scheme counts on them.
    status = jnp.where((status == Status.NO_FAILURES.value) & _open_ended(data), 0, status)
    usable = jnp.isfinite(params.location) & (params.spread > 0) & (params.spread < jnp.inf)
    if data.count is not None and usable.shape[-1] > 1:
        present = data.count > 0
        usable = usable | ~present
        params = jax.tree.map(lambda leaf: jnp.where(present, leaf, 1), params)
    ok = (status == 0) & jnp.all(usable, -1)
    for value in jax.tree.leaves(data.scheme):
        ok &= jnp.isfinite(value)
    params, data = benign_unless(ok, (params, data))
    params = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), params)
    value = objective(params, data.screen(), prior, known)
    return nan_unless(ok, value), status


def _open_ended(data: Data) -> bool:
    if isinstance(data.scheme, RandomCensoring):
        return data.scheme.fraction is not None
    return not isinstance(data.scheme, TypeII)


def _fraction(sample: Sample, mml: bool) -> Array | None:
    if not isinstance(sample.scheme, RandomCensoring):
        return None
    given = sample.scheme.fraction
    return message.failing_fraction(sample, mml) if given is None else given


def _point(params: Family, fraction: Array | None) -> message.Point:
    """The parameters of the observed times, which random censoring shortens."""
    log_spread = jnp.log(params.spread)
    if fraction is None:
        return message.Point(params.location, log_spread, params.standardise)
    shift = jnp.log(fraction)[None]
    location = params.location + params.spread * shift
    return message.Point(location, log_spread, lambda time: params.standardise(time) - shift)


def _log_likelihood_at(params: Family, fraction: Array | None, sample: Sample) -> Array:
    point = _point(params, fraction)
    value = -message.negative_log_likelihood(type(params), point, sample.for_likelihood())
    return value if fraction is None else value + message.indicator_log_likelihood(fraction, sample)


def _log_likelihood(params: Family, sample: Sample, prior: Prior, known: bool) -> Array:
    return _log_likelihood_at(params, _fraction(sample, mml=False), sample)


def _parts(params: Family, sample: Sample, prior: Prior, known: bool) -> CodelengthParts:
    family, fraction, times = type(params), _fraction(sample, mml=True), sample.for_likelihood()
    source = information_source(family, times)
    assertion = message.assertion(family, _point(params, fraction), times, source, prior, known)
    parameters = 1 if known else 2
    if fraction is not None:
        assertion, parameters = (
            assertion + message.indicator_assertion(fraction, sample),
            parameters + 1,
        )
    return CodelengthParts(assertion, parameters / 2 - _log_likelihood_at(params, fraction, sample))


def _codelength(params: Family, sample: Sample, prior: Prior, known: bool) -> Array:
    assertion, detail = _parts(params, sample, prior, known)
    return assertion + detail


def _free_values(params: Family, sample: Sample, known: bool) -> tuple[list[Array], Callable]:
    """The free parameters as a list, and the way back to ``(params, fraction)``."""
    leaves, structure = jax.tree.flatten(params)
    names = [
        name for name in params.to_dict() if type(params) is not Exponential or name != "shape"
    ]
    if known and "shape" not in params.to_dict():
        raise ValueError(f"known_shape does not apply to the {params.name} family.")
    fixed = {i: leaves[i] for i, name in enumerate(names) if known and name == "shape"}
    fraction = _fraction(sample, mml=False)
    values = [leaf[0] for i, leaf in enumerate(leaves) if i not in fixed]

    def rebuild(values: list[Array]) -> tuple[Family, Array | None]:
        free = iter(values)
        rebuilt = [fixed[i] if i in fixed else next(free)[None] for i in range(len(leaves))]
        return jax.tree.unflatten(structure, rebuilt), next(free, None)

    return (values if fraction is None else [*values, fraction]), rebuild


def _jacobian(function: Callable, values: list[Array]) -> Array:
    """The Jacobian of a function that acts on each dataset alone, on two last axes."""
    columns = []
    for i in range(len(values)):
        direction = [jnp.full_like(value, i == j) for j, value in enumerate(values)]
        columns.append(jnp.stack(jax.jvp(function, (values,), (direction,))[1], -1))
    return jnp.stack(columns, -1)


def _observed(params: Family, sample: Sample, prior: Prior, known: bool) -> Array:
    values, rebuild = _free_values(params, sample, known)

    def misfit(values: list[Array]) -> Array:
        params, fraction = rebuild(values)
        return -jnp.sum(_log_likelihood_at(params, fraction, sample))

    return _jacobian(jax.grad(misfit), values)


def _expected(params: Family, sample: Sample, prior: Prior, known: bool) -> Array:
    values, rebuild = _free_values(params, sample, known)
    family, fraction, times = type(params), rebuild(values)[1], sample.for_likelihood()
    source = information_source(family, times)
    information = unit_information(family, source, times, _point(params, fraction).standardise)
    aa, ab, bb = (
        sample.n * jnp.exp(information.log_unit) * entry
        for entry in information.about(jnp.zeros_like(information.centre))
    )

    def coordinates(values: list[Array]) -> list[Array]:
        point = _point(*rebuild(values))
        return [point.location[0] / params.spread[0], point.log_spread[0]]

    matrix = jnp.stack([jnp.stack([aa, ab], -1), jnp.stack([ab, bb], -1)], -1)
    change = _jacobian(coordinates, values)
    matrix = jnp.einsum("...ai,...ab,...bj->...ij", change, matrix, change, precision="highest")
    if fraction is None:
        return matrix
    return matrix.at[..., -1, -1].add(sample.n / (fraction * (1 - fraction)))
