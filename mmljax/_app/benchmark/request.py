"""What the flags ask for, checked before any work is done."""

import argparse
import importlib.util
import math
from typing import NamedTuple

from ..._model.families.base import Family
from ..._observations.arguments import checked, choice, positive, whole_number
from .any_law import law_named, share_that_fails, true_law
from .calling import described
from .design import FEWEST_FAILURES, SCALE, SampleDesign
from .entrants import OURS, PEERS, REFERENCES, WEIBULL, Entrant
from .law_verdicts import references_of
from .worker import Effort

# For the Weibull, for another location and spread, and for any other law.
_WEIBULL_POINTS, _FAMILY_POINTS, _LAW_POINTS = 20 * 2**20, 20 * 2**18, 20 * 2**12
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
    if design.family != WEIBULL:
        entrants = [_for_another_law(x, references_of(design.truth())) for x in entrants]
    return BenchmarkRequest(design, effort, list(dict.fromkeys(entrants)), left_out)


def _for_another_law(entrant: Entrant, references: list[str]) -> Entrant:
    lacking = entrant.expected in REFERENCES and entrant.expected not in references
    return entrant._replace(expected="own") if lacking else entrant


def _design(arguments: argparse.Namespace) -> SampleDesign:
    units = whole_number(arguments.units, "--units", FEWEST_FAILURES)
    family, datasets = arguments.family, arguments.datasets
    if datasets is None:
        points = _FAMILY_POINTS if issubclass(law_named(family).kind, Family) else _LAW_POINTS
        datasets = max(
            _FEWEST_DATASETS, (_WEIBULL_POINTS if family == WEIBULL else points) // units
        )
    # Beyond these, times would underflow or tie in single precision.
    shape = checked(arguments.shape, "--shape", lambda x: (x >= 0.3) & (x <= 30), "from 0.3 to 30")
    share = 1.0 if family == WEIBULL else _share_that_fails(family, float(shape))
    censoring = arguments.censoring or ("complete" if share > 0.999 else "type1")
    failing = _failing(censoring, arguments.failing, units)
    if share <= min(failing, 0.999):
        raise ValueError(
            f"Only {100 * share:.3g}% of this law's units ever fail. Give --censoring type1 or "
            "random, and a smaller share in --failing."
        )
    return SampleDesign(
        whole_number(datasets, "--datasets", _FEWEST_DATASETS),
        units,
        censoring,
        failing,
        float(shape),
        arguments.dtype,
        whole_number(arguments.seed, "--seed", 0),
        family,
    )


def _share_that_fails(family: str, shape: float) -> float:
    """This is the first use of a user's formulas, so it is where a mistake in them shows."""
    law_named(family)
    try:
        return share_that_fails(true_law(family, shape, SCALE))
    except Exception as error:
        raise ValueError(f"--family {family} cannot be used. {described(error)}") from None


def _failing(censoring: str, failing: float | None, units: int) -> float:
    if censoring == "complete":
        if failing is not None:
            raise ValueError("--failing is for censored data. Add --censoring type1 or random.")
        return 1.0
    failing = 0.5 if failing is None else failing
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
    return Entrant(target, "user", target, expected, families=None)


def _peer(name: str) -> Entrant:
    """By its package, or by its name in the report."""
    keys = {peer.name: key for key, peer in PEERS.items()}
    return PEERS[choice(keys.get(name, name), "peer", PEERS)]


def _obstacle(entrant: Entrant, design: SampleDesign) -> str | None:
    if entrant.families is not None and design.family not in entrant.families:
        return f"It needs --family {' or '.join(entrant.families)}."
    if entrant.package and importlib.util.find_spec(entrant.package) is None:
        return f"To add it, pip install {entrant.package}."
    if design.censoring not in entrant.schemes:
        return f"It needs --censoring {' or '.join(entrant.schemes)}."
    return None
