"""The network that ``fit_network`` trains unless it is given another."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics.shapes import Numeric

_HIDDEN = 16
# What the hidden layer must gain, in nats: 1.5 to state each of its four arrays' prior widths.
HIDDEN_COST = 6.0


class SmallNetwork(eqx.Module):
    """A linear effect on the location, plus one layer of tanh units that moves every coordinate.

    Each array gets its own prior width, so the data can switch off the curvature, or the changes
    in spread, and leave a linear regression.
    """

    linear: Numeric
    hidden: Numeric
    bias: Numeric
    to_location: Numeric
    to_others: Numeric

    @classmethod
    def of(cls, inputs: int, outputs: int, rng: np.random.Generator) -> Self:
        return cls(
            rng.normal(0, 0.3 / inputs**0.5, inputs),
            rng.normal(0, 1 / inputs**0.5, (_HIDDEN, inputs)),
            rng.normal(0, 0.5, _HIDDEN),
            rng.normal(0, 0.2, _HIDDEN),
            rng.normal(0, 0.03, (outputs - 1, _HIDDEN)),
        )

    def flattened(self) -> Self:
        """The same network with a hidden layer too faint for training to revive."""
        return eqx.tree_at(
            lambda x: (x.to_location, x.to_others), self, replace_fn=lambda x: x / 1e7
        )

    def __call__(self, row: Array) -> Array:
        units = jnp.tanh(self.hidden @ row + self.bias)
        location = self.linear @ row + self.to_location @ units
        return jnp.concatenate([location[None], self.to_others @ units])
