"""Units that can fail in several ways."""

import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from ..._numerics.elementary import log
from ..._numerics.shapes import Numeric
from .ages import with_first_axis
from .base import Family
from .composite import (
    Composite,
    contrast_precision,
    differences,
    log_contrast_prior,
    log_sum,
    numbered,
    parts_from,
    require_parts,
    sorted_by,
)
from .distribution import Sketch

# The priors' scales: of the gap between two locations, in mean spreads, and of the spreads' log
# ratio. Modes that can be told apart without labels differ widely in spread.
_GAP_SCALE, _RATIO_DEVIATION = 3.0, 1.5


class Competing(Composite):
    """Competing risks: a unit has an independent life in each mode, and fails at the shortest.

    Its survival function is the product of the modes'. ``fit`` gives one for a family such as
    ``"weibull_competing"``. It has the methods of ``Distribution``.

    Args:
        modes: a distribution for each way to fail, all of one ``Family`` other than the
            exponential. Their parameters are also attributes, numbered from 1: ``shape1``,
            ``scale1``, ``shape2`` and so on.

    Examples:
        >>> import mmljax as mml
        >>> life = mml.Competing([mml.Weibull(0.5, 5000.0), mml.Weibull(4.0, 400.0)])
        >>> print(f"{life.quantile(0.1):.1f} {life.quantile(0.5):.1f}")
        55.1 325.4
    """

    modes: tuple[Family, ...]

    structure: ClassVar[str] = "competing"
    naming_cost: ClassVar[float] = 1.1

    def __init__(self, modes: Sequence[Family]) -> None:
        self.modes = require_parts(modes, "modes")

    @property
    def parts(self) -> tuple[Family, ...]:
        return self.modes

    @classmethod
    def parts_for(cls, coordinates: int) -> int:
        return max(coordinates // 2, 1)

    def logpdf(self, time: Array) -> Array:
        return log_sum(self._log_rates(time))

    def _log_rates(self, time: Array) -> Array:
        """The log density of failing in each mode."""
        densities, survivals = self._terms(time)
        rest = range(len(densities))
        return jnp.stack([densities[i] + sum(survivals[j] for j in rest if j != i) for i in rest])

    def logsf(self, time: Array) -> Array:
        return functools.reduce(jnp.add, self._terms(time)[1])

    def coordinates(self) -> list[Array]:
        locations, log_spreads = self._locations_and_log_spreads()
        return [locations[0], log_spreads[0], *differences(locations), *differences(log_spreads)]

    @classmethod
    def built(cls, values: Sequence[Array], *settings: Any) -> Self:
        return cls(parts_from(settings[0], values, settings[1]))

    @classmethod
    def starts(cls, sketch: Sketch, *settings: Any) -> Array:
        """Starts with a wide and a narrow mode, whose cumulative hazards cross among failures."""
        dtype, family = sketch.spread.dtype, settings[0]
        shares = np.array([0.5, 0.85, 0.15, 0.6], dtype)
        wider, narrower = (np.array(x, dtype) for x in ([1.5, 1.1, 3, 2.5], [0.6, 0.25, 0.7, 0.2]))
        crossing = sketch.log_failure_time(shares)
        w = family.standard_quantile(shares * sketch.failing / 2)
        wide, narrow = sketch.spread * wider, sketch.spread * narrower
        columns = (crossing - wide * w, log(wide), (wide - narrow) * w, log(narrow / wide))
        return jnp.stack(columns, 1)

    def log_prior(self) -> Array:
        locations, log_spreads = self._locations_and_log_spreads()
        gaps = log_contrast_prior(locations, self._gap_scale(), cauchy=True)
        ratios = log_contrast_prior(log_spreads, _RATIO_DEVIATION, cauchy=False)
        return gaps + ratios + math.lgamma(len(locations) + 1)

    def _gap_scale(self) -> Array:
        return _GAP_SCALE * jnp.mean(self.pieces().spread, 0)

    def prior_precision(self) -> Array:
        scale = self._gap_scale()
        unit = contrast_precision(len(self.parts)).astype(scale.dtype)
        return block_diag(
            np.zeros((2, 2), scale.dtype), unit / scale**2, unit / _RATIO_DEVIATION**2
        )

    def log_distinctness(self, end: Array) -> Array:
        # Modes that are alike, or unseen, are one mode. They would draw the bounds towards it.
        log_spreads = self._locations_and_log_spreads()[1]
        failing = -jnp.expm1(self._terms(end)[1])
        both_seen = jnp.mean(log(failing)) - log(jnp.sum(failing))
        return both_seen + log(jnp.var(log_spreads))

    def in_order(self) -> Self:
        return type(self)(sorted_by(-self.pieces().spread, self.modes))

    def has_collapsed(self, time: Array, failed: Array, *, on_ties: bool) -> Array:
        law = with_first_axis(self)
        return law._unsupported(law._log_rates(time), time, failed, on_ties)

    def to_dict(self) -> dict[str, Numeric]:
        return numbered([mode.to_dict() for mode in self.modes])
