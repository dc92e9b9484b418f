"""``pool``: many small groups, each fitted with the help of the others."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._model.families.base import Family
from ..._model.families.by_name import as_family
from ..._model.families.weibull import Exponential
from ..._numerics.shapes import Observed
from ..._observations.data import Data
from ..._observations.forms import is_pandas
from ..._observations.status import DataError, Status, unless_failed
from ..._runtime.precision import Precision, library_of
from ..._runtime.waiting import waiting_for
from . import grouping, refusals
from .control import benign_unless, held, in_own_precision, nan_unless, over_datasets
from .population import Population
from .result import PooledFit
from .solve import Pooling, overview_of, solve


def pool(
    time: Observed,
    event: Observed = None,
    *,
    count: Observed = None,
    upper: Observed = None,
    entry: Observed = None,
    group: Any = None,
    family: str | type[Family] = "weibull",
) -> PooledFit:
    """Fit related groups together, so that one with few failures or none borrows from the rest.

    Each group's location and log spread are drawn from normal laws, whose centres and widths are
    learnt from all the groups. Estimates and bounds come from the posterior.

    Args:
        time: as for ``fit``. Without ``group``, the last axis but one is the groups. Any further
            axes are separate datasets.
        event: 1 for a failure and 0 for a censored unit, as for ``fit``.
        count: how many units each row stands for. 0 pads groups to one length.
        upper: for a failure in ``(time, upper]``, the interval's end, as for ``fit``.
        entry: the age at which watching began, as for ``fit``.
        group: a label for each row on the last axis, as text or numbers.
        family: ``"weibull"``, ``"lognormal"``, ``"loglogistic"`` or a ``Family`` subclass.

    Returns:
        A ``PooledFit`` with a law for each group in ``params``, in the order of ``groups``, which
            is that of the axis or of the sorted labels. It has ``fit``'s predictions and intervals.
            Its ``population`` predicts a new group, and ``differ`` says whether the codelength
            prefers related groups to one law for all.

    Raises:
        DataError: if a row is faulty, no group has a failure, or the failures leave the spread
            undetermined. In a batch or under a JAX transformation, such a dataset gets a ``status``
            and NaN estimates instead.
        TypeError: if ``group`` is traced.
        ValueError: for the exponential family, whose spread is not free.

    Examples:
        >>> import mmljax as mml
        >>> hours = [310, 640, 900, 1000, 820, 1000, 1000]
        >>> failed, units = [1, 1, 1, 0, 1, 0, 0], [1, 1, 1, 17, 1, 19, 20]
        >>> lots = mml.pool(hours, failed, count=units, group=list("aaaabbc"))
        >>> print(lots.groups, lots.quantile(0.1).round(-2), lots.differ)
        ('a', 'b', 'c') [ 900. 1500. 2600.] False
    """
    law = as_family(family)
    if issubclass(law, Exponential):
        raise ValueError("pool needs a family with a free spread, such as the Weibull.")
    data = Data.of(time, event, count, "auto", upper, entry).with_its_precision(None)[0]
    if 0 in data.batch:
        raise DataError("time is empty: there are no groups.", Status.EMPTY)
    columns = {"time": time, "event": event, "count": count, "upper": upper, "entry": entry}
    if group is None:
        frames = (x for x in columns.values() if is_pandas(x) and x.shape == data.time.shape)
        rows = grouping.by_axis(data, next((x.index for x in frames), None))
    else:
        rows = grouping.by_label(data, group, **columns)
    precision, batch = Precision.of(data), rows.data.batch
    alone = not batch and not precision.traced
    with precision.scope(), waiting_for(f"pooling {len(rows.labels):,} groups"):
        if not precision.traced:
            rows = rows._replace(data=jax.tree.map(np.asarray, precision.cast(rows.data)))
        if alone:
            refusals.raise_for_rows(rows, by_axis=group is None)
        batches, order = grouping.in_batches(grouping.merged(rows) if alone else rows)
        batches = precision.deliver(precision.cast(batches))
        fields, collapsed = over_datasets(_pool_one, (law, order), batch, batches)
    if alone:
        refusals.raise_for_pool(fields["status"], rows.labels, collapsed)
    return PooledFit(**fields, _batches=batches, groups=rows.labels, _order=order)


def _pool_one(static: tuple, batches: Sequence[Data]) -> tuple[dict[str, Any], Array]:
    """One dataset's fields of the result, and whether each group has collapsed."""
    family, order = static
    fault = overview_of(held(batches))[1]
    sound = fault == 0
    batches = benign_unless(sound, batches)
    found = solve(batches, overview_of(batches)[0], family, sound)
    places = np.argsort(order)
    found = found._replace(
        location=found.location[places],
        spread=found.spread[places],
        status=library_of(sound).where(sound, found.status, fault),
    )
    params, typical, widths, status = in_own_precision(_estimates, found, family=family)
    fields = {
        "params": params,
        "population": Population(typical, widths[0], widths[1], found.populations),
        "codelength": found.codelength,
        "one_law_codelength": found.one_law_codelength,
    }
    return nan_unless(status == 0, fields) | {"status": status}, found.collapsed[places]


def _estimates(found: Pooling, *, family: type[Family]) -> tuple[Family, Family, tuple, Array]:
    """The groups' laws, the typical law, the population's widths, and the status."""
    nodes, weights, unit = found.populations

    def laws(ok: Array) -> tuple[Family, Family]:
        centre = (nodes.location @ weights, jnp.exp(nodes.log_spread) @ weights)
        first, second = (
            family.from_location_spread(*benign_unless(ok, (location + jnp.log(unit), spread)))
            for location, spread in ((found.location, found.spread), centre)
        )
        return first, second

    params, typical = laws(found.status == 0)
    in_range = jnp.all(params.representable()) & typical.representable()
    status = unless_failed(found.status, (~in_range, Status.OUT_OF_RANGE))
    widths = (nodes.location_width @ weights, nodes.log_spread_width @ weights)
    return *laws(status == 0), widths, status
