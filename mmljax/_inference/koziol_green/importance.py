"""The importance sampler of Ajmal, Danish and Tahira (their algorithm 2)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics.gamma_draws import log_gamma_draws
from ..._numerics.uniforms import half_open_uniform, split
from .exact import ExactPosterior
from .ml import KoziolGreenParams


class WeightedDraws(NamedTuple):
    params: KoziolGreenParams
    weights: Array

    @classmethod
    def of(cls, posterior: ExactPosterior, keys: Array, draws: int) -> "WeightedDraws":
        times, n = posterior.times, posterior.times.n
        keys = jax.vmap(split, out_axes=1)(keys)
        # The proposal needs a negative sum of log times. Where it is not, the paper
        # divides the times by their maximum.
        total = jnp.sum(times.count * jnp.log(times.time), 0)
        log_unit = jnp.where(total < 0, 0, jnp.log(times.largest))
        proposals = log_gamma_draws(keys[0], n[:, None], draws)[0]
        log_shapes = proposals - jnp.log(n * log_unit - total)[None]
        log_sums = posterior.log_sum(log_shapes)
        weights = jax.nn.softmax(-n[None] * (log_sums - jnp.exp(log_shapes) * log_unit[None]), 0)
        return cls(posterior.draw_given(keys[1], log_shapes, log_sums), weights)

    def effective_size(self) -> Array:
        return 1 / jnp.sum(self.weights**2, 0)

    def atoms(self) -> tuple[KoziolGreenParams, Array]:
        return self.params, self.weights

    def mean(self) -> KoziolGreenParams:
        return KoziolGreenParams(*(weighted_sum(x, self.weights, 0) for x in self.params))

    def interval(self, name: str, level: Array) -> tuple[Array, Array]:
        """The shortest span of draws that holds ``level`` of the weight."""

        def one(values: Array, weights: Array) -> tuple[Array, Array]:
            order = jnp.argsort(values)
            values, reached = values[order], jnp.cumsum(weights[order])
            end = jnp.searchsorted(reached, reached - weights[order] + level)
            upper = values.at[end].get(mode="fill", fill_value=jnp.inf)
            start = jnp.argmin(upper - values)
            return values[start], upper[start]

        return jax.vmap(one, in_axes=1)(getattr(self.params, name), self.weights)

    def draw(self, keys: Array, draws: int) -> KoziolGreenParams:
        def one(key: Array, weights: Array) -> Array:
            reached = jnp.cumsum(weights)
            chance = 1 - half_open_uniform(key, (draws,), weights.dtype)
            return jnp.searchsorted(reached, reached[-1] * chance)

        chosen = jax.vmap(one, (0, 1), 1)(keys, self.weights)
        return KoziolGreenParams(*(jnp.take_along_axis(x, chosen, 0) for x in self.params))


def weighted_sum(values: Array, weights: Array, axis: int) -> Array:
    """The sum of ``values * weights``, where a weight of 0 cancels even an infinite value."""
    return jnp.sum(jnp.where(weights > 0, values, 0) * weights, axis)
