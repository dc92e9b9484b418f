"""A study's regression: the same covariates in every sample, and their true effects."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._model.families.base import Family
from .._numerics.shapes import Numeric
from .._observations.arguments import checked
from .._observations.covariates import Coding
from .._observations.forms import is_pandas


class Effects(NamedTuple):
    x: Numeric  # coded, with a row for each unit
    coefficients: Numeric
    at: Numeric  # the condition at which lives are scored

    def law_at(self, params: Family, x: jax.Array) -> Family:
        shift = jnp.sum(x * jnp.broadcast_to(self.coefficients, x.shape), -1)
        return params.from_location_spread(params.location + shift, params.spread + 0 * shift)


@dataclasses.dataclass(frozen=True)
class FixedDesign:
    coding: Coding
    effects: Effects

    @classmethod
    def of(cls, x: Any, coefficients: Any, at: Any) -> "FixedDesign | None":
        if x is None and coefficients is None and at is None:
            return None
        if x is None or coefficients is None:
            raise ValueError("A study of a regression needs both x and coefficients.")
        coding = Coding.of(x, np.inf)
        coefficients = _in_order(coefficients, coding.names)
        width, given = len(coding.names), {"x": coding.matrix(x), "coefficients": coefficients}
        given["at"] = np.zeros(width) if at is None else coding.matrix(at)
        effects = Effects(
            *(np.asarray(checked(y, name, np.isfinite, "finite")) for name, y in given.items())
        )
        if effects.x.ndim != 2 or not effects.coefficients.shape == effects.at.shape == (width,):
            raise ValueError(
                f"x must be one table, and coefficients and at need a value for each of "
                f"{coding.names}."
            )
        return cls(coding, effects)

    def for_units(self, n: int) -> Effects:
        """The units take the rows of ``x`` in turn."""
        rows = len(self.effects.x)
        if rows > n:
            raise ValueError(f"x has {rows} rows, which is more than the {n} units.")
        return self.effects._replace(x=self.effects.x[np.arange(n) % rows])


def _in_order(coefficients: Any, names: list[str]) -> Any:
    """Coefficients that carry names are matched by them."""
    if hasattr(coefficients, "_asdict"):
        coefficients = coefficients._asdict()
    if not (isinstance(coefficients, Mapping) or is_pandas(coefficients)):
        return coefficients
    given = {str(name): value for name, value in coefficients.items()}
    if len(coefficients) == len(names) and given.keys() == set(names):
        return [given[name] for name in names]
    if list(given) == [str(place) for place in range(len(coefficients))]:
        return list(given.values())
    raise ValueError(f"coefficients has the names {list(given)}, but needs {names}.")
