"""Adam on a network's codelength, in its weights and their prior's widths together.

The weights are trained in units of their widths. A layer that the data do not need can then
shrink to nothing without making the objective stiff.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model.families.distribution import Blueprint
from ..._model.network.blocks import effective_parameters
from ..._model.network.codelength import Weighted, misfit, weight_information, weights_cost
from ..._model.network.units import NetworkRows
from ..._model.priors import LOCATION_RANGE
from ..._runtime.traced_function import TracedFunction

# The intercepts' priors are fixed. At its centre the location's has the density that fit's has.
_LOCATION_WIDTH, _OTHER_WIDTH = LOCATION_RANGE / (2 * np.pi) ** 0.5, 1.65
# The share of the steps over which the weights' cost rises to its full size. Charged in full from
# the start, a layer would be switched off before it had found anything.
_WARM_UP = 0.3
_STEPS_AT_ONCE = 20
# The determinant takes as many rows as give its Jacobian this many entries, within these limits.
_JACOBIAN_ENTRIES, _FEWEST_ROWS, _MOST_ROWS = 2**21, 256, 1024


class Head(NamedTuple):
    """The map from a network's outputs to coordinates: ``centre + intercept + scale * outputs``."""

    centre: Array
    scale: Array

    def point(self, intercept: Array, outputs: Array) -> Array:
        """The law's coordinates for one row. Those beyond the last output are common to all."""
        size = len(self.centre)
        outputs = jnp.pad(outputs[:size], (0, max(size - len(outputs), 0)))
        return self.centre + intercept + self.scale * outputs


class Trainable(NamedTuple):
    standard: list[Array]  # the weights over their widths
    log_widths: Array
    shift: Array  # the intercept, over the head's scale


class TrainingTask(NamedTuple):
    function: TracedFunction
    head: Head
    units: NetworkRows
    log_widest: Array

    def network(self, parameters: Trainable) -> Weighted:
        """The network at these parameters, with the intercept as a last array of weights."""
        width = jnp.full_like(self.head.scale, _OTHER_WIDTH).at[0].set(_LOCATION_WIDTH)
        return Weighted(
            lambda weights, row: self.head.point(weights[-1], self.function(weights[:-1], row)),
            [*parameters.standard, parameters.shift * self.head.scale / width],
            [*jnp.exp(parameters.log_widths), width],
        )


class TrainingSchedule(NamedTuple):
    steps: int
    learning_rate: float
    batch_size: int


class Trained(NamedTuple):
    weights: list[Array]
    log_widths: Array
    intercept: Array
    codelength: Array
    log_likelihood: Array
    effective_parameters: Array


def _optimiser() -> Any:
    try:
        import optax
    except ImportError as error:
        raise ImportError("fit_network needs Optax: install mmljax's 'networks' extra.") from error
    # One unit far in a tail can give a gradient whose square overflows.
    clipped = (optax.zero_nans(), optax.clip(1e6), optax.clip_by_global_norm(1.0))
    return optax.chain(*clipped, optax.scale_by_adam(b2=0.99))


def _start(weights: list[np.ndarray], task: TrainingTask) -> Trainable:
    """The first parameters. Each prior's width is the root mean square of its weights."""
    like, widest = task.head.centre, math.exp(task.log_widest)
    widths = [min(math.sqrt(np.mean(x * x)) if x.any() else 0.1, widest) for x in weights]
    standard = [x / width for x, width in zip(weights, widths, strict=True)]
    start = (standard, np.log(widths).astype(like.dtype), np.zeros_like(like))
    return Trainable._make(start)


