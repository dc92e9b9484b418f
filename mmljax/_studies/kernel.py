"""Drawing, fitting and reducing a run of replicates, in one compiled loop."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.families.base import Family
from .._numerics.uniforms import uniform_at
from .._observations.schemes import TypeI, TypeII
from .._runtime.cache_blocks import block_rows
from .._runtime.compiler import compile_with
from .measures import Draws, apply_function, measure
from .simulate import draw, end_of_test


@dataclasses.dataclass(frozen=True)
class Design:
    """What is done with every sample of a study."""

    entries: tuple[tuple[str, Any], ...]
    quantities: tuple[str, ...] | None
    metrics: tuple[str, ...]
    baseline: str | None
    min_failures: int
    min_survivors: int
    drop: Callable | None
    dtype: str


class Cell(NamedTuple):
    params: Family
    n: int
    scheme: Any
    key: np.ndarray  # raw key data, which travels to other machines


class Label(NamedTuple):
    estimator: str
    quantity: str
    metric: str
    paired: bool


class Tally(eqx.Module):
    """For each label, the sums of powers 0, 1, 2, ... of its values."""

    sums: Any
    kept: Any
    labels: tuple[Label, ...] = eqx.field(static=True)

    def __add__(self, other: "Tally") -> "Tally":
        with np.errstate(invalid="ignore"):
            return Tally(self.sums + other.sums, self.kept + other.kept, self.labels)


def _draws(design: Design, n: int, params: Family, scheme: Any, key: Array, index: Array) -> Draws:
    position = index[None] * n + jnp.arange(n, dtype=np.uint64)[:, None]

    def uniform(stream: int) -> Array:
        return uniform_at(jax.random.fold_in(key, stream), position, np.dtype(design.dtype))

    time, event = draw(uniform, *jax.tree.map(lambda x: x[None, None], (params, scheme)))
    declared: Any = TypeII() if isinstance(scheme, TypeII) else "auto"
    if isinstance(scheme, TypeI):
        declared = TypeI(end_of_test(params, scheme))

    def own_key(index: Array) -> Array:
        high = jax.random.fold_in(jax.random.fold_in(key, 2), (index >> 32).astype(np.uint32))
        return jax.random.fold_in(high, index.astype(np.uint32))

    return Draws(
        time.T, None if event is None else event.T, params, declared, jax.vmap(own_key)(index)
    )


def _kept(design: Design, draws: Draws) -> Array:
    failures = jnp.sum(draws.events.T, 0, dtype=np.int32)
    kept = (failures >= design.min_failures) & (
        draws.time.shape[1] - failures >= design.min_survivors
    )
    if design.drop is None:
        return kept
    dropped = apply_function(design.drop, draws)
    if dropped.shape != kept.shape or dropped.dtype != bool:
        raise ValueError("drop must return one boolean for a sample.")
    return kept & ~dropped


def _values(design: Design, draws: Draws) -> dict[Label, Array]:
    found = {
        name: measure(entry, draws, design.quantities, design.metrics)
        for name, entry in design.entries
    }
    baseline = found.get(design.baseline or "", {})
    values = {}
    for name, measures in found.items():
        for (quantity, metric), value in measures.items():
            values[Label(name, quantity, metric, False)] = value
            if name != design.baseline and (quantity, metric) in baseline and metric != "variance":
                values[Label(name, quantity, metric, True)] = value - baseline[quantity, metric]
    if not values:
        raise ValueError("This study measures nothing: check its quantities and metrics.")
    return values


def _tally(
    design: Design, n: int, params: Family, scheme: Any, key_data: Array, start: Array, stop: Array
) -> Tally:
    key, rows = jax.random.wrap_key_data(key_data, impl="threefry2x32"), block_rows(n)
    powers = 5 if "variance" in design.metrics else 3

    labels: list[Label] = []

    @jax.jit
    def block(first: Array) -> tuple[list[Array], Array]:
        index = first + jnp.arange(rows, dtype=np.uint64)
        draws = _draws(design, n, params, scheme, key, index)
        values = _values(design, draws)
        labels[:] = values
        return list(values.values()), _kept(design, draws) & (index < stop)

    # Each lane of the block keeps its own sums until the end, so the loop has no reduction.
    def add(lanes: tuple, values: list[Array], kept: Array) -> tuple:
        stacked = jnp.stack(values)
        counted = kept[None] & ~jnp.isnan(stacked)
        sums = [x + jnp.where(counted, stacked**power, 0) for power, x in enumerate(lanes[0])]
        return sums, lanes[1] + kept.astype(np.float64)

    def advance(state: tuple[Array, tuple]) -> tuple[Array, tuple]:
        first, lanes = state
        # Always true. It keeps XLA from fusing the measures into one loop it cannot vectorise.
        return first + rows, lax.cond(first < stop, add, lambda x, *_: x, lanes, *block(first))

    measures = len(block.eval_shape(start)[0])
    zero = ([jnp.zeros((measures, rows))] * powers, jnp.zeros(rows))
    _, (sums, kept) = lax.while_loop(lambda state: state[0] < stop, advance, (start, zero))
    return Tally(jnp.stack(sums, 1).sum(-1), kept.sum(), tuple(labels))


@functools.cache
def _program() -> Callable:
    return compile_with(_tally, statics=2)


def run_replicates(design: Design, cell: Cell, start: int, stop: int, device: Any = None) -> Tally:
    """The tally of replicates ``start`` to ``stop``, which depends on nothing else."""
    with jax.enable_x64(True):
        params, scheme = jax.tree.map(
            lambda x: np.asarray(x, design.dtype), (cell.params, cell.scheme)
        )
        inputs = jax.device_put(
            (params, scheme, cell.key, np.uint64(start), np.uint64(stop)), device
        )
        return jax.tree.map(np.asarray, jax.block_until_ready(_program()(design, cell.n, *inputs)))
