"""Checks of a user's network, family and rows, which the objective and the trainer share."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._model.families.by_name import as_law
from ..._model.families.distribution import Blueprint
from ..._model.families.threshold import Threshold
from ..._model.network.blocks import default_block_size
from ..._model.network.units import NetworkRows
from ..._numerics.masking import benign_unless
from ..._numerics.shapes import Numeric
from ..._observations.arguments import checked, whole_number
from ..._observations.data import Data
from ..._observations.status import DataError, Status, first_fault
from ..._runtime.precision import Precision
from ..._runtime.traced_function import TracedFunction

# Under a much wider prior a tanh unit can become a step between two rows. Its weights then have no
# information and seem to cost nothing, though the step had to be placed with care.
WIDEST = 1.0


def network_law(family: Any) -> Blueprint:
    law = as_law(family)
    if law.kind is Threshold:
        raise ValueError(
            "A threshold's information can be infinite, so a network that sets one has no "
            f"codelength. Use family={law.base.name!r}, or 'generalized_gamma'."
        )
    return law


def require_one_dataset(data: Data) -> None:
    if data.batch:
        raise DataError(
            f"A network takes one dataset, with a time for each row of x, but the data have shape "
            f"{data.time.shape}. Flatten them."
        )


def weights_of(network: Any) -> list[Array]:
    """The arrays of floats in ``network``, in the order of ``jax.tree.leaves``."""
    weights = jax.tree.leaves(eqx.filter(network, eqx.is_inexact_array))
    if not callable(network) or not sum(x.size for x in weights):
        raise TypeError(
            "network must be callable and hold its weights, as an Equinox module does. For a "
            "function(weights, row), such as Flax's apply, pass "
            "jax.tree_util.Partial(function, weights)."
        )
    return weights


def with_weights(network: Any, weights: list[Array]) -> Any:
    """The inverse of ``weights_of``."""
    floats, rest = eqx.partition(network, eqx.is_inexact_array)
    return eqx.combine(jax.tree.unflatten(jax.tree.structure(floats), weights), rest)


def traced(network: Any, x: Numeric, precision: Precision) -> tuple[TracedFunction, int]:
    """The network as a function of its weights and one row, and the number of its outputs."""
    # Whole numbers stay so: they may be indices into an embedding.
    dtype, sizes = precision.dtype if jnp.issubdtype(x.dtype, jnp.floating) else x.dtype, []

    def outputs(weights: list[Array], row: Array) -> Array:
        found = with_weights(network, weights)(row)
        if not eqx.is_array(found) or found.size != max(found.shape, default=1):
            raise ValueError("For one row of x, the network must return one vector of numbers.")
        sizes.append(found.size)
        return jnp.ravel(found).astype(weights[0].dtype)

    # A trace does not show custom derivatives, so other code is another network.
    parts = [getattr(network, "func", network), *filter(callable, jax.tree.leaves(network))]
    tag: Any = tuple(getattr(part, "__code__", type(part)) for part in parts)
    shapes = [jax.ShapeDtypeStruct(x.shape, precision.dtype) for x in weights_of(network)]
    try:
        with precision.scope():
            row = jax.ShapeDtypeStruct(x.shape[1:], jax.dtypes.canonicalize_dtype(dtype))
            return TracedFunction.of(outputs, shapes, row, tag=tag), sizes[0]
    except (TypeError, ValueError) as error:
        error.add_note(f"The network is called on one row of x at a time, of shape {x.shape[1:]}.")
        raise


def log_of_widest(widest: float) -> float:
    return math.log(checked(widest, "widest", lambda x: x > 0, "positive"))


def checked_block_size(block_size: int | None, weights: list[Array]) -> int:
    if block_size is None:
        return default_block_size(sum(x.size for x in weights))
    return whole_number(block_size, "block_size")


def screened(data: Data, x: Array) -> tuple[NetworkRows, Array]:
    """The rows, made harmless if they are faulty, and their status. None need have failed."""
    sample = lax.stop_gradient(data).screen()
    known = jnp.all(jnp.isfinite(x).reshape(len(x), math.prod(x.shape[1:])), 1)
    status = first_fault(
        ((sample.status != 0) & (sample.status != Status.NO_FAILURES.value), sample.status),
        (jnp.any(~known & (sample.count > 0)), Status.INVALID_COVARIATE),
    )
    ok = status == 0
    return NetworkRows.of(
        benign_unless(ok, data).screen(), jnp.where(ok, x, jnp.zeros_like(x))
    ), status
