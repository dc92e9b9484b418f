"""How many replicates make a task, and how many of those go through at once."""

import math
from typing import Any

from .._numerics.backend import on_cpu
from .._runtime.cache_blocks import block_rows
from .._runtime.device_blocks import block_bytes
from .._runtime.devices import working_devices
from .._runtime.padding import power_of_two_above, power_of_two_below
from .._runtime.traced_function import TracedFunction

_BLOCKS_PER_TASK = 128
_LEAST_TASKS = 8
# Fitting so many points takes about as long as compiling their program.
_POINTS_WORTH_COMPILING = 10**8
# Fewer replicates than this leave most of an accelerator idle.
_LEAST_ACCELERATOR_ROWS = 1024
# On a CPU, the most for one array. A few are alive at once, in each of several tasks.
_ARRAY_BYTES = 2**26


def task_size(n: int, replicates: int, devices: int, cost: int = 1) -> int:
    """Small studies are cut finer, so that every worker has a share and progress can be saved.

    A unit takes ``cost`` times as long as on the tuned path.
    """
    # On an accelerator, a dear search launches nearly as many kernels for few datasets as for many.
    tasks = devices if cost > 1 and not on_cpu() else max(_LEAST_TASKS, 4 * devices)
    share, rows = replicates // tasks, block_rows(n)
    if _follows_the_task(cost):
        least = block_rows(n, cost) if on_cpu() else _LEAST_ACCELERATOR_ROWS
        rows = min(rows, power_of_two_below(max(share, least)))
    return rows * max(1, min(_BLOCKS_PER_TASK // cost, share // rows))


def rows_for_task(n: int, size: int, cost: int = 1) -> int:
    """A dear fit cuts these into blocks of its own, and its search packs better for having many."""
    rows = block_rows(n)
    return min(rows, power_of_two_above(size)) if _follows_the_task(cost) else rows


def _follows_the_task(cost: int) -> bool:
    """Otherwise a whole block is quick, and one program serves studies of every length."""
    return cost > 1 or not on_cpu()


def rows_in_memory(rows: int, measured: TracedFunction, device: Any) -> int:
    """``rows``, or fewer if ``measured``, which takes so many, needs too much memory."""
    if on_cpu():
        share = _ARRAY_BYTES / (8 * max(measured.largest_array(), 1))
        return rows if share >= 1 else power_of_two_below(rows * share)
    # A fit's block, and as much again for the draws and the measures.
    parts = math.ceil(measured.peak_bytes() / (2 * block_bytes(device)))
    return math.ceil(rows / max(parts, 1))


def task_sizes(work: list[tuple[int, int]], replicates: int, machines: int = 1) -> list[int]:
    """For each cell's ``n`` and cost, on so many ``machines`` with this one's devices."""
    devices = machines * len(working_devices())
    return [task_size(n, replicates, devices, cost) for n, cost in work]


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
