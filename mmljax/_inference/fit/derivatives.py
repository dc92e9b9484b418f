"""A traced fit, with a quick derivative where only the times and the prior move."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import zero_from_primal

from ..._fitting.problem import Problem, Settings
from ..._fitting.sensitivity import (
    Changes,
    Linear,
    Response,
    by_times,
    changes_from,
    prior_cost,
    response_at,
)
from ..._model.families.base import Family
from ..._model.families.weibull import Exponential
from ..._model.priors import Prior
from ..._numerics.masking import benign_unless
from ..._observations.data import Data
from ..._observations.schemes import Inspections, RandomCensoring
from ..._runtime.cache_blocks import block_rows, cost_if_many
from ..._runtime.map_datasets import map_datasets
from ..._runtime.precision import Precision
from ..._runtime.tangents import is_moving, jvp_of_moving
from .block import Fitted, Given, fit_block
from .plan import Plan


def fit_datasets(
    plan: Plan, precision: Precision, data: Data, given: Given, prior: Prior | None
) -> Fitted:
    simple = plan.method in ("mml", "ml", "yang_xie") and given.shape is None
    simple &= not isinstance(data.scheme, RandomCensoring)
    n, cost = data.time.shape[-1], fit_cost(plan, data)
    large = jax.export.is_symbolic_dim(data.time.size) or data.time.size > n * block_rows(n, cost)
    if precision.traced and simple and large:
        return _fit(plan, precision, *precision.cast((data, given)), prior)
    return _plain(plan, precision, data, given, prior)


def fit_cost(plan: Plan, data: Data) -> int:
    """About how many times a plain fit's working memory this one takes."""
    many_cells = data.windowed and plan.method == "mml" and not isinstance(data.scheme, Inspections)
    return cost_if_many(data, 8) if many_cells else 1


def _plain(
    plan: Plan, precision: Precision, data: Data, given: Given, prior: Prior | None
) -> Fitted:
    return map_datasets(fit_block, plan, precision, data, given, prior, fit_cost(plan, data))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _fit(plan: Plan, precision: Precision, data: Data, given: Given, prior: Prior | None) -> Fitted:
    return _plain(plan, precision, data, given, prior)


def _with_response(plan: Plan, data: Data, given: Given, prior: Prior | None) -> tuple:
    fitted = fit_block(plan, data, given, prior)
    ok = fitted.status == 0
    params = benign_unless(ok, fitted.params)
    shape = params.spread if plan.family is Exponential else None
    problem = Problem(data.screen().benign_unless(ok), prior, shape)
    found = response_at(
        Settings(plan.family, plan.method), problem, params.location, jnp.log(params.spread)
    )
    return fitted, benign_unless(ok, found)


def _from_times(
    plan: Plan, data: Data, move: Array, ok: Array, params: Family, response: Response
) -> Changes:
    location, spread, response = jax.tree.map(
        lambda x: x if x.ndim > ok.ndim else x[..., None],
        (params.location, params.spread, response),
    )
    count: Any = jnp.ones_like(data.time) if data.count is None else data.count
    used = ok[..., None] & (count > 0)
    count = jnp.where(used, count, 0)
    failed = count if data.event is None else jnp.where(data.event.astype(bool), count, 0)
    time = jnp.where(used, data.time, jax.lax.stop_gradient(jnp.exp(location)))
    found = by_times(plan.family, time, failed, count, location, spread, response)
    return Changes(*(jnp.sum(x * jnp.where(used, move, 0), -1) for x in found))


def _from_prior(
    plan: Plan, prior: Prior, move: Prior, ok: Array, params: Family, response: Response
) -> Changes:
    def cost(prior: Prior) -> Linear:
        known = plan.family is Exponential
        return prior_cost(plan.family, prior, known, params.location, params.spread, response)

    change = jvp_of_moving(cost, (prior,), (move,))[1]
    change = Linear(*(jnp.where(ok, x, 0) for x in change))
    return changes_from(response, params.spread, change, 0)


def _fit_jvp(plan: Plan, precision: Precision, primals: tuple, tangents: tuple) -> tuple:
    (data, given, prior), (data_move, given_move, prior_move) = primals, tangents
    # A scheme ties some times to others, and windows have more ages than the times.
    unserved = (
        data_move if data.windowed or data.scheme is not None else data_move._replace(time=None)
    )
    if is_moving((unserved, given_move)) or not is_moving(tangents):
        return jvp_of_moving(functools.partial(_plain, plan, precision), primals, tangents)
    cost = fit_cost(plan, data)
    fitted, response = map_datasets(_with_response, plan, precision, data, given, prior, cost)
    ok = fitted.status == 0
    params, parts = benign_unless(ok, fitted.params), []
    if is_moving(data_move.time):
        parts.append(_from_times(plan, data, data_move.time, ok, params, response))
    if is_moving(prior_move):
        parts.append(_from_prior(plan, prior, prior_move, ok, params, response))
    *moves, value, log_likelihood = (sum(x[1:], x[0]) for x in zip(*parts, strict=True))

    def natural(location: Array, log_spread: Array) -> Any:
        return plan.family.from_location_spread(location, jnp.exp(log_spread))

    change = jax.jvp(natural, (params.location, jnp.log(params.spread)), tuple(moves))[1]
    whole: Any = zero_from_primal(fitted.status, symbolic_zeros=True)
    length = None if fitted.codelength is None else value
    return fitted, Fitted(change, None, length, log_likelihood, whole, whole)


_fit.defjvp(_fit_jvp, symbolic_zeros=True)
