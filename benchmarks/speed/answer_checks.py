"""Checks of a batch's answers. Each gives the largest error over a few of its datasets."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import mmljax as mml
from tests.oracles import families as oracle


def spread_rows(usable: np.ndarray, count: int = 3) -> np.ndarray:
    """Some of the datasets that have an answer, from the first to the last."""
    rows = np.flatnonzero(usable)
    return rows[np.linspace(0, len(rows) - 1, count).astype(int)]


def _at(tree: Any, row: Any) -> Any:
    return jax.tree.map(lambda x: x[row], tree)


def from_oracles_minimum(result: mml.FitResult, data: dict) -> float:
    """Newton's step from an estimate, on the codelength as the tests write it in SciPy."""

    def step(row: int) -> np.ndarray:
        length = oracle.Dataset(result.params.name, **_at(data, row)).objective("exposure")
        return oracle.newton_step(length, oracle.point_of(_at(result.params, row)))

    return np.abs([step(row) for row in spread_rows(result.ok)]).max()


def from_plain_minimum(result: mml.FitResult, data: dict, **options: Any) -> float:
    """Newton's step from an estimate, by differences of its criterion: no search."""

    def step(row: int) -> np.ndarray:
        law = _at(result.params, row)
        point = law.to_unconstrained()
        moves = 1e-3 * np.eye(len(point))
        centres = point + np.concatenate([0 * moves[:1], moves, -moves])
        points = centres[:, None, None] + np.array([-2, -1, 1, 2])[:, None] * moves[:, None]
        copies = _at(data, np.full(points[..., 0].size, row))
        laws = law.blueprint.from_unconstrained(points.reshape(-1, len(point)))
        if result.method == "ml":
            lengths = -mml.log_likelihood(laws, **copies)
        else:
            lengths = mml.codelength(laws, **copies, **({"prior": "exposure"} | options))
        slopes = lengths.reshape(points.shape[:-1]) @ np.array([1, -8, 8, -1]) / 12
        ahead, behind = np.split(slopes[1:], 2)
        return np.linalg.solve((ahead - behind) / 2, slopes[0]) @ moves

    return np.abs([step(row) for row in spread_rows(result.ok)]).max()


def from_alone(work: Callable, values: Callable) -> Callable:
    """The ``values`` of a result, against those of each dataset alone, which takes no shortcuts."""

    def check(result: Any, data: dict) -> float:
        rows = spread_rows(result.ok)
        alone = np.array([values(work(_at(data, row))) for row in rows])
        found = np.array(values(result)).T[rows]
        same = found == alone  # infinities too
        return np.abs(np.subtract(found, alone, where=~same, out=np.zeros_like(alone))).max()

    return check


def bounds_from_alone(work: Callable) -> Callable:
    """The same for bounds on a life, in parts of the interval's width in log time."""

    def check(bounds: tuple, data: dict) -> float:
        found = np.log(bounds).T
        rows = spread_rows(np.isfinite(found).all(1))
        alone = np.log([work(_at(data, row)) for row in rows])
        return np.max(np.abs(found[rows] - alone) / np.diff(alone))

    return check


def from_differences(slope: Any, function: Callable[[float], Any], step: float = 1e-5) -> float:
    """``slope`` against that of ``function`` at 0, relative to the largest."""
    expected = (function(step) - function(-step)) / (2 * step)
    return np.max(np.abs(slope - expected)) / np.max(np.abs(expected))


def from_oracles_scores(choice: mml.Selection, data: dict) -> float:
    """Two families' scores against the tests' codelength, and the winner's likelihood."""
    errors = []
    for row in spread_rows(choice.ok):
        one, winner = _at(data, row), choice.fits[choice.best[row]]
        for family in oracle.LAWS:
            point = oracle.point_of(_at(choice.fits[family].params, row))
            length = oracle.Dataset(family, **one).codelength(*point, prior="exposure")
            errors.append(choice.scores[family][row] - length)
        plain = mml.log_likelihood(_at(winner.params, row), **one)
        errors.append(winner.log_likelihood[row] - plain)
    return np.abs(errors).max()
