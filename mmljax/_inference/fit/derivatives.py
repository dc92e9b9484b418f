"""A traced fit, with a quick derivative where the times are all that moves."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import zero_from_primal

from ..._fitting.problem import Problem, Settings
from ..._fitting.sensitivity import Curvature, curvature_at, slopes
from ..._model.families.weibull import Exponential
from ..._model.priors import Prior
from ..._numerics.masking import benign_unless
from ..._observations.data import Data
from ..._runtime.cache_blocks import block_rows
from ..._runtime.map_datasets import map_datasets
from ..._runtime.precision import Precision
from ..._runtime.tangents import is_moving, jvp_of_moving
from .block import Fitted, Given, fit_block
from .plan import Plan


def fit_datasets(
    plan: Plan, precision: Precision, data: Data, given: Given, prior: Prior | None
) -> Fitted:
    # The information of censored data depends on their times, and a scheme ties some to others.
    simple = plan.method in ("ml", "yang_xie") or (plan.method == "mml" and data.event is None)
    simple &= not data.windowed and data.scheme is None and given.shape is None
    n = data.time.shape[-1]
    large = jax.export.is_symbolic_dim(data.time.size) or data.time.size > n * block_rows(n)
    if precision.traced and simple and large:
        return _fit(plan, precision, *precision.cast((data, given)), prior)
    return map_datasets(fit_block, plan, precision, data, given, prior)


_plain = functools.partial(map_datasets, fit_block)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _fit(plan: Plan, precision: Precision, data: Data, given: Given, prior: Prior | None) -> Fitted:
    return _plain(plan, precision, data, given, prior)


def _with_curvature(plan: Plan, data: Data, given: Given, prior: Prior | None) -> tuple:
    fitted = fit_block(plan, data, given, prior)
    ok = fitted.status == 0
    params = benign_unless(ok, fitted.params)
    shape = params.spread if plan.family is Exponential else None
    problem = Problem(data.screen().benign_unless(ok), prior, shape)
    found = curvature_at(
        Settings(plan.family, plan.method), problem, params.location, jnp.log(params.spread)
    )
    return fitted, benign_unless(ok, found)


def _fit_jvp(plan: Plan, precision: Precision, primals: tuple, tangents: tuple) -> tuple:
    data, move = primals[0], tangents[0].time
    if is_moving((tangents[0]._replace(time=None), tangents[1:])):
        return jvp_of_moving(functools.partial(_plain, plan, precision), primals, tangents)
    fitted, curvature = map_datasets(_with_curvature, plan, precision, *primals)
    ok = fitted.status == 0
    params = benign_unless(ok, fitted.params)
    location, spread, curvature = jax.tree.map(
        lambda x: x[..., None], (params.location, params.spread, curvature)
    )
    count: Any = jnp.ones_like(data.time) if data.count is None else data.count
    used = ok[..., None] & (count > 0)
    count = jnp.where(used, count, 0)
    failed = count if data.event is None else jnp.where(data.event.astype(bool), count, 0)
    time = jnp.where(used, data.time, jax.lax.stop_gradient(jnp.exp(location)))
    found = slopes(plan.family, time, failed, count, location, spread, Curvature(*curvature))
    *moves, value, log_likelihood = (jnp.sum(x * jnp.where(used, move, 0), -1) for x in found)

    def natural(location: Array, log_spread: Array) -> Any:
        return plan.family.from_location_spread(location, jnp.exp(log_spread))

    change = jax.jvp(natural, (params.location, jnp.log(params.spread)), tuple(moves))[1]
    whole: Any = zero_from_primal(fitted.status, symbolic_zeros=True)
    length = None if fitted.codelength is None else value
    return fitted, Fitted(change, None, length, log_likelihood, whole, whole)


_fit.defjvp(_fit_jvp, symbolic_zeros=True)
