"""``monte_carlo``: a grid of settings times a set of estimators."""

import dataclasses
import itertools
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._inference.fit.plan import METHODS
from .._inference.fit.rank_regression import RankRegression
from .._model.families.base import Family
from .._model.families.by_name import require_params
from .._observations.arguments import choice, whole_number
from .._runtime.cache_blocks import block_rows
from .._runtime.keys import as_key
from .checkpoint import Checkpoint, Progress, read_checkpoint
from .kernel import Cell, Design
from .measures import METRICS, Estimator, Selector
from .scheduling import Backend, Task, dask_backend, local_backend
from .simulate import simulation_scheme
from .study_result import StudyResult, tabulate

_BLOCKS_PER_TASK = 128
_PROBE_REPLICATES = 256


def monte_carlo(
    params: Family | Sequence[Family],
    n: int | Sequence[int],
    estimators: Any = ("ml", "mml"),
    *,
    censoring: Any = "complete",
    replicates: int = 10_000,
    seed: int = 0,
    quantities: Sequence[str] | None = None,
    metrics: Sequence[str] = ("bias", "mse", "kl", "steps"),
    baseline: str | None = None,
    min_failures: int = 0,
    min_survivors: int = 0,
    drop: Callable | None = None,
    dtype: str = "float64",
    chunk_size: int | None = None,
    workers: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike | None = None,
    checkpoint_seconds: float = 10.0,
    progress: bool | None = None,
) -> StudyResult:
    """Simulate every combination of ``params``, ``n`` and ``censoring``, and score estimators.

    Args:
        params: the true distribution, or a list of them.
        n: the sample size, or a list.
        estimators: method names, or a dict from your labels to a method name, an
            ``Estimator``, a ``Selector`` or a JAX function of one sample's ``(time, event)``.
        censoring: a scheme as for ``simulate``, or a list.
        replicates: samples drawn in each cell, dropped ones included.
        seed: fixes the result, to rounding, however the work is divided.
        quantities: what bias, MSE and intervals are about: parameters (the default),
            ``"mean"`` or a B-life such as ``"B10"``, each also as in ``"log B10"``.
        metrics: any of ``"bias"``, ``"mse"``, ``"variance"``, ``"kl"``, ``"steps"`` and,
            for intervals, ``"lower_coverage"`` and ``"upper_coverage"``.
        baseline: the label that paired differences are taken from. Default: the first.
        min_failures, min_survivors: samples with fewer are dropped, for every estimator.
        drop: a JAX function of one sample that is true for those to drop.
        dtype: ``"float64"`` or ``"float32"``, for drawing and fitting.
        chunk_size: replicates per task. workers: threads on this machine.
        client: a Dask client or scheduler address, to run on a cluster.
        checkpoint: a file that progress is saved to, every ``checkpoint_seconds``, and
            resumed from.
        progress: show a progress bar. Default: only on a terminal.

    >>> import mmljax as mml
    >>> study = mml.monte_carlo(mml.Weibull(2.0, 1.0), 10, ["ml", "mml"], replicates=20_000)
    >>> row = study.row(estimator="mml", quantity="shape", metric="mse")
    >>> print(row["difference"] < -10 * row["difference_se"])
    True
    """
    entries = _entries(estimators)
    design = Design(
        entries,
        None if quantities is None else tuple(_listed(quantities)),
        tuple(choice(metric, "metric", METRICS) for metric in _listed(metrics)),
        entries[0][0] if baseline is None else choice(baseline, "baseline", dict(entries)),
        whole_number(min_failures, "min_failures", 0),
        whole_number(min_survivors, "min_survivors", 0),
        drop,
        choice(np.dtype(dtype).name, "dtype", ("float64", "float32")),
    )
    replicates, seed = whole_number(replicates, "replicates"), whole_number(seed, "seed", 0)
    chunk_size = None if chunk_size is None else whole_number(chunk_size, "chunk_size")
    workers = None if workers is None else whole_number(workers, "workers")
    cells = _cells(params, n, censoring, seed)
    study = _plain(design) | {
        "cells": _plain([cell[:3] for cell in cells]),
        "replicates": replicates,
        "seed": seed,
    }
    if checkpoint is not None:
        # Refuse another study's file before any time is spent compiling.
        read_checkpoint(Path(checkpoint), study)
    place = (
        local_backend(design, cells, workers)
        if client is None
        else dask_backend(design, cells, client)
    )
    with place as backend:
        file = None
        if checkpoint is not None:
            probes = backend.results(Task(i, 0, _PROBE_REPLICATES) for i in _spread_out(cells))
            file = Checkpoint(
                Path(checkpoint), study, [t for _, t in sorted(probes, key=lambda x: x[0])]
            )
        state = Progress([(0, None)] * len(cells)) if file is None else file.load()
        tasks = _tasks(cells, [done for done, _ in state.cells], replicates, chunk_size)
        _run(backend, tasks, state, replicates, file, checkpoint_seconds, progress)
    return tabulate(cells, [tally for _, tally in state.cells if tally is not None], replicates)


