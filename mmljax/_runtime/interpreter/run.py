"""Run a trace's ``Listing`` with NumPy: slower than a compiled program, but ready at once."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .listing import Listing
from .numpy_primitives import RULES


def interpreted(listing: Listing) -> Callable[..., list]:
    """A function from the listing's arguments to the list of its results."""
    last_use = {i: place for place, step in enumerate(listing.steps) for i in step.inputs}
    spent: list[list[int]] = [[] for _ in listing.steps]
    for number in last_use.keys() - set(listing.results):
        spent[last_use[number]].append(number)
    rules = RULES | _CONTROL_FLOW
    plan = [
        (rules[step.name](**step.parameters), step.inputs, step.outputs, step.unpacks, freed)
        for step, freed in zip(listing.steps, spent, strict=True)
    ]

    def run(*arguments: Any) -> list:
        values = listing.constants | dict(enumerate(arguments))
        read = values.__getitem__
        for function, inputs, outputs, unpacks, freed in plan:
            if unpacks:
                values.update(zip(outputs, function(*map(read, inputs)), strict=True))
            else:
                values[outputs[0]] = function(*map(read, inputs))
            for number in freed:
                del values[number]
        return list(map(read, listing.results))

    return run


def _cond(branches: list[Listing]) -> Callable:
    runs = [interpreted(branch) for branch in branches]
    return lambda index, *operands: runs[min(max(int(index), 0), len(runs) - 1)](*operands)


def _while(test: Listing, body: Listing, fixed: tuple[int, int]) -> Callable:
    going, advance, first, second = interpreted(test), interpreted(body), fixed[0], sum(fixed)

    def run(*operands: Any) -> list:
        state = list(operands[second:])
        while (live := going(*operands[:first], *state)[0]).any():
            following = advance(*operands[first:second], *state)
            if live.ndim:
                # Under vmap each lane has its own test, and finished lanes stand still.
                lanes = (live.reshape(live.shape + (1,) * (x.ndim - live.ndim)) for x in state)
                following = list(map(np.where, lanes, following, state))
            state = following
        return state

    return run


def _scan(body: Listing, scanned: int, stacked: list, length: int, reverse: bool) -> Callable:
    advance, carried = interpreted(body), len(body.results) - len(stacked)
    first, second = body.arguments - scanned - carried, body.arguments - scanned

    def run(*operands: Any) -> list:
        state, outputs = list(operands[first:second]), [np.empty(*form) for form in stacked]
        for i in reversed(range(length)) if reverse else range(length):
            found = advance(*operands[:first], *state, *(x[i] for x in operands[second:]))
            state = found[:carried]
            for output, row in zip(outputs, found[carried:], strict=True):
                output[i] = row
        return state + outputs

    return run


_CONTROL_FLOW: dict[str, Callable[..., Callable]] = {"cond": _cond, "while": _while, "scan": _scan}
