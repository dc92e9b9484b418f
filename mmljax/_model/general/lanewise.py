"""A law's density and survival, when its parameters have a last axis of datasets."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics.lanes import in_each_lane
from ..._numerics.shapes import Vector
from ..._runtime.open_jaxpr import all_equations
from ..families.ages import with_first_axis
from ..families.distribution import Distribution

LawAt = Callable[[Vector], Distribution]


class _LaneByLane(NamedTuple):
    """A law whose formulas are shown one dataset's parameters and times, under ``vmap``."""

    law: Distribution

    def logpdf(self, time: Array) -> Array:
        return jax.vmap(type(self.law).logpdf, -1, -1)(self.law, self._for_each(time))

    def logsf(self, time: Array) -> Array:
        return jax.vmap(type(self.law).logsf, -1, -1)(self.law, self._for_each(time))

    def _for_each(self, time: Array) -> Array:
        return jnp.broadcast_to(time, (*time.shape[:-1], jax.tree.leaves(self.law)[0].shape[-1]))


def for_rows(law_at: LawAt, point: Vector) -> Any:
    """The law at each dataset's ``point``, for times with a first axis of rows."""
    return over_first_axis(in_each_lane(law_at, point), point[0].ndim)


def over_first_axis(law: Distribution, lane_axes: int) -> Any:
    """``with_first_axis``, safe for a user's formula that takes one value for each parameter."""
    law = with_first_axis(law)
    is_ours = type(law).__module__.partition(".")[0] == __package__.partition(".")[0]
    return law if is_ours or not lane_axes or _is_elementwise(law) else _LaneByLane(law)


def _is_elementwise(law: Distribution) -> bool:
    """Whether no step of the law's formulas could mix its datasets, or pick out one of them."""

    def formulas(parameter: Array, time: Array) -> tuple[Array, Array]:
        probe = jax.tree.map(lambda _: parameter, law)
        return probe.logpdf(time), probe.logsf(time)

    def keeps_its_shape(equation: Any) -> bool:
        given = np.broadcast_shapes(*(x.aval.shape for x in equation.invars))
        spreads = equation.primitive.name == "broadcast_in_dim" and given in ((), lanes)
        return all(
            x.aval.shape in ((lanes, rows) if spreads else (given,)) for x in equation.outvars
        )

    lanes, rows, dtype = (1, 3), (2, 3), jnp.result_type(*jax.tree.leaves(law))
    try:
        traced = jax.make_jaxpr(formulas)(np.ones(lanes, dtype), np.ones(rows, dtype))
        return all(map(keeps_its_shape, all_equations(traced)))
    except Exception:
        return False