def _run(
    backend: Backend,
    tasks: Iterator[Task],
    state: Progress,
    replicates: int,
    file: Checkpoint | None,
    seconds: float,
    progress: bool | None,
) -> None:
    from tqdm import tqdm

    bar = tqdm(
        total=replicates * len(state.cells),
        initial=sum(done for done, _ in state.cells),
        unit=" replicates",
        unit_scale=True,
        disable=None if progress is None else not progress,
    )
    saved = -np.inf
    results: Any = backend.results(tasks)
    try:
        for task, tally in results:
            state.add(task.cell, task.stop, tally)
            bar.update(task.stop - task.start)
            if file is not None and time.monotonic() - saved >= seconds:
                file.save(state)
                saved = time.monotonic()
    finally:
        results.close()
        bar.close()
        if file is not None:
            file.save(state)


def _listed(value: Any) -> list:
    return list(value) if isinstance(value, list | tuple | range | np.ndarray) else [value]


def _entries(estimators: Any) -> tuple[tuple[str, Any], ...]:
    if not isinstance(estimators, Mapping):
        listed = _listed(estimators)
        estimators = {_label(entry): entry for entry in listed}
        if len(estimators) < len(listed):
            raise ValueError("Two estimators would share a label. Give a dict of labels instead.")
    if not estimators:
        raise ValueError("A study needs at least one estimator.")
    entries = []
    for label, entry in estimators.items():
        if isinstance(entry, str | RankRegression):
            entry = Estimator(choice(entry, "method", METHODS) if isinstance(entry, str) else entry)
        elif not (isinstance(entry, Estimator | Selector) or callable(entry)):
            raise TypeError(
                f"Estimator {label!r} is not a method, Estimator, Selector or function."
            )
        entries.append((str(label), entry))
    return tuple(entries)


def _label(entry: Any) -> str:
    if isinstance(entry, Estimator):
        return _label(dict(entry.options)["method"])
    if isinstance(entry, RankRegression):
        return "rank_regression"
    return (
        entry.criterion if isinstance(entry, Selector) else getattr(entry, "__name__", str(entry))
    )


def _cells(params: Any, n: Any, censoring: Any, seed: int) -> list[Cell]:
    cells = []
    grid = itertools.product(_listed(params), _listed(n), _listed(censoring))
    for index, (truth, size, scheme) in enumerate(grid):
        size = whole_number(size, "n")
        values = (require_params(truth), simulation_scheme(scheme, size))
        if any(np.ndim(leaf) or np.isnan(leaf) for leaf in jax.tree.leaves(values)):
            raise ValueError("A study's parameters are single numbers. For several, give a list.")
        truth, scheme = jax.tree.map(np.float64, values)
        key = jax.random.key_data(jax.random.fold_in(as_key(seed), index))
        cells.append(Cell(truth, size, scheme, np.asarray(key)))
    if not cells:
        raise ValueError("params, n and censoring each need at least one value.")
    return cells


def _spread_out(cells: list[Cell]) -> list[int]:
    """Cells ordered so that neighbours need different programs, and compile side by side."""
    groups: dict[Any, list[int]] = {}
    for index, cell in enumerate(cells):
        groups.setdefault((cell.n, jax.tree.structure((cell.params, cell.scheme))), []).append(
            index
        )
    return [i for turn in itertools.zip_longest(*groups.values()) for i in turn if i is not None]


def _tasks(cells: list[Cell], done: list[int], replicates: int, size: int | None) -> Iterator[Task]:
    def of_cell(index: int) -> Iterator[Task]:
        rows = block_rows(cells[index].n)
        # Small studies are cut finer, so that every worker has a share.
        step = size or rows * min(_BLOCKS_PER_TASK, max(1, replicates // (8 * rows)))
        for start in range(done[index], replicates, step):
            yield Task(index, start, min(start + step, replicates))

    for turn in itertools.zip_longest(*map(of_cell, _spread_out(cells))):
        yield from (task for task in turn if task is not None)


def _plain(value: Any) -> Any:
    """Settings as JSON values. A function is known by its name here, and by the probes."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {
            field.name: _plain(getattr(value, field.name)) for field in dataclasses.fields(value)
        }
        return fields if isinstance(value, Design) else {type(value).__name__: fields}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    return getattr(value, "__name__", type(value).__name__)
