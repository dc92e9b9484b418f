"""Each length of array needs its own program, so lengths are rounded up to one of a few."""

import math

# Up to so much work, lengths are four times apart; and then up to so much, twice.
_TRIFLING_WORK, _LIGHT_WORK = 2**13, 2**16


def padded_length(n: int, *, least: int, cost: int = 1) -> int:
    """The length for ``n`` points, a multiple of ``least``, which is a power of two.

    The more work there is, the less of it is padding. A point takes ``cost`` times a plain fit's.
    """
    length = least
    while length < n:
        length *= 4 if length * cost < _TRIFLING_WORK else 2
    step = length if length * cost <= _LIGHT_WORK else max(least, length // 8)
    return step * max(1, math.ceil(n / step))


def power_of_two_below(x: float) -> int:
    """The greatest that is at most ``x``, or else 1."""
    return 2 ** int(math.log2(max(x, 1)))


def power_of_two_above(n: int) -> int:
    """The least that is at least ``n``."""
    return power_of_two_below(2 * n - 1)
