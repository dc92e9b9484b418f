"""The result of ``fit_network``."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._model.families.base import Family
from ..._model.families.distribution import Blueprint
from ..._numerics.shapes import Numeric
from ..._observations.arguments import checked
from ..._observations.covariates import Coding
from ..._runtime.precision import Precision
from .. import tables
from .inputs import weights_of, with_weights
from .training import Head


class NetworkFit(eqx.Module):
    """A trained network, which gives the law of life at any covariates. A pytree.

    Attributes:
        codelength: in nats, on all the rows.
        log_likelihood: of the rows that it was trained on.
        effective_parameters: how many directions among the weights the data fix, rather than
            the prior. The law's own parameters count.
        log_widths: of the prior of each array of weights, in the order of ``jax.tree.leaves``.
        history: the codelength before each step, as estimated from that step's rows.
    """

    codelength: Numeric
    log_likelihood: Numeric
    effective_parameters: Numeric
    log_widths: Numeric
    history: Numeric
    _arrays: Any
    _intercept: Numeric
    _head: Head
    _mean: Numeric
    _deviation: Numeric
    _skeleton: Any = eqx.field(static=True)  # the rest of the network, so that jit takes a result
    _law: Blueprint = eqx.field(static=True)
    _coding: Coding = eqx.field(static=True)

    @property
    def network(self) -> Any:
        """The trained module. It takes standardised inputs, so use ``at`` to predict."""
        return eqx.combine(self._arrays, self._skeleton)

    @property
    def names(self) -> list[str]:
        """The names of the network's inputs, with categories coded."""
        return self._coding.names

    @property
    def family(self) -> str:
        """The name of the lifetime law."""
        return self._law.name

    def at(self, x: Any) -> Any:
        """The distribution of life at each row of ``x``.

        Args:
            x: one row of covariates or many, given as ``fit_network`` got them.

        Raises:
            DataError: for a missing column or an unknown level.
            ValueError: for a missing value.
        """
        rows = checked(self._coding.matrix(x), "x", np.isfinite, "finite, with no value missing")
        weights, scaling = weights_of(self.network), (rows, self._mean, self._deviation)
        precision = Precision.of((weights, scaling))
        with precision.scope():
            # Host values are centred before they are rounded to the network's precision.
            rows, mean, deviation = (
                scaling if Precision.of(scaling).on_host else precision.cast(scaling)
            )
            flat = (rows.reshape(-1, len(mean)) - mean[None]) / deviation[None]
            weights, head, intercept, flat = precision.cast(
                (weights, self._head, self._intercept, flat)
            )
            network = with_weights(self.network, weights)
            points = _points(network, head, intercept, flat, self._law.size, rows.shape[:-1])
            points = precision.deliver(points)
        if issubclass(self._law.kind, Family):
            return self._law.kind.from_unconstrained(points)
        return self._law.from_unconstrained(points)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain Python values. It counts the weights, which are in ``network``."""
        lists = {"names": self.names, "log_widths": self.log_widths, "history": self.history}
        return tables.plain_values(self._columns() | lists, lists=True)

    def to_frame(self) -> Any:
        """A pandas DataFrame with one row, so that several networks' can be joined."""
        return tables.batch_frame(self._columns())

    def _columns(self) -> dict[str, Any]:
        return {
            "family": self.family,
            "n_weights": sum(x.size for x in weights_of(self.network)),
            "effective_parameters": self.effective_parameters,
            "codelength": self.codelength,
            "log_likelihood": self.log_likelihood,
        }

    def __repr__(self) -> str:
        if tables.is_abstract(self, self.codelength):
            return f"NetworkFit({self.family}, traced)"
        rows = [
            ["weights", sum(x.size for x in weights_of(self.network))],
            ["effective parameters", float(self.effective_parameters)],
            ["log likelihood", float(self.log_likelihood)],
            ["codelength", float(self.codelength)],
        ]
        return f"{self.family} network on {len(self.names)} inputs\n{tables.text_table(rows)}"


@eqx.filter_jit
def _points(
    network: Any, head: Head, intercept: Array, rows: Array, size: int, shape: tuple[int, ...]
) -> Array:
    def point(row: Array) -> Array:
        found = head.point(intercept, jnp.ravel(network(row)).astype(row.dtype))
        # The exponential's log spread is 0.
        return jnp.pad(found, (0, size - len(found)))

    return jax.vmap(point)(rows).reshape(*shape, size)
