"""The lowest minimum of any law's criterion from its starts, or the reason that there is none."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from ..._model.families.chosen import with_chosen_family
from ..._model.families.distribution import Blueprint
from ..._model.general.codelength import assertion, misfit
from ..._model.general.information import watched_cells
from ..._model.priors import Prior
from ..._numerics.implicit_rule import changes_at_minimum, no_change
from ..._numerics.lanes import in_each_lane
from ..._observations.sample import Sample
from ..._observations.status import Status, unless_failed
from ..existence import degeneracies
from .descent import Estimate
from .highest import highest_maximum
from .one_law import OneLaw
from .shortest import shortest_message

# About how many values of working memory a row takes.
LAW_COST = 64


def screened(
    blueprint: Blueprint, sample: Sample, prior: Prior | None, ties_matter: Array
) -> Array:
    """The sample's status, with the faults that would defeat any law with a spread."""
    settings = [] if prior is None else prior.positive_settings()
    faults = [(~((x > 0) & (x < jnp.inf)), Status.INVALID_SETTING) for x in settings]
    tied = sample.tied & ties_matter
    return unless_failed(sample.status, *faults, *degeneracies(sample, blueprint.size < 2, tied))


def search(
    blueprint: Blueprint, sample: Sample, place: Array | None, prior: Prior | None
) -> Estimate:
    """Each dataset's estimate, by MML under ``prior`` or by ML without one.

    It is not differentiable: ``solve`` is. ``place`` is the index of the family that the law is
    made from, as ``without_its_family`` gives it.
    """
    if not sample.status.ndim:
        found = search(blueprint, jax.tree.map(lambda x: x[..., None], sample), place, prior)
        return jax.tree.map(lambda x: x[..., 0], found)
    if not len(sample.status):
        return jax.vmap(lambda x: search(blueprint, x, place, prior), -1, -1)(sample)
    ties_matter = jnp.bool_(True) if prior is None else prior.yields_to_ties(sample.failures)
    status = screened(blueprint, sample, prior, ties_matter)
    blueprint = with_chosen_family(blueprint, place)
    if prior is None:
        found = highest_maximum(OneLaw(sample, blueprint), status == 0)
    else:
        problem = OneLaw(sample, blueprint, watched_cells(sample))
        found = shortest_message(problem, status == 0, prior)

    def in_order(point: Array) -> Array:
        return jnp.stack(list(blueprint.law(point).in_order().coordinates()))

    outcome = unless_failed(status, (found.status != 0, found.status))
    return found._replace(point=in_each_lane(in_order, found.point), status=outcome)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve(
    blueprint: Blueprint, sample: Sample, place: Array | None, prior: Prior | None
) -> Estimate:
    """``search``, with derivatives in the data and the prior by the implicit function theorem."""
    return search(blueprint, sample, place, prior)


@solve.defjvp
def _solve_jvp(blueprint: Blueprint, primals: tuple, tangents: tuple) -> tuple[Estimate, Estimate]:
    found = solve(blueprint, *primals)
    ok, blueprint = found.status == 0, with_chosen_family(blueprint, primals[1])

    def prepare(sample: Sample, _: Array | None, prior: Prior | None) -> tuple:
        sample = sample.benign_unless(ok)
        return sample, None if prior is None else watched_cells(sample), prior

    def values(point: Array, inputs: tuple) -> tuple[Array, tuple]:
        sample, cells, prior = inputs
        value = lost = misfit(blueprint, sample, point)
        if prior is not None:
            value += assertion(blueprint, sample, cells, prior, point)
        return value, (point, -lost)

    free = jnp.broadcast_to(ok, found.point.shape)
    point = jnp.where(free, found.point, 0)
    inputs = jax.jvp(prepare, primals, tangents)
    value, (move, gain) = changes_at_minimum(values, point, free, *inputs)
    return found, Estimate(move, value, gain, *no_change(found[3:]))
