"""Rank-one lattice rules, which integrate smooth functions of a few variables with few points."""

import functools

import numpy as np


@functools.cache
def lattice(size: int, dimensions: int) -> np.ndarray:
    """``size`` points in the open unit cube, with a row for each coordinate.

    ``size`` is a power of 2. Each coordinate takes the values ``(i + 1/2) / size`` once, in the
    order that least raises the rule's worst error, given the coordinates before it.

    >>> lattice(4, 1).tolist()
    [[0.125, 0.375, 0.625, 0.875]]
    """
    orders = np.arange(1, size // 2, 2)[:, None] * np.arange(size) % size
    # The error's kernel for functions with a square-integrable slope in each variable.
    x = orders / size
    kernels = 1 + 8 * (1 / 6 - x * (1 - x))
    product, chosen = np.ones(size), list[int]()
    for _ in range(dimensions):
        errors = kernels @ product
        # Symmetry makes ties, which rounding must not decide.
        chosen.append(int(np.argmax(errors <= errors.min() * (1 + 1e-10))))
        product = product * kernels[chosen[-1]]
    return (orders[chosen] + 0.5) / size
