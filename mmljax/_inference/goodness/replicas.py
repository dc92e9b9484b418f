"""Samples from a fitted law, censored as one dataset was.

Everything is on the scale of the fit's cumulative hazard, where lifetimes are standard
exponential. A survivor keeps its censoring time. A failure's is unknown, and is drawn from
the estimated censoring law beyond its own time.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model.families.base import Family
from ..._model.information import kaplan_meier_law
from ..._numerics.elementary import log
from ..._numerics.uniforms import uniform_of_pair
from ..._observations.sample import Sample, screen
from ..._observations.schemes import TypeI, TypeII


class Template(NamedTuple):
    """Datasets on the first axis, and on the second their rows in order, with padding last."""

    hazard: Array
    units: Array
    survived: Array
    uncensored: Array  # the chance of still being watched after each row
    last_end: Array  # the hazard at which units that outlast every row are censored
    most_failures: Array

    @classmethod
    def of(
        cls, family: type[Family], sample: Sample, standardise: Callable[[Array], Array], ok: Array
    ) -> "Template":
        w, never = standardise(sample.time), jnp.full_like(sample.largest, jnp.inf)
        hazard, count = -family.standard_log_survival(w), jnp.where(ok[None], sample.count, 0)
        if isinstance(sample.scheme, TypeII):
            # One row of all the units, which only the number of failures stops.
            one = jnp.ones_like(never)[:, None]
            return cls(one, jnp.sum(count, 0)[:, None], one < 0, one, never, sample.failures)
        keys = (jnp.where(count > 0, w, jnp.inf), sample.survived > 0, count)
        _, survived, count, hazard, mass = lax.sort(
            (*keys, hazard, kaplan_meier_law(sample).mass), dimension=0, num_keys=3
        )
        uncensored = jnp.maximum(1 - jnp.cumsum(mass, 0), 0)
        # Watching these for ever would give replicas later failures than a censored test can see.
        last_end = jnp.where(
            sample.survivors > 0, jnp.max(jnp.where(count > 0, hazard, 0), 0), never
        )
        if isinstance(sample.scheme, TypeI):
            last_end = -family.standard_log_survival(standardise(sample.scheme.time[None]))[0]
        return cls(hazard.T, count.T, survived.T, uncensored.T, last_end, never)


def draw_replicas(
    family: type[Family], template: Template, key: Array, numbers: Array, rows: int
) -> tuple[Sample, Array]:
    """The replicas with these numbers, in units of the fit, and whether each had room.

    The units of a row fail in order, one to a step, until the next would outlive the row's
    censoring time; the rest then make one row. So a count of a million costs no more than
    its failures do.
    """
    dtype, size = template.hazard.dtype, len(template.hazard)
    places = jnp.arange(size, dtype=np.uint32)[:, None]
    chance = uniform_of_pair(key, 2 * places, numbers[None], dtype) * template.uncensored[:, None]
    first_beyond = jnp.searchsorted(-template.uncensored, -chance, side="right")
    drawn = jnp.append(template.hazard, template.last_end)[first_beyond]
    ends = jnp.where(template.survived[:, None], template.hazard[:, None], drawn)
    counts = jnp.append(template.units, jnp.zeros((), dtype))

    def step(state: tuple, gap: Array) -> tuple[tuple, tuple]:
        row, left, reached, failures = state
        end = jnp.take_along_axis(ends, jnp.minimum(row, size - 1)[None], 0)[0]
        end = jnp.where(failures < template.most_failures, end, reached)
        life = reached + gap / jnp.maximum(left, 1)
        fails = (life < end) & (left > 0)
        more = fails & (left > 1)
        following = jnp.minimum(row + 1, size)
        state = (
            jnp.where(more, row, following),
            jnp.where(more, left - 1, counts[following]),
            jnp.where(more, life, 0),
            failures + fails.astype(dtype),
        )
        return state, (jnp.minimum(life, end), fails, jnp.where(fails, 1, left))

    steps = jnp.arange(rows, dtype=np.uint32)[:, None]
    gaps = -log(uniform_of_pair(key, 2 * steps + 1, numbers[None], dtype))
    zero = jnp.zeros(numbers.shape, dtype)
    start = (jnp.zeros(numbers.shape, np.int32), zero + counts[0], zero, zero)
    (_, left, _, _), (hazard, event, count) = lax.scan(step, start, gaps)
    limits = np.finfo(dtype)
    cdf = jnp.clip(-jnp.expm1(-hazard), limits.eps**2, 1 - limits.epsneg)
    return screen(jnp.exp(family.standard_quantile(cdf)), event, count, None), left == 0
