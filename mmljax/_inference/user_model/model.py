"""MML87 for a model of the user's own."""

import functools
import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ..._model.codelength import lattice_term
from ..._model.public.scores import CodelengthParts
from ..._numerics.implicit_rule import changes_at_minimum, no_change
from ..._numerics.masking import nan_unless
from ..._numerics.shapes import Numeric
from ..._numerics.vector_newton import expansion_of, minimise
from ..._observations.status import DataError, Status, first_fault
from ..._runtime.either_mode import in_either_mode
from ..._runtime.precision import Precision, is_traced
from ..._runtime.sharded import varying_as
from ..with_status import WithStatus


class ModelFit(WithStatus):
    """The result of ``Model.fit``.

    ``to_dict`` and ``to_frame`` name each number in ``params`` by its path, such as ``mu`` or
    ``slopes[0]``. A lone number is ``value``.

    Attributes:
        params: the estimate, with the structure of the start. It is NaN if none was found.
        codelength: the MML87 codelength there, in nats.
        log_likelihood: the log likelihood there.
        iterations: how many steps the search took.
        status: ``Status.OK``, or ``Status.NOT_CONVERGED`` if no minimum was found.
    """

    params: Any
    codelength: Numeric
    log_likelihood: Numeric
    iterations: Numeric
    status: Numeric

    def _columns(self) -> dict[str, Any]:
        """The fields, with each number in ``params`` under its path, such as ``slopes[0]``."""
        params = {}
        for path, leaf in jax.tree.leaves_with_path(self.params):
            name = re.sub(r"\['(.*?)'\]", r".\1", jax.tree_util.keystr(path))
            name, leaf = name[1:] if name.startswith(".") else f"value{name}", np.asarray(leaf)
            for index in np.ndindex(leaf.shape[np.ndim(self.status) :]):
                params[f"{name}{list(index) or ''}"] = leaf[(..., *index)]
        return super()._columns() | {"params": params}


