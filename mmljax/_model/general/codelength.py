"""Any law's codelength, in its two parts. The manual's methods pages have the formulas."""

import jax.numpy as jnp
from jax import Array

from ..._numerics.elementary import log
from ..._numerics.lanes import in_each_lane
from ..._numerics.shapes import Each, Matrix, Vector
from ..._numerics.small_matrices import inverse_and_log_determinant
from ..._observations.sample import Sample
from ..codelength import lattice_term
from ..families.distribution import Blueprint
from ..priors import Exposure, Prior
from ..user_prior import FunctionPrior
from ..watching import Cells
from .information import expected_information
from .lanewise import for_rows
from .likelihood import log_reaching_entry, row_log_likelihoods


def misfit(blueprint: Blueprint, sample: Sample, point: Vector) -> Each:
    """Minus the log likelihood."""
    law = for_rows(blueprint.law, point)
    return -jnp.sum(row_log_likelihoods(law, sample), 0)


def log_prior_given(
    blueprint: Blueprint,
    sample: Sample,
    prior: Prior,
    point: Vector,
    matrix: Matrix,
    failures: Each,
) -> Each:
    """The log prior density of the law's coordinates, given the ``expected_information`` there."""
    if isinstance(prior, FunctionPrior):
        return in_each_lane(prior.at, point)

    def density(point: Array, log_failing: Array, log_first: Array, reaching: Array) -> Array:
        law = blueprint.law(point)
        own, anchor = law.log_prior_given(log_failing), law.anchor()
        if anchor is None:
            return own
        exposure = Exposure(log_failing, log_first + 2 * anchor[1], None, reaching)
        return own + prior.log_density(law, anchor[0], anchor[1], False, exposure)

    reaching = log_reaching_entry(for_rows(blueprint.law, point), sample)
    per_unit = log(failures / sample.n), log(matrix[0, 0] / sample.n)
    return in_each_lane(density, point, *per_unit, reaching)


def log_prior(
    blueprint: Blueprint, sample: Sample, cells: Cells, prior: Prior, point: Vector
) -> Each:
    information = expected_information(blueprint.law, point, sample, cells)
    return log_prior_given(blueprint, sample, prior, point, *information)


def assertion_given(
    blueprint: Blueprint,
    sample: Sample,
    prior: Prior,
    point: Vector,
    matrix: Matrix,
    failures: Each,
) -> Each:
    """The nats spent on stating the parameters, given the ``expected_information``.

    That is ``-log prior + log|J| / 2 + (p / 2) log kappa_p``, in the law's coordinates.
    """
    density = log_prior_given(blueprint, sample, prior, point, matrix, failures)
    matrix += in_each_lane(lambda x: blueprint.law(x).prior_precision(), point)
    return inverse_and_log_determinant(matrix)[1] / 2 - density + lattice_term(len(point))


def assertion(
    blueprint: Blueprint, sample: Sample, cells: Cells, prior: Prior, point: Vector
) -> Each:
    information = expected_information(blueprint.law, point, sample, cells)
    return assertion_given(blueprint, sample, prior, point, *information)
