"""``network_codelength``: the objective for a user's own training loop."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._model.families.distribution import Blueprint, Distribution
from ..._model.network.codelength import Weighted, misfit, weight_information, weights_cost
from ..._model.network.units import NetworkRows, free_coordinates
from ..._numerics.shapes import Numeric, Observed
from ..._observations.arguments import as_numeric, checked, positive
from ..._observations.covariates import require_resolution
from ..._observations.data import Data
from ..._observations.explain import raise_for_status
from ..._observations.status import DataError, Status
from ..._observations.wording import Message
from ..._runtime.precision import Precision, is_traced, run
from ..._runtime.traced_function import TracedFunction
from . import inputs


def network_codelength(
    network: Any,
    log_widths: Any,
    time: Observed,
    event: Observed = None,
    *,
    x: Any,
    count: Observed = None,
    upper: Observed = None,
    entry: Observed = None,
    family: str | type[Distribution] = "weibull",
    offset: Numeric = None,
    total: Numeric = None,
    widest: float = inputs.WIDEST,
    block_size: int | None = None,
) -> Numeric:
    """The nats that state a network's weights, and then the lifetimes given them.

    Each weight ``v`` has a centred normal prior of width ``s``. With ``S`` the diagonal matrix of
    the widths and ``J`` the expected information about the weights, the result is
    ``-log likelihood + |v / s|^2 / 2 + log det(I + S J S) / 2``. Minimise it by gradient in
    ``network`` and ``log_widths`` together. No validation set is needed.

    Args:
        network: maps one row of ``x`` to a law's coordinates, as ``to_unconstrained`` gives them:
            ``(location, log spread)`` for the Weibull. It is an Equinox module, or
            ``jax.tree_util.Partial(function, weights)`` for a ``function(weights, row)``. Every
            array of floats in it is paid for; arrays that it only closes over are not.
        log_widths: the log of ``s``. A vector with an entry for each array of weights, in the order
            of ``jax.tree.leaves``; or a pytree with a leaf for each, which may give parts of an
            array their own widths by broadcasting; or one number for all.
        time: the times of one dataset, as for ``fit``. It may have no failures.
        event: 1 for a failure and 0 for a censored unit, as for ``fit``.
        x: numbers, with a row for each time on the first axis. Standardise them first.
        count: how many units each row stands for, as for ``fit``.
        upper: for a failure in ``(time, upper]``, the interval's end, as for ``fit``.
        entry: the age at which watching began, as for ``fit``.
        family: as for ``fit``, except for the laws with a threshold.
        offset: coordinates that are added to every output, and so the law to which small weights
            lead. ``fit(time, event).params.to_unconstrained()`` suits, and makes the result
            independent of the time unit. The default, 0, suits times near 1.
        total: if these rows are a random minibatch, the number of units in the whole dataset.
        widest: the greatest width. One above it counts as ``widest``, and adds the log of its
            excess so that gradients lead back. The default suits standardised ``x``. Under a much
            wider prior a unit such as tanh can saturate, and then seems to cost nothing.
        block_size: the determinant is exact for up to this many weights. Beyond, it is the product
            over blocks of at most this size within each array, which is never smaller. By default
            it is exact up to 1,024 weights, and blocks then shrink as weights grow.

    Returns:
        One number. Traced data with a fault give NaN, and a zero gradient.

    Raises:
        DataError: for a fault in concrete data, even while the network is being differentiated.
        TypeError: if the network is not callable, or holds no weights.
        ValueError: if its outputs, the widths or the offset have the wrong form.

    Examples:
        >>> import jax, numpy as np, mmljax as mml
        >>> line = jax.tree_util.Partial(lambda weights, row: weights @ row, np.array([[0.5]]))
        >>> rows = {"x": [[1.0], [-1.0]], "family": "exponential"}
        >>> print(f"{mml.network_codelength(line, 0.0, [2.0, 0.5], **rows):.4f}")
        2.7117
    """
    law, data = inputs.network_law(family), Data.of(time, event, count, "auto", upper, entry, x=x)
    inputs.require_one_dataset(data)
    x, weights = as_numeric(x, "x"), inputs.weights_of(network)
    if x.shape[:1] != data.time.shape:
        raise DataError(
            f"x needs a row for each of the {len(data.time)} times, but has shape {x.shape}."
        )
    settings = (
        _log_widths(log_widths, weights),
        inputs.log_of_widest(widest),
        _offset(offset, law),
        None if total is None else positive(total, "total"),
    )
    block_size = inputs.checked_block_size(block_size, weights)
    precision = Precision.of((weights, settings, data, x))
    function, outputs = inputs.traced(network, x, precision)
    if is_traced(function) and not precision.traced:
        # Something that the network closes over is being differentiated, so its precision rules.
        precision = Precision.of((weights, settings, data, x, function))
        function, outputs = inputs.traced(network, x, precision)
    if outputs not in (law.size, free_coordinates(law)):
        raise ValueError(
            f"The network has {outputs} output(s), but the {law.name} family has "
            f"{free_coordinates(law)} coordinate(s): those of its to_unconstrained()."
        )
    units, status = _units(data, x, precision)
    with precision.scope():
        arguments = (function, *precision.cast((weights, *settings)), units, status)
        return precision.deliver(_codelength(law, block_size, *arguments))


def _log_widths(log_widths: Any, weights: list[Array]) -> list[Numeric]:
    given = [checked(x, "log_widths", np.isfinite, "finite") for x in jax.tree.leaves(log_widths)]
    if jax.tree_util.all_leaves([log_widths]) and given[0].shape in ((), (len(weights),)):
        return [given[0][i] if given[0].ndim else given[0] for i in range(len(weights))]
    shapes = [x.shape for x in weights]
    if len(given) != len(shapes) or not all(map(_broadcasts, given, shapes)):
        raise ValueError(
            f"log_widths needs an entry for each of the network's {len(shapes)} arrays of weights, "
            f"whose shapes are {shapes}. For example, start from jnp.full({len(shapes)}, -1.0)."
        )
    return given


def _broadcasts(x: Numeric, shape: tuple[int, ...]) -> bool:
    pairs = zip(x.shape[::-1], shape[::-1], strict=False)
    return x.ndim <= len(shape) and all(own in (1, wanted) for own, wanted in pairs)


def _offset(offset: Numeric, law: Blueprint) -> Numeric:
    size = free_coordinates(law)
    offset = checked(np.zeros(size) if offset is None else offset, "offset", np.isfinite, "finite")
    if offset.shape not in ((law.size,), (size,)):
        raise ValueError(
            f"offset must be the {law.size} coordinates of one {law.name} law, as from "
            f"to_unconstrained(), but has shape {offset.shape}."
        )
    return offset[:size]


def _units(data: Data, x: Numeric, precision: Precision) -> tuple[NetworkRows, Array]:
    """The screened rows and their status. Concrete faults raise even if weights are traced."""
    own = precision._replace(traced=is_traced((data, x)), on_host=False)
    if isinstance(x, np.ndarray) and x.ndim == 2 and x.dtype.kind == "f":
        for place, column in enumerate(x.T):
            require_resolution(column, place, own.dtype)
    with own.scope():
        cast = own.cast(x) if jnp.issubdtype(x.dtype, jnp.floating) else x
        units, status = run(inputs.screened, own, (own.cast(data), cast))
        if not own.traced and int(status) == Status.INVALID_COVARIATE:
            missing = ~np.isfinite(np.asarray(cast)).reshape(len(x), -1).all(1)
            row = int(np.argmax(missing & (data.count is None or np.asarray(data.count) > 0)))
            text = Message(f"{{row:{row}}}: {{advice}}", advice=Status.INVALID_COVARIATE.advice)
            raise DataError(text, Status.INVALID_COVARIATE, row)
        raise_for_status(status, data)
    return units, status


@jax.jit(static_argnums=(0, 1))
def _codelength(
    law: Blueprint,
    block_size: int,
    function: TracedFunction,
    weights: list[Array],
    log_widths: list[Array],
    log_widest: Array,
    offset: Array,
    total: Array | None,
    units: NetworkRows,
    status: Array,
) -> Array:
    ok = status == 0
    if total is not None:
        ok &= total > 0
        units = units._replace(factor=units.factor * total / units.sample.n)
    # This keeps whatever a faulty dataset computes out of the gradient.
    weights, log_widths, offset = jax.tree.map(
        lambda x: jnp.where(ok, x, jax.lax.stop_gradient(x)), (weights, log_widths, offset)
    )
    excess = sum(jnp.sum(jnp.maximum(s - log_widest, 0)) for s in log_widths)
    widths = [
        jnp.broadcast_to(jnp.exp(jnp.minimum(s, log_widest)), v.shape)
        for s, v in zip(log_widths, weights, strict=True)
    ]
    network = Weighted(
        lambda weights, row: function(weights, row)[: len(offset)] + offset,
        list(map(jnp.divide, weights, widths)),
        widths,
    )
    lost = misfit(law, network, units)
    stated = weights_cost(network, weight_information(law, block_size, network, units))
    return jnp.where(ok, lost + jnp.where(lost == jnp.inf, 0, stated + excess), jnp.nan)