class Model(eqx.Module):
    """The MML87 codelength of any smooth model, and its minimum.

    Reference: Wallace and Freeman (1987), Estimation and inference by compact coding.

    Args:
        log_likelihood: ``(params, data) -> number``. Both may be any pytrees of arrays.
        log_prior: ``params -> number``, a density in the same parameters.
        fisher: ``(params, data) -> matrix``, the expected information, in the order of
            ``jax.flatten_util.ravel_pytree(params)``. Or ``"observed"`` for the Hessian at the
            data, an approximation that depends on the parameterisation.
        outcomes: instead of ``fisher``, ``(params, data) -> (outcomes, weights)``: possible data
            along a first axis, and how often each is expected. The information is then the weighted
            sum of the squared autodiff scores.

    Examples:
        >>> import jax.numpy as jnp, mmljax as mml
        >>> coin = mml.Model(
        ...     log_likelihood=lambda p, flips: jnp.sum(jnp.log(jnp.where(flips == 1, p, 1 - p))),
        ...     log_prior=lambda p: 0.0,
        ...     outcomes=lambda p, flips: (jnp.array([1, 0]), len(flips) * jnp.array([p, 1 - p])),
        ... )
        >>> print(f"{coin.fit(0.5, [1, 0, 0, 0]).params:.4f}")  # (1 + 1/2) / (4 + 1)
        0.3000
    """

    log_likelihood: Callable
    log_prior: Callable
    fisher: Callable | str | None
    outcomes: Callable | None

    def __init__(
        self,
        log_likelihood: Callable,
        log_prior: Callable,
        *,
        fisher: Callable | str | None = None,
        outcomes: Callable | None = None,
    ) -> None:
        if (fisher is None) == (outcomes is None):
            raise ValueError("Give the Fisher information by fisher= or by outcomes=: exactly one.")
        if not (fisher is None or callable(fisher) or fisher == "observed"):
            raise ValueError(f"fisher must be a function or 'observed', not {fisher!r}.")
        self.log_likelihood, self.log_prior = log_likelihood, log_prior
        self.fisher, self.outcomes = fisher, outcomes

    def fisher_information(self, params: Any, data: Any) -> Numeric:
        """The information matrix at ``params``, in the order of ``ravel_pytree(params)``."""
        return self._run(Model._information, params, data)

    def codelength_parts(self, params: Any, data: Any) -> CodelengthParts:
        """The nats that state ``params``, and those that state ``data`` given them."""
        return self._run(Model._parts, params, data)

    def codelength(self, params: Any, data: Any) -> Numeric:
        """The MML87 codelength in nats, or NaN if the information is not positive definite."""
        return self._run(Model._codelength, params, data)

    def fit(self, start: Any, data: Any) -> ModelFit:
        """Find the codelength's nearest minimum downhill from ``start``.

        Args:
            start: the first parameters, at which the codelength must be finite.
            data: what ``log_likelihood`` takes as its second argument.

        Returns:
            A ``ModelFit``, which has implicit derivatives.

        Raises:
            DataError: if no minimum is found. Under a JAX transformation the result has a status
                and NaN instead.
        """
        result = self._run(Model._fit, start, data)
        if not is_traced(result) and not result.ok:
            raise DataError(
                "No minimum of the codelength was found. Check that it is finite at the start, "
                "that the data determine every parameter, and that the prior leaves a minimum.",
                Status.NOT_CONVERGED,
            )
        return result

    def _run(self, function: Callable, params: Any, data: Any) -> Any:
        params, data = _as_arrays((params, data))
        precision = Precision.of((params, data, self))
        with precision.scope():
            # Whole numbers in the data stay whole, so that they can index.
            data = jax.tree.map(lambda x: precision.cast(x) if x.dtype.kind == "f" else x, data)
            # Traced afresh, since the user's functions may close over values that change.
            found = jax.jit(functools.partial(function, self))(precision.cast(params), data)
            return found if is_traced(found) else precision.deliver(found)

    def _log_likelihood(self, params: Any, data: Any) -> Array:
        return in_either_mode(lambda *x: jnp.sum(self.log_likelihood(*x)), params, data)

    def _information(self, params: Any, data: Any) -> Array:
        flat, rebuild = ravel_pytree(params)

        def log_likelihood(flat: Array, data: Any) -> Array:
            return self._log_likelihood(rebuild(flat), data)

        if self.outcomes is not None:
            outcomes, weights = self.outcomes(params, data)
            scores = jax.vmap(jax.grad(log_likelihood), (None, 0))(flat, outcomes)
            return jnp.einsum("o,oi,oj->ij", weights, scores, scores, precision="highest")
        if not callable(fisher := self.fisher):
            return -jax.hessian(log_likelihood)(flat, data)
        matrix = in_either_mode(lambda *x: jnp.atleast_2d(fisher(*x)), params, data)
        if matrix.shape != (flat.size, flat.size):
            raise ValueError(
                f"fisher must return a {flat.size} by {flat.size} matrix, not shape {matrix.shape}."
            )
        return matrix

    def _parts(self, params: Any, data: Any) -> CodelengthParts:
        matrix = self._information(params, data)
        # Cholesky's factor is NaN unless the matrix is positive definite, as it must be.
        half_log_determinant = jnp.sum(jnp.log(jnp.diag(jnp.linalg.cholesky(matrix))))
        log_prior = in_either_mode(lambda x: jnp.sum(self.log_prior(x)), params)
        assertion = half_log_determinant - log_prior + lattice_term(len(matrix))
        return CodelengthParts(assertion, len(matrix) / 2 - self._log_likelihood(params, data))

    def _codelength(self, params: Any, data: Any) -> Array:
        assertion, detail = self._parts(params, data)
        return assertion + detail

    def _fit(self, start: Any, data: Any) -> ModelFit:
        flat, rebuild = ravel_pytree(start)

        def length_at(x: Array) -> Array:
            return self._codelength(rebuild(x), data).astype(x.dtype)

        flat = varying_as(length_at, flat)
        with jax.default_matmul_precision("highest"):
            criterion, inputs = jax.closure_convert(length_at, flat)
        point, converged, iterations = _minimum(criterion, flat, inputs)
        params = rebuild(point)
        values = (
            params,
            self._codelength(params, data),
            self._log_likelihood(params, data),
        )
        status = first_fault((~converged, Status.NOT_CONVERGED))
        params, length, log_likelihood = nan_unless(converged, values)
        return ModelFit(params, length, log_likelihood, iterations, status)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _minimum(criterion: Callable, start: Array, inputs: list) -> tuple[Array, Array, Array]:
    """The point that minimises ``criterion(point, *inputs)``, whether it does, and the steps."""
    rounding = 1e-6 if start.dtype == np.float64 else 1e-2
    best = minimise(
        functools.partial(expansion_of, lambda x: criterion(x, *inputs)),
        start,
        jnp.ones(start.shape, bool),
        jnp.bool_(True),
        jnp.asarray(rounding**2 / 100, start.dtype),
        max_evaluations=1000,
        positive_last=False,
    )
    # A long step that gains nothing is along a plateau.
    short = jnp.all(jnp.abs(best.step) < rounding**0.5 * (1 + jnp.abs(best.point)))
    return best.point, best.converged & short, best.iterations


@_minimum.defjvp
def _minimum_jvp(criterion: Callable, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    found = point, converged, _ = _minimum(criterion, *primals)
    free = jnp.broadcast_to(converged, point.shape)
    move = changes_at_minimum(
        lambda x, inputs: (criterion(x, *inputs), x), point, free, primals[1], tangents[1]
    )[1]
    return found, (move, *no_change(found[1:]))


def _as_arrays(tree: Any) -> Any:
    """Lists of numbers become arrays; every other container keeps its structure."""

    def is_numbers(node: Any) -> bool:
        leaves = jax.tree.leaves(node) if isinstance(node, list) else [None]
        return all(isinstance(leaf, int | float) for leaf in leaves)

    return jax.tree.map(
        lambda x: x if isinstance(x, Array) else np.asarray(x), tree, is_leaf=is_numbers
    )
