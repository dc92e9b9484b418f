"""``simulate``: censored samples from a lifetime distribution."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.families.base import Family
from .._model.families.by_name import require_params
from .._model.families.distribution import Distribution, checked_age
from .._numerics.shapes import Numeric
from .._numerics.uniforms import open_uniform
from .._observations.arguments import positive, whole_number
from .._observations.schemes import Inspections, RandomCensoring, TypeI, TypeII
from .._runtime.keys import as_key
from .._runtime.precision import evaluate, is_readable, is_traced
from .crossings import watched_for_crossings

# A chance below this, of a sample that could not be observed, is let through.
_NEGLIGIBLE = 1e-9


class StaggeredEntry(eqx.Module):
    """Field data: units enter service evenly over ``entry``, and are inspected at ``duration``.

    This is a scheme for ``simulate`` and ``monte_carlo``. Each unit is censored at its own age,
    which is uniform from ``duration - entry`` to ``duration``. Fit such data with
    ``censoring="auto"``.

    Args:
        duration: the time from the first entry to the inspection.
        entry: the time from the first entry to the last, at most ``duration``. Default:
            ``duration``.

    Examples:
        >>> import mmljax as mml
        >>> scheme = mml.StaggeredEntry(duration=36, entry=24)
        >>> time, event = mml.simulate(0, mml.Weibull(2.0, 100.0), 50, censoring=scheme)
        >>> print(time.max() <= 36, time[event == 0].min() >= 12)
        True True
    """

    duration: Numeric
    entry: Numeric

    def __init__(self, duration: Numeric, entry: Numeric = None) -> None:
        self.duration = positive(duration, "duration")
        self.entry = self.duration if entry is None else positive(entry, "entry")
        if not is_traced((self.duration, self.entry)) and np.any(self.entry > self.duration):
            raise ValueError("entry must not exceed duration: no unit can enter after the end.")


def simulation_scheme(censoring: Any, n: int) -> Any:
    """The scheme, checked for simulating ``n`` units; ``None`` stands for complete data."""
    if censoring is None or (isinstance(censoring, str) and censoring in ("auto", "complete")):
        return None
    if not isinstance(censoring, TypeI | TypeII | RandomCensoring | StaggeredEntry | Inspections):
        raise ValueError(
            f"Unknown censoring {censoring!r}. Choose from: 'complete', TypeI, TypeII, "
            "RandomCensoring, StaggeredEntry, Inspections."
        )
    if isinstance(censoring, RandomCensoring) and censoring.fraction is None:
        raise ValueError("Simulation needs the failing fraction: give RandomCensoring(fraction).")
    if isinstance(censoring, TypeII):
        if censoring.failures is None:
            raise ValueError("Simulation needs the number of failures: give TypeII(failures).")
        if not is_traced(censoring) and np.any(censoring.failures > n):
            raise ValueError(f"TypeII cannot wait for more failures than the {n} units on test.")
    return censoring


def entry_ages(entry: Any, scheme: Any, n: int) -> Numeric:
    """One age for each of ``n`` units, from ages that are taken in turn."""
    if entry is None:
        return None
    ages = checked_age(entry).reshape(-1)
    if np.ndim(entry) > 1 or not 0 < len(ages) <= n:
        raise ValueError(f"entry must be one age, or a sequence of at most {n}.")
    by_fraction = isinstance(scheme, TypeI) and scheme.time is None
    if by_fraction or isinstance(scheme, TypeII | RandomCensoring):
        raise ValueError(
            "Late entry goes with complete data, TypeI(time), StaggeredEntry or Inspections."
        )
    if isinstance(scheme, TypeI | Inspections) and not is_traced((scheme, ages)):
        end = scheme.time if isinstance(scheme, TypeI) else scheme.times[-1]
        if np.max(ages) >= np.min(end):
            raise ValueError("Every entry age must be before the end of the test.")
    return ages[np.arange(n) % len(ages)]


def require_observable(params: Distribution, scheme: Any, n: int) -> None:
    """Refuse lives of 0, and a test that could wait for ever on units that never fail."""
    if isinstance(params, Family) or not is_readable((params, scheme)):
        return
    params, scheme = jax.tree.map(lambda x: np.asarray(x, float), (params, scheme))
    if np.any(params.cdf(0.0) > _NEGLIGIBLE):
        raise ValueError("Some units of this law fail before age 0. Give a threshold of 0 or more.")
    never = params.survival(np.inf)
    if isinstance(scheme, TypeI):
        endless = scheme.time is None and scheme.fraction >= 1 - never
    elif isinstance(scheme, TypeII):
        from scipy.special import bdtr

        endless = bdtr(scheme.failures - 1, n, 1 - never) > _NEGLIGIBLE
    else:
        endless = not isinstance(scheme, StaggeredEntry | Inspections) and never > 0
    if np.any(endless):
        raise ValueError(
            f"Under this {params.name} law {100 * np.nanmax(never):.3g}% of the units never fail, "
            "so this test might never end. Stop it at a time: give censoring=TypeI(time), "
            "StaggeredEntry(duration) or Inspections(times)."
        )


def simulate(
    key: Any,
    params: Distribution,
    n: int,
    replicates: int | None = None,
    censoring: Any = "complete",
    *,
    entry: Numeric = None,
) -> tuple[Numeric, Numeric]:
    """Draw censored samples from a lifetime distribution.

    Args:
        key: a JAX random key or an integer seed.
        params: the true distribution. Arrays of parameters add their axes between the replicates
            and the units.
        n: the number of units in each dataset.
        replicates: the number of datasets, on a first axis. Default: one, with no such axis.
        censoring: ``"complete"``, ``TypeI(time)``, ``TypeI(fraction=...)``, ``TypeII(failures)``,
            ``RandomCensoring(fraction)``, ``StaggeredEntry(duration)`` or ``Inspections(times)``.
        entry: the units' ages when watching begins, taken in turn. Each life is then drawn given
            that it reached that age, and ``StaggeredEntry`` counts from there.

    Returns:
        ``(time, event)``, with the units on the last axis. Under ``Inspections`` it is
            ``(time, upper)``.

    Raises:
        ValueError: if the scheme is incomplete or does not go with ``entry``, or if the test might
            wait for ever on units that never fail. Under a JAX transformation those units' times
            are NaN instead.

    Warns:
        UserWarning: if it is differentiated in the scheme, or in ``params`` or ``entry`` under
            ``TypeI(time)``, ``StaggeredEntry`` or ``Inspections``. Such a derivative misses the
            units that cross a censoring time.

    Examples:
        >>> import mmljax as mml
        >>> time, event = mml.simulate(0, mml.Weibull(2.0, 100.0), 20, 3, censoring=mml.TypeII(5))
        >>> print(time.shape, event.sum(-1))
        (3, 20) [5 5 5]
    """
    n = whole_number(n, "n")
    lead = () if replicates is None else (whole_number(replicates, "replicates"),)
    scheme = simulation_scheme(censoring, n)
    ages = entry_ages(entry, scheme, n)
    require_observable(require_params(params), scheme, n)
    params, scheme, ages = watched_for_crossings(params, scheme, ages)
    return evaluate(_simulate, as_key(key), params, scheme, ages, lead=lead, n=n)


def _simulate(
    key: Array,
    params: Distribution,
    scheme: Any,
    entry: Array | None,
    *,
    lead: tuple[int, ...],
    n: int,
) -> tuple[Array, Array]:
    leaves = jax.tree.leaves((params, scheme))
    shape = (*lead, *jnp.broadcast_shapes(*(leaf.shape for leaf in leaves)), n)
    params, scheme = jax.tree.map(lambda x: jnp.broadcast_to(x, shape[:-1])[None], (params, scheme))

    def uniform(stream: int) -> Array:
        draws = open_uniform(jax.random.fold_in(key, stream), shape, leaves[0].dtype)
        return jnp.moveaxis(draws, -1, 0)

    entry = None if entry is None else entry.reshape(n, *[1] * (len(shape) - 1))
    time, event = draw(uniform, params, scheme, entry)
    if not isinstance(params, Family):
        time = jnp.where(time < jnp.inf, time, jnp.nan)
    event = jnp.ones(time.shape, bool) if event is None else event
    return jnp.moveaxis(time, 0, -1), jnp.moveaxis(event, 0, -1)


def end_of_test(params: Distribution, scheme: TypeI) -> Array:
    return params.quantile(scheme.fraction) if scheme.time is None else scheme.time


def _life_beyond(params: Distribution, entry: Array, chance: Array) -> Array:
    hazard = -params.log_survival(entry) - jnp.log1p(-chance)
    return jnp.maximum(params.time_at_hazard(hazard), entry)


def draw(
    uniform: Callable[[int], Array], params: Distribution, scheme: Any, entry: Array | None
) -> tuple[Array, Array | None]:
    """Times, and events or upper bounds, with units first, from numbered streams of uniforms."""
    chance = uniform(0)
    life = params.quantile(chance) if entry is None else _life_beyond(params, entry, chance)
    if isinstance(scheme, Inspections):
        lower, upper = (
            jnp.zeros_like(life) + (0 if entry is None else entry),
            jnp.full_like(life, jnp.inf),
        )
        for time in scheme.times:
            passed = (time < life) | (time <= lower)
            lower, upper = (
                jnp.where(passed, jnp.maximum(lower, time), lower),
                jnp.where(passed, upper, jnp.minimum(upper, time)),
            )
        return lower, upper
    if scheme is None:
        return life, None
    if isinstance(scheme, TypeI):
        end = end_of_test(params, scheme)
    elif isinstance(scheme, TypeII):
        # Found among the uniforms if units are alike, so that rounding cannot add a failure.
        rank = chance if len(jax.tree.leaves(params)[0]) == 1 else life
        place = jnp.broadcast_to(scheme.failures.astype(np.int32) - 1, life[:1].shape)
        last = jnp.take_along_axis(jnp.argsort(rank, 0), place, 0)
        event = rank <= jnp.take_along_axis(rank, last, 0)
        return jnp.where(event, life, jnp.take_along_axis(life, last, 0)), event
    elif isinstance(scheme, RandomCensoring):
        odds = scheme.fraction / (1 - scheme.fraction)
        end = params.quantile(-jnp.expm1(odds * jnp.log(uniform(1))))
    else:
        end = scheme.duration - scheme.entry * uniform(1) + (0 if entry is None else entry)
    return jnp.minimum(life, end), life <= end
