"""Censoring schemes that cannot be read from the data, and so are declared."""

from typing import Literal, TypeAlias

import equinox as eqx
import numpy as np

from .._numerics.shapes import Numeric
from .._runtime.precision import is_readable
from .arguments import checked, positive, probability


class TypeI(eqx.Module):
    """Type I censoring: the test stops at a set time. Pass it as ``censoring=``.

    Every survivor then stands at that time, and no failure is later. Give exactly one argument.

    Args:
        time: when the test stops: one value, or one for each dataset. Observed data need this.
        fraction: for simulation and ``kl_divergence``: the test stops when this fraction of the
            units is expected to have failed. Strictly between 0 and 1.

    Examples:
        >>> import mmljax as mml
        >>> time, event = [20.0, 45.0, 70.0, 100.0, 100.0], [1, 1, 1, 0, 0]
        >>> print(mml.fit(time, event, censoring=mml.TypeI(100.0)).ok)
        True
    """

    time: Numeric
    fraction: Numeric

    def __init__(self, time: Numeric = None, *, fraction: Numeric = None) -> None:
        if (time is None) == (fraction is None):
            raise ValueError("TypeI takes a censoring time or a failing fraction: exactly one.")
        self.time = None if time is None else positive(time, "The censoring time")
        self.fraction = None if fraction is None else probability(fraction, "fraction")


class TypeII(eqx.Module):
    """Type II censoring: the test stops at a set number of failures. Pass it as ``censoring=``.

    Every survivor then stands at the time of the last failure.

    Args:
        failures: that number: one value, or one for each dataset. Simulation needs it. A fit checks
            it against the data, or by default counts the failures for itself.

    Examples:
        >>> import mmljax as mml
        >>> time, event = mml.simulate(0, mml.Weibull(2.0, 100.0), 10, censoring=mml.TypeII(4))
        >>> print(event.sum(), time.max() == time[event == 1].max())
        4 True
    """

    failures: Numeric

    def __init__(self, failures: Numeric = None) -> None:
        if failures is not None:
            failures = checked(
                failures, "failures", lambda x: (x >= 1) & (x % 1 == 0), "a whole number from 1"
            )
        self.failures = failures


class RandomCensoring(eqx.Module):
    """Lifetimes and censoring times are independent Weibulls with a common shape.

    This is the Koziol-Green model, in which the censoring times inform the shape too. Pass it as
    ``censoring=``, for the Weibull or the exponential.

    Args:
        fraction: the chance that a unit is seen to fail, strictly between 0 and 1. ``fit``
            estimates it, and ``simulate`` needs it. Functions such as ``codelength`` and
            ``log_likelihood`` use its estimate unless it is given.

    Examples:
        >>> import mmljax as mml
        >>> scheme = mml.RandomCensoring(0.5)
        >>> value = mml.log_likelihood(mml.Exponential(2.0), [1.0, 3.0], [1, 0], censoring=scheme)
        >>> print(f"{value:.4f}")
        -5.3863
    """

    fraction: Numeric

    def __init__(self, fraction: Numeric = None) -> None:
        if fraction is not None:
            # NaN is let through: it marks a dataset with no estimate.
            fraction = checked(
                fraction, "fraction", lambda x: ~((x <= 0) | (x >= 1)), "strictly between 0 and 1"
            )
        self.fraction = fraction


class Inspections(eqx.Module):
    """Every unit is inspected at set ages, and the test ends at the last.

    Pass it as ``censoring=``. A failure is known only to lie between two inspections, so the data
    have ``upper`` bounds in place of ``event``.

    Args:
        times: the positive, increasing ages, on the last axis. Any leading axes are datasets. The
            attribute is a tuple with an entry for each inspection.

    Examples:
        >>> import mmljax as mml
        >>> scheme = mml.Inspections([100, 200, 400])
        >>> time, upper = mml.simulate(0, mml.Weibull(2.0, 300.0), 4, censoring=scheme)
        >>> print(mml.fit(time, upper=upper, censoring=scheme, shape=2.0).ok)
        True
    """

    times: tuple[Numeric, ...]

    def __init__(self, times: Numeric) -> None:
        times = positive(times, "Each inspection time")
        if np.ndim(times) == 0 or np.shape(times)[-1] == 0:
            raise ValueError("Inspections takes a sequence of times.")
        if is_readable(times) and np.any(np.diff(times) <= 0):
            raise ValueError("The inspection times must increase.")
        self.times = tuple(times[..., place][()] for place in range(times.shape[-1]))


Scheme: TypeAlias = TypeI | TypeII | RandomCensoring | Inspections | None
Censoring: TypeAlias = TypeI | TypeII | RandomCensoring | Inspections | Literal["auto"]


def as_scheme(censoring: object) -> Scheme:
    """The scheme declared for observed data; ``None`` stands for ``"auto"``."""
    if censoring is None or (isinstance(censoring, str) and censoring == "auto"):
        return None
    if isinstance(censoring, TypeI) and censoring.time is None:
        raise ValueError("Observed data need the censoring time: give TypeI(time).")
    if isinstance(censoring, TypeI | TypeII | RandomCensoring | Inspections):
        return censoring
    raise ValueError(
        f"Unknown censoring {censoring!r}. Choose from: 'auto', TypeI(time), TypeII(), "
        "RandomCensoring(), Inspections(times)."
    )
