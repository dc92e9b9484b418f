"""What the flags ask for, checked before any work is done."""

import argparse
import importlib.util
import math
from typing import NamedTuple

from ..._observations.arguments import checked, choice, positive, whole_number
from .design import FEWEST_FAILURES, SampleDesign
from .entrants import OURS, PEERS, Entrant
from .worker import Effort

_USUAL_POINTS = 20 * 2**20
_FEWEST_DATASETS = 8


class BenchmarkRequest(NamedTuple):
    design: SampleDesign
    effort: Effort
    entrants: list[Entrant]
    left_out: dict[str, str]  # the peers that cannot run, and why


def read_request(arguments: argparse.Namespace) -> BenchmarkRequest:
    design = _design(arguments)
    effort = Effort(
        whole_number(arguments.rounds, "--rounds"),
        float(positive(arguments.seconds, "--seconds")),
        float(positive(arguments.timeout, "--timeout")),
    )
    if arguments.expect != "auto" and not arguments.estimator:
        raise ValueError("--expect describes your own estimators. Name one with --estimator.")
    # The user's come first, so that a mistake in one shows at once.
    entrants = [_users(target, arguments.expect) for target in arguments.estimator]
    entrants += [OURS[method] for method in arguments.methods]
    entrants += map(_peer, arguments.peers or ())
    for entrant in entrants:
        if reason := _obstacle(entrant, design):
            raise ValueError(f"{entrant.name} cannot run. {reason}")
    left_out = {}
    for peer in PEERS.values() if arguments.peers is None else ():
        if reason := _obstacle(peer, design):
            left_out[peer.name] = reason
        else:
            entrants.append(peer)
    if not entrants:
        raise ValueError("There is nothing to run. Give --estimator, --methods or --peers a name.")
    return BenchmarkRequest(design, effort, list(dict.fromkeys(entrants)), left_out)


def _design(arguments: argparse.Namespace) -> SampleDesign:
    units = whole_number(arguments.units, "--units", FEWEST_FAILURES)
    datasets = arguments.datasets
    if datasets is None:
        datasets = max(_FEWEST_DATASETS, _USUAL_POINTS // units)
    # Beyond these, times would underflow or tie in single precision.
    shape = checked(arguments.shape, "--shape", lambda x: (x >= 0.3) & (x <= 30), "from 0.3 to 30")
    return SampleDesign(
        whole_number(datasets, "--datasets", _FEWEST_DATASETS),
        units,
        arguments.censoring,
        _failing(arguments, units),
        float(shape),
        arguments.dtype,
        whole_number(arguments.seed, "--seed", 0),
    )


def _failing(arguments: argparse.Namespace, units: int) -> float:
    if arguments.censoring == "complete":
        if arguments.failing is not None:
            raise ValueError("--failing is for censored data. Add --censoring type1 or random.")
        return 1.0
    failing = 0.5 if arguments.failing is None else arguments.failing
    checked(failing, "--failing", lambda x: (x >= 0.01) & (x < 1), "at least 0.01 and under 1")
    if round(failing * units, 9) < FEWEST_FAILURES:
        raise ValueError(
            f"Each dataset needs {FEWEST_FAILURES} failures, but {failing * units:g} are expected. "
            f"Raise --failing, or give --units {math.ceil(FEWEST_FAILURES / failing)} or more."
        )
    return failing


def _users(target: str, expected: str) -> Entrant:
    place, _, name = target.rpartition(":")
    if not place or not name:
        raise ValueError(
            f"--estimator takes module:function, such as mine:fit, but got {target!r}."
        )
    return Entrant(target, "user", target, expected)


def _peer(name: str) -> Entrant:
    """By its package, or by its name in the report."""
    keys = {peer.name: key for key, peer in PEERS.items()}
    return PEERS[choice(keys.get(name, name), "peer", PEERS)]


def _obstacle(entrant: Entrant, design: SampleDesign) -> str | None:
    if entrant.package and importlib.util.find_spec(entrant.package) is None:
        return f"To add it, pip install {entrant.package}."
    if design.censoring not in entrant.schemes:
        return f"It needs --censoring {' or '.join(entrant.schemes)}."
    return None
