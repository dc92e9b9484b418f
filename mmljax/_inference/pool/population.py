"""What pooled groups say about a group that has not been seen."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model.families.base import Family
from ..._numerics.elementary import log_ratio
from ..._numerics.masking import benign_unless, nan_unless
from ..._numerics.roots import find_root
from ..._numerics.shapes import Numeric, PerDataset
from ..._observations.arguments import as_numeric, checked, probability
from ..._runtime.precision import evaluate
from .. import tables
from ..intervals import quantities
from ..intervals.entry import Interval, on_side
from .bounds import BoundsRequest, checked_tail, posterior_bounds
from .control import side_by_side
from .posterior import GroupPosteriors, new_group_posterior
from .solve import Populations


class Population(eqx.Module):
    """The law that pooled groups were drawn from, which predicts a new one.

    ``survival``, ``cdf``, ``log_prob`` and ``quantile`` are of a unit from a new group. The
    intervals hold that group's own value, and take ``level`` and ``side`` as a fit's do. Both allow
    for the error in the centre and the widths.

    Attributes:
        typical: the law at the population's centre, from its posterior mean.
        location_width: the posterior mean of the standard deviation of the groups' locations.
        log_spread_width: the posterior mean of the standard deviation of their log spreads.
    """

    typical: Any
    location_width: PerDataset
    log_spread_width: PerDataset
    _posterior: Populations

    def survival(self, time: Numeric) -> Numeric:
        """The chance that a unit from a new group survives past ``time``."""
        return self._ask(_mean_of, "survival", as_numeric(time, "time"))

    def cdf(self, time: Numeric) -> Numeric:
        """The chance that a unit from a new group fails by ``time``."""
        return self._ask(_mean_of, "cdf", as_numeric(time, "time"))

    def log_prob(self, time: Numeric) -> Numeric:
        """The log density of the life of a unit from a new group."""
        return self._ask(_mean_of, "log_prob", as_numeric(time, "time"))

    def quantile(self, p: Numeric) -> Numeric:
        """The time by which a fraction ``p`` of the units from many new groups has failed."""
        return self._ask(_quantile, None, probability(p, "p"))

    def interval(self, name: str, level: float = 0.95, *, side: str = "two-sided") -> Interval:
        """An interval for a parameter of a new group, or for ``"mean"``, its mean life."""
        question = quantities.about(self.typical, name)
        return self._interval(question.kind, question.argument, level, side)

    def quantile_interval(
        self, p: Numeric, level: float = 0.95, *, side: str = "two-sided"
    ) -> Interval:
        """An interval for the time by which a fraction ``p`` of a new group has failed."""
        return self._interval(quantities.Quantile, probability(p, "p"), level, side)

    def survival_interval(
        self, time: Numeric, level: float = 0.95, *, side: str = "two-sided"
    ) -> Interval:
        """An interval for the fraction of a new group that survives past ``time``."""
        time = checked(time, "time", lambda x: (x >= 0) & (x < np.inf), "zero or more, and finite")
        return self._interval(quantities.Survival, time, level, side)

    def to_dict(self) -> dict[str, Any]:
        """The typical law's parameters and the widths: numbers for one dataset, else arrays."""
        return {"family": self.typical.name} | tables.plain_values(self._columns())

    def to_frame(self) -> Any:
        """A pandas DataFrame with one row for each dataset."""
        return tables.batch_frame(self.to_dict())

    def _columns(self) -> dict[str, Numeric]:
        widths = {"location_width": self.location_width, "log_spread_width": self.log_spread_width}
        return self.typical.to_dict() | widths

    def __repr__(self) -> str:
        if tables.is_abstract(self, self.location_width):
            return f"Population({self.typical.name}, traced)"
        if np.ndim(self.location_width):
            title = f"{self.typical.name} populations of shape {np.shape(self.location_width)}"
            return f"{title}\n{tables.first_rows(self._columns())}"
        return (
            f"Population(typical={self.typical!r}, location_width={self.location_width:.3g}, "
            f"log_spread_width={self.log_spread_width:.3g})"
        )

    def _interval(
        self, kind: type[quantities.Quantity], argument: Numeric, level: float, side: str
    ) -> Interval:
        ends = self._ask(_bounds, (kind, checked_tail(level, side)), argument)
        return on_side(ends, side, kind.limits)

    def _ask(self, answer: Callable, option: Any, argument: Numeric) -> Any:
        options = {"answer": answer, "family": type(self.typical), "option": option}
        return evaluate(_each_answer, self._posterior, argument, **options)


