"""How many replicates make a task, and how many of those go through at once."""

import math
from typing import Any

from .._numerics.backend import on_cpu
from .._runtime.cache_blocks import block_rows

_BLOCKS_PER_TASK = 128
_LEAST_TASKS = 8
# Fitting so many points takes about as long as compiling their program.
_POINTS_WORTH_COMPILING = 10**8
# Fewer replicates than this leave most of an accelerator idle.
_LEAST_ACCELERATOR_ROWS = 1024
# The most for one array. A few are alive at once, in each of several tasks.
_ARRAY_BYTES = 2**26
_SHARE_OF_DEVICE = 1 / 64


def _power_of_two_below(x: float) -> int:
    return 2 ** int(math.log2(max(x, 1)))


def task_size(n: int, replicates: int, devices: int) -> int:
    """Small studies are cut finer, so that every worker has a share and progress can be saved."""
    share, rows = replicates // max(_LEAST_TASKS, 4 * devices), block_rows(n)
    if not on_cpu():
        rows = min(rows, _power_of_two_below(max(share, _LEAST_ACCELERATOR_ROWS)))
    return rows * min(_BLOCKS_PER_TASK, max(1, share // rows))


def rows_for_task(n: int, size: int) -> int:
    """On CPUs the cache decides, so that one program serves studies of every length."""
    return block_rows(n) if on_cpu() else min(block_rows(n), _power_of_two_below(2 * size - 1))


def rows_in_memory(rows: int, largest_array: int, device: Any) -> int:
    """``rows``, or fewer if a block of so many makes too large an array."""
    limit = (device.memory_stats() or {}).get("bytes_limit")
    allowed = (limit * _SHARE_OF_DEVICE if limit else _ARRAY_BYTES) / 8
    return rows if largest_array <= allowed else _power_of_two_below(rows * allowed / largest_array)


def shared_widths(sizes: list[int], replicates: int) -> dict[int, int]:
    """For the sample sizes of a study's cells, those that are padded to share one program."""
    widths: dict[int, int] = {}
    width = math.inf
    for n in sorted(set(sizes), reverse=True):
        if sizes.count(n) * replicates * (width - n) > _POINTS_WORTH_COMPILING:
            width = n
        else:
            widths[n] = widths[int(width)] = int(width)
    return widths
