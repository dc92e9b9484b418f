"""What a search for any law's estimate minimises, with its derivatives.

Autodiff of the plain formulas gives them. For many lanes they are restated, which is only quicker.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from ..._model.families.distribution import Blueprint
from ..._model.general.codelength import assertion_given, misfit
from ..._model.general.information import CensoredRule, Rule
from ..._model.general.lanewise import for_rows
from ..._model.general.likelihood import row_log_likelihoods
from ..._model.priors import Prior
from ..._numerics.lanes import in_each_lane
from ..._numerics.reductions import column_sums
from ..._numerics.shapes import Each, Matrix, Nodes, Vector
from ..._numerics.small_matrices import symmetric
from ..._numerics.unrolled import Derivatives, unrolling_pays
from ..._numerics.vector_newton import Expansion, expansion_of
from ..._observations.sample import Sample

# The mean and deviation of a normal prior that only keeps a posterior proper.
VAGUE_LOG_SPREAD = (-0.5, 2.5)
# The same for the exposure prior's law of the log spread, on complete data.
_USUAL_LOG_SPREAD = (-1.6, 1.65)
ROUGH_TOLERANCE = 1e-3  # in nats


def rough_cost(blueprint: Blueprint, point: Vector, vague: bool = False) -> Each:
    """A cheap stand-in for minus the log prior, which needs no Fisher information."""
    centre, deviation = VAGUE_LOG_SPREAD if vague else _USUAL_LOG_SPREAD

    def of_one(point: Array) -> Array:
        law = blueprint.law(point)
        anchor = law.anchor()
        spread = 0 if anchor is None else ((anchor[1] - centre) / deviation) ** 2 / 2
        return spread - law.log_prior()

    return in_each_lane(of_one, point)


def misfit_expansion(blueprint: Blueprint, sample: Sample, point: Vector) -> Expansion:
    if not unrolling_pays(point):
        return expansion_of(functools.partial(misfit, blueprint, sample), point)

    def rows(point: Vector) -> Array:
        return -row_log_likelihoods(for_rows(blueprint.law, point), sample)

    return Derivatives.of(rows, point).summed()


def rough_expansion(blueprint: Blueprint, sample: Sample, point: Vector) -> Expansion:
    """Of minus the log of a rough posterior."""
    prior = expansion_of(functools.partial(rough_cost, blueprint), point)
    return misfit_expansion(blueprint, sample, point).plus(prior)


def remainder_slope(
    blueprint: Blueprint, sample: Sample, rule: Rule, prior: Prior, point: Vector
) -> tuple[Each, Vector]:
    """What the codelength adds to ``rough_expansion``, and its gradient."""

    def remainder(point: Vector, information: tuple[Matrix, Each]) -> Each:
        stated = assertion_given(blueprint, sample, prior, point, *information)
        return stated + len(point) / 2 - rough_cost(blueprint, point)

    if isinstance(rule, CensoredRule) and unrolling_pays(point):
        information, pull_back = _unrolled_information(blueprint, rule, point)
    else:
        information, pull_back = jax.vjp(functools.partial(rule.information, blueprint.law), point)
    value, back = jax.vjp(remainder, point, information)
    direct, worth = back(jnp.ones_like(value))
    return value, direct + pull_back(worth)[0]


def _unrolled_information(blueprint: Blueprint, rule: CensoredRule, point: Vector) -> tuple:
    """``jax.vjp`` of the rule's information.

    An outcome of mass ``m`` and score ``s`` adds ``m s s'`` to the matrix. If the matrix is worth
    ``W``, that has the gradient ``m (s'Ws s + 2 H W s)``, where ``H`` is the slope of ``s``.
    """

    def outcomes(method: str, ages: Nodes, weights: Nodes) -> tuple[Nodes, Derivatives]:
        logs = Derivatives.of(lambda x: getattr(for_rows(blueprint.law, x), method)(ages), point)
        return weights * jnp.exp(logs.value), logs

    def products(mass: Nodes, logs: Derivatives) -> dict:
        return {(i, j): mass * logs.first[i] * logs.first[j] for i, j in logs.second}

    failing = outcomes("logpdf", rule.failure_ages, rule.failure_weights)
    lasting = outcomes("logsf", rule.censoring_ages, rule.censoring_weights)
    upper, failures = column_sums((products(*failing), failing[0]))
    upper = jax.tree.map(jnp.add, upper, column_sums(products(*lasting)))
    places = range(len(point))

    def gradient(mass: Nodes, logs: Derivatives, matrix: Matrix, each: Each | float) -> Vector:
        pulls = [sum(matrix[i, j][None] * logs.first[j] for j in places) for i in places]
        worth = sum(x * score for x, score in zip(pulls, logs.first, strict=True)) / 2 + each
        bends = [sum(pulls[i] * logs.second[min(i, k), max(i, k)] for i in places) for k in places]
        return jnp.stack(column_sums([mass * (worth * logs.first[k] + bends[k]) for k in places]))

    def pull_back(worth: tuple[Matrix, Each]) -> tuple[Vector]:
        doubled = worth[0] + worth[0].swapaxes(0, 1)
        return (gradient(*failing, doubled, worth[1][None]) + gradient(*lasting, doubled, 0.0),)

    return (symmetric(upper, len(point)), failures), pull_back