def _each_answer(
    populations: Populations,
    argument: Array,
    *,
    answer: Callable,
    family: type[Family],
    option: Any,
) -> Any:
    """``answer`` for each pair of a dataset and an argument, in bounded memory."""
    ok = ~jnp.isnan(populations.unit)
    datasets, argument = jnp.broadcast_arrays(jnp.arange(ok.size).reshape(ok.shape), argument)
    flat = jax.tree.map(lambda x: x.reshape(ok.size, *x.shape[ok.ndim :]), (populations, ok))

    @jax.checkpoint
    def one(pair: tuple[Array, Array], flat: tuple) -> Any:
        own, ok = jax.tree.map(lambda x: x[pair[0]], flat)
        posterior = new_group_posterior(benign_unless(ok, own))
        return nan_unless(ok, answer(family, option, posterior, pair[1]))

    pairs = (datasets.ravel(), argument.ravel())
    # One dataset's questions are left to a plain loop, which is quicker to trace.
    found = side_by_side(one, pairs, flat) if ok.ndim else lax.map(lambda x: one(x, flat), pairs)
    return jax.tree.map(lambda x: x.reshape(argument.shape), found)


def _log_mean(posterior: GroupPosteriors, log_values: Array) -> Array:
    weighty = posterior.weights > 0
    log_weights = jnp.log(jnp.where(weighty, posterior.weights, 1))
    return jax.nn.logsumexp(jnp.where(weighty, log_weights + log_values, -jnp.inf))


def _standardised(posterior: GroupPosteriors, log_time: Array) -> Array:
    # Beyond this a tail is negligible beside those of the other nodes, and could overflow.
    return jnp.clip((log_time - posterior.location) * jnp.exp(-posterior.log_spread), -1e4, 60)


def _mean_of(family: type[Family], method: str, posterior: GroupPosteriors, time: Array) -> Array:
    regular = (time > 0) & (time < jnp.inf)
    safe = jnp.where(regular, time, posterior.unit)
    w = _standardised(posterior, log_ratio(safe, posterior.unit))
    if method == "log_prob":
        density = _log_mean(posterior, family.standard_log_pdf(w) - posterior.log_spread)
        value, before, after = density - jnp.log(safe), -np.inf, -np.inf
    elif method == "cdf":
        failing = -jnp.expm1(family.standard_log_survival(w))
        value, before, after = jnp.minimum(jnp.sum(posterior.weights * failing), 1), 0, 1
    else:
        alive = jnp.exp(family.standard_log_survival(w))
        value, before, after = jnp.minimum(jnp.sum(posterior.weights * alive), 1), 1, 0
    value = jnp.where(regular, value, jnp.where(time > 0, after, before))
    return jnp.where(jnp.isnan(time), jnp.nan, value)


def _quantile(family: type[Family], _: None, posterior: GroupPosteriors, p: Array) -> Array:
    def excess(log_time: Array) -> Array:
        log_alive = family.standard_log_survival(_standardised(posterior, log_time))
        mean = functools.partial(jnp.vdot, posterior.weights)
        return jnp.log(mean(-jnp.expm1(log_alive)) / p) - jnp.log(
            mean(jnp.exp(log_alive)) / (1 - p)
        )

    centre, spread = (
        jnp.sum(posterior.weights * x) for x in (posterior.location, jnp.exp(posterior.log_spread))
    )
    start = centre + spread * family.standard_quantile(p)
    return posterior.unit * jnp.exp(find_root(excess, start, spread))


def _bounds(
    family: type[Family], option: tuple, posterior: GroupPosteriors, argument: Array
) -> tuple:
    kind, tail = option
    shared = (jnp.full_like(argument, tail), jnp.zeros_like(argument))
    ends = posterior_bounds(
        BoundsRequest(family, (kind,)), posterior, None, argument[None, None], shared
    )
    return ends[0, 0, 0], ends[0, 0, 1]