def _batches(units: NetworkRows, sizes: list[int], rng: np.random.Generator) -> Iterator[list]:
    """For a run of steps and each size, random rows and their factors; ``None`` for all rows."""
    count, failed = (np.asarray(x, float) for x in (units.sample.count, units.sample.failed))
    # Half the draws go to failures, which may be rare and yet hold most of the information.
    chance = (count / count.sum() + failed / failed.sum()) / 2
    reached = np.cumsum(chance)

    def draw(size: int) -> tuple[np.ndarray, np.ndarray]:
        rows = np.searchsorted(reached, (1 - rng.random((_STEPS_AT_ONCE, size))) * reached[-1])
        return rows.astype(np.int32), (1 / (size * chance[rows])).astype(units.factor.dtype)

    while True:
        yield [draw(size) if size < len(count) else None for size in sizes]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _advance(
    law: Blueprint, block_size: int, task: TrainingTask, state: tuple, plans: tuple
) -> tuple:
    """A run of steps, each with its learning rate, its share of the weights' cost and its rows."""
    failures = task.units.sample.failures

    def objective(parameters: Trainable, share: Array, batches: list) -> tuple[Array, Array]:
        network = task.network(parameters)
        fitted, informing = (task.units if x is None else task.units.take(*x) for x in batches)
        lost = misfit(law, network, fitted)
        stated = weights_cost(network, weight_information(law, block_size, network, informing))
        return (lost + share * stated) / failures, lost + stated

    def step(state: tuple, plan: tuple) -> tuple[tuple, Array]:
        (parameters, memory), (rate, *rest) = state, plan
        gradient, length = jax.grad(objective, has_aux=True)(parameters, *rest)
        # Optax mixes integers with floats, which a user's strict promotion would refuse.
        with jax.numpy_dtype_promotion("standard"):
            direction, memory = _optimiser().update(gradient, memory)
        moved = jax.tree.map(lambda x, d: x - rate * d, parameters, direction)
        allowed = moved._replace(log_widths=jnp.minimum(moved.log_widths, task.log_widest))
        # A step whose gradient was lost must show, or an untrained network could pass for a fit.
        lost = jnp.any(jnp.stack([jnp.any(jnp.isnan(x)) for x in jax.tree.leaves(gradient)]))
        return (allowed, memory), jnp.where(lost, jnp.nan, length)

    return lax.scan(step, state, plans)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _outcome(law: Blueprint, block_size: int, task: TrainingTask, parameters: Trainable) -> Trained:
    network = task.network(parameters)
    *weights, intercept = map(jnp.multiply, network.standard, network.widths)
    lost = misfit(law, network, task.units)
    products = weight_information(law, block_size, network, task.units)
    length, effective = lost + weights_cost(network, products), effective_parameters(products)
    return Trained(weights, parameters.log_widths, intercept, length, -lost, effective)


def train(
    law: Blueprint,
    block_size: int,
    task: TrainingTask,
    weights: list[Array],
    schedule: TrainingSchedule,
    rng: np.random.Generator,
    progress: bool | None,
) -> tuple[Trained, np.ndarray]:
    """The result on all the rows, and the codelength as each step estimated it, or NaN."""
    from tqdm import tqdm

    steps, dtype = schedule.steps, task.head.centre.dtype
    parameters = _start([np.asarray(x) for x in weights], task)
    state = (parameters, _optimiser().init(parameters))
    # Steps that only fill the last run have a rate of 0.
    done = np.minimum(np.arange(steps + -steps % _STEPS_AT_ONCE) / steps, 1)
    rates = schedule.learning_rate * (1 + np.cos(np.pi * done)) / 2
    shares = np.minimum(0.1 + 0.9 * done / _WARM_UP, 1)
    runs = np.stack([rates, shares]).astype(dtype).reshape(2, -1, _STEPS_AT_ONCE).swapaxes(0, 1)
    affordable = _JACOBIAN_ENTRIES // sum(x.size for x in weights)
    informing = max(min(max(affordable, _FEWEST_ROWS), _MOST_ROWS), block_size)
    sizes = [schedule.batch_size, min(informing, schedule.batch_size)]
    history: list[float] = []
    hidden = None if progress is None else not progress
    with tqdm(desc="compiling", total=steps, unit=" steps", disable=hidden) as bar:
        for run, batches in zip(runs, _batches(task.units, sizes, rng), strict=False):
            state, lengths = _advance(law, block_size, task, state, (*run, batches))
            new = np.asarray(lengths)[: steps - len(history)]
            history.extend(new)
            bar.set_description(f"codelength {new[-1]:.1f}", refresh=False)
            bar.update(len(new))
        outcome = jax.block_until_ready(_outcome(law, block_size, task, state[0]))
    return outcome, np.array(history)
