"""A prior's log density in a law's coordinates, on its own. A codelength has it as one term."""

import jax
import jax.numpy as jnp
from jax import Array

from .._observations.sample import Sample
from .._observations.schemes import TypeII
from .families.base import Family
from .information import Source, expectations, log_determinant
from .likelihood import Point, mean_log_reaching_entry
from .priors import Exposure, Prior


def family_log_prior(
    family: type[Family],
    point: Point,
    sample: Sample,
    source: Source,
    prior: Prior,
    known_spread: bool,
) -> Array:
    """The log prior density of a family's location and log spread, with one value per dataset."""
    exposure = None
    if prior.uses_exposure:
        information, log_failing = expectations(family, source, sample, point.standardise)
        type_two = log_determinant(information) if isinstance(sample.scheme, TypeII) else None
        reaching = mean_log_reaching_entry(family, point.standardise, sample)
        exposure = Exposure(log_failing, log_determinant(information, True), type_two, reaching)
        exposure = jax.tree.map(lambda x: x[None], exposure)
    density = prior.log_density(family, point.location, point.log_spread, known_spread, exposure)
    return (density + jnp.zeros_like(point.location))[0]
