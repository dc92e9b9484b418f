"""A law as a user would write it."""

import jax
import jax.numpy as jnp
from scipy import stats

import mmljax as mml


class Gompertz(mml.Distribution):
    """The cumulative hazard is ``level * (exp(time / scale) - 1)``."""

    level: jax.Array
    scale: jax.Array

    def logsf(self, time):
        return -self.level * jnp.expm1(time / self.scale)

    def logpdf(self, time):
        return jnp.log(self.level / self.scale) + time / self.scale + self.logsf(time)

    def coordinates(self):
        return jnp.log(self.level), jnp.log(self.scale)

    @classmethod
    def from_coordinates(cls, log_level, log_scale):
        return cls(jnp.exp(log_level), jnp.exp(log_scale))

    @classmethod
    def start(cls, location, spread):
        return cls(0.5, jnp.exp(location))

    def log_prior(self):
        return -((jnp.log(self.level) + 2) ** 2) / 18

    def to_scipy(self):
        return stats.gompertz(self.level, scale=self.scale)
