"""What a compiled program asks of a GPU, read from its optimised HLO."""

import collections
import re
from typing import NamedTuple

import jax
import numpy as np

# What a loop counts as, if only the data can say when it ends.
ASSUMED_PASSES = 5
_KERNELS = ("fusion", "custom-call", "sort", "copy")
_HEADING = re.compile(r"(?P<entry>ENTRY )?(?P<name>%\S+) \(.*\{$")
# An operation's name follows its result's type, which ends with a bracket of some kind.
_OPERATION = re.compile(r" = .*?[\])}] ([a-z-]+)\(")
_CALLED = re.compile(
    r"\b(?:body|condition|to_apply|calls|true_computation|false_computation|branch_computations)"
    r"=(%[\w.-]+|\{.*?\})"
)
_KNOWN_PASSES = re.compile(r'"known_trip_count":\{"n":"(\d+)"')
_LAUNCH, _WAIT = np.eye(2, dtype=np.int64)


class Plan(NamedTuple):
    launches: int  # of kernels, one after another
    waits: int  # tests of a loop or a branch, whose outcome the host must fetch
    gibibytes: float  # of working memory, besides the arguments and results


def plan_of(program: jax.stages.Compiled, outer_passes: int = ASSUMED_PASSES) -> Plan:
    """``outer_passes`` is for an outermost loop whose length is an argument."""
    launches, waits = launches_and_waits(program.as_text(), outer_passes)
    return Plan(launches, waits, program.memory_analysis().temp_size_in_bytes / 2**30)


def launches_and_waits(hlo: str, outer_passes: int = ASSUMED_PASSES) -> tuple[int, int]:
    """Of a conditional's branches, the dearest counts."""
    computations, entry = _computations(hlo)

    def total(name: str, passes: int = ASSUMED_PASSES) -> np.ndarray:
        return sum((of_line(line, passes) for line in computations[name]), 0 * _LAUNCH)

    def of_line(line: str, passes: int) -> np.ndarray:
        operation = found[1] if (found := _OPERATION.search(line)) else None
        if operation in _KERNELS:
            return _LAUNCH
        called = re.findall(r"%[\w.-]+", " ".join(_CALLED.findall(line)))
        if operation == "while":
            each, known = sum(map(total, called)), _KNOWN_PASSES.search(line)
            return each * int(known[1]) if known else (each + _WAIT) * passes
        if operation == "conditional":
            return np.max([total(branch) for branch in called], 0) + _WAIT
        return total(called[0]) if operation in ("call", "async-start") else 0 * _LAUNCH

    launches, waits = total(entry, outer_passes).tolist()
    return launches, waits


def _computations(hlo: str) -> tuple[dict[str, list[str]], str]:
    """The lines of each computation, and the name of the one that is run."""
    lines, name, entry = collections.defaultdict(list), "", ""
    for line in hlo.splitlines():
        if heading := _HEADING.match(line):
            name = heading["name"]
            entry = name if heading["entry"] else entry
        elif line.startswith(" "):
            lines[name].append(line)
    if not entry:
        raise ValueError("This HLO has no entry computation: its format may have changed.")
    return dict(lines), entry
