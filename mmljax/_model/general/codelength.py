"""Any law's codelength, in its two parts. The manual's methods pages have the formulas."""

import jax.numpy as jnp
from jax import Array

from ..._numerics.elementary import log
from ..._numerics.small_matrices import inverse_and_log_determinant
from ..._observations.sample import Sample
from ..codelength import lattice_term
from ..families.ages import with_first_axis
from ..families.distribution import Blueprint
from ..priors import Exposure, Prior
from ..user_prior import FunctionPrior
from ..watching import Cells
from .information import expected_information
from .likelihood import log_reaching_entry, row_log_likelihoods


def misfit(blueprint: Blueprint, sample: Sample, point: Array) -> Array:
    """Minus the log likelihood."""
    return -jnp.sum(row_log_likelihoods(with_first_axis(blueprint.law(point)), sample))


def assertion(
    blueprint: Blueprint, sample: Sample, cells: Cells, prior: Prior, point: Array
) -> Array:
    """The nats spent on stating the parameters, for one dataset.

    That is ``-log prior + log|J| / 2 + (p / 2) log kappa_p``, in the law's coordinates.
    """
    law = blueprint.law(point)
    matrix, log_failing = expected_information(blueprint.law, point, sample, cells)
    if isinstance(prior, FunctionPrior):
        log_prior = prior.at(point)
    else:
        log_prior, anchor = law.log_prior_given(log_failing), law.anchor()
        if anchor is not None:
            log_information = log(matrix[0, 0] / sample.n) + 2 * anchor[1]
            reaching = log_reaching_entry(with_first_axis(law), sample)
            exposure = Exposure(log_failing, log_information, None, reaching)
            log_prior += prior.log_density(law, anchor[0], anchor[1], False, exposure)
    volume = inverse_and_log_determinant(matrix + law.prior_precision())[1]
    return volume / 2 - log_prior + lattice_term(len(point))
