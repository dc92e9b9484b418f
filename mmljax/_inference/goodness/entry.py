"""Does the family fit at all? A test by simulating and refitting."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._fitting.problem import Problem, Settings, relative_point
from ..._fitting.search import search
from ..._model.families.base import Family
from ..._numerics.elementary import log
from ..._numerics.masking import benign_unless, nan_unless
from ..._numerics.shapes import Numeric, PerDataset
from ..._observations.arguments import whole_number
from ..._observations.data import Data
from ..._observations.explain import raise_for_status
from ..._observations.sample import Sample
from ..._observations.status import DataError, Status, unless_failed
from ..._runtime.cache_blocks import block_rows
from ..._runtime.keys import as_key
from ..._runtime.precision import is_readable, is_traced
from ..fitted_data import FittedData
from ..with_status import WithStatus
from .distances import distance
from .replicas import Template, as_sample, draw_units
from .schedules import Schedule, as_windowed_sample


class GoodnessOfFit(WithStatus):
    """A small ``p_value`` speaks against the family. ``replicates`` counts those compared."""

    statistic: PerDataset
    p_value: PerDataset
    replicates: Numeric
    status: PerDataset


@dataclasses.dataclass(frozen=True)
class _Test:
    family: type[Family]
    replicates: int
    spare_rows: int


def goodness_of_fit(fitted: FittedData, seed: Numeric, replicates: int) -> GoodnessOfFit:
    replicates = whole_number(replicates, "replicates", 19)
    test = _Test(type(fitted.params), replicates, _spare_rows(fitted.data))
    key = as_key(seed)
    found = fitted.map(_test_block, test, (fitted.shape, fitted.ok), key, replicates)
    if not is_traced(found) and np.ndim(found.status) == 0 and int(found.status) in _REFUSALS:
        raise DataError(_REFUSALS[found.status], Status(int(found.status)))
    raise_for_status(found.status, fitted.data)
    return found


_REFUSALS = {
    Status.TOO_FEW_FAILURES: "A test of fit needs three failures, or two with a known shape.",
    Status.NEEDS_WHOLE_COUNTS: "A test of fit simulates units, so counts must be whole numbers.",
}


def _room_for(failures: Numeric) -> Numeric:
    """More failures than any replica of so many is likely ever to have."""
    return failures + 8 * failures**0.5 + 16


def _spare_rows(data: Data) -> int:
    """A replica gives each failure a row, so counted data need more rows than they have."""
    if data.count is None:
        return 0
    if not is_readable(data.count):
        return math.ceil(_room_for(data.time.shape[-1]))
    count = np.asarray(data.count, float)
    count = np.where((count > 0) & (count < np.inf), count, 0)
    needed = np.maximum(count - 1, 0).sum(-1)
    failures = np.full_like(needed, data.time.shape[-1])
    if is_readable((data.event, data.upper)):
        failed = data.event is None or np.asarray(data.event) == 1
        failed = failed if data.upper is None else np.asarray(data.upper) < np.inf
        failures = np.where(failed, count, 0).sum(-1)
    most = np.minimum(needed, _room_for(failures)).max(initial=0)
    # Powers of two, so that few programs are compiled.
    return 2 ** math.ceil(math.log2(max(most, 32))) if most else 0


def _refit(
    family: type[Family], sample: Sample, shape: Array | None
) -> tuple[Array, Callable[[Array], Array], Array]:
    """The statistic at the ML fit, the map from times to ``w`` there, and the status."""
    found = search(Settings(family), Problem(sample, shape=shape))
    point = relative_point(sample, found.location - log(sample.largest), found.log_spread)
    too_few = sample.failures < (3 if shape is None else 2)
    status = unless_failed(sample.status, (too_few, Status.TOO_FEW_FAILURES))
    status = unless_failed(status, (found.status != 0, found.status))
    return distance(family, sample, point.standardise), point.standardise, status


def _test_block(test: _Test, data: Data, each: tuple, key: Array) -> GoodnessOfFit:
    data, (shape, fit_ok) = lax.stop_gradient((data, each))
    sample = data.screen()
    statistic, standardise, status = _refit(test.family, sample, shape)
    wanted = jnp.minimum(jnp.sum(jnp.maximum(sample.count - 1, 0), 0), _room_for(sample.failures))
    status = unless_failed(
        status,
        (jnp.any(sample.count % 1 != 0, 0), Status.NEEDS_WHOLE_COUNTS),
        (wanted > test.spare_rows, Status.NEEDS_CONCRETE_COUNTS),
        (~fit_ok, Status.NOT_CONVERGED),
    )
    template = Template.of(test.family, sample, standardise, status == 0)
    schedule = Schedule.of(test.family, sample, standardise)
    rows = len(sample.time) + test.spare_rows
    groups = -(-test.replicates // block_rows(rows))
    numbers = np.arange(groups * -(-test.replicates // groups), dtype=np.uint32).reshape(groups, -1)

    def compare(dataset: tuple[Template, Schedule | None, Array]) -> Array:
        template, schedule, observed = dataset
        # Each dataset gets its own draws, whatever its place in a batch or its time unit.
        own = jax.random.fold_in(key, (jnp.minimum(observed, 1e5) * 4096).astype(np.uint32))

        def tally(numbers: Array) -> Array:
            units, late = draw_units(template, own, numbers, rows), sample.entry is not None
            if sample.windowed:
                replicas = as_windowed_sample(test.family, units, schedule, late, own, numbers)
            else:
                replicas = as_sample(test.family, units)
            known = None if shape is None else jnp.ones_like(replicas.largest)
            simulated, _, outcome = _refit(test.family, replicas, known)
            usable = units.whole & (outcome == 0) & (numbers < test.replicates)
            # Counts in a few cells often tie, and with only three cells every fit is perfect.
            as_far = simulated >= observed - np.finfo(observed.dtype).eps ** 0.5
            return jnp.stack([usable, usable & as_far]).sum(1, dtype=np.int32)

        return lax.map(tally, numbers).sum(0, dtype=np.int32)

    used, beyond = lax.map(compare, (template, schedule, benign_unless(status == 0, statistic))).T
    p_value = (1 + beyond).astype(statistic.dtype) / (1 + used).astype(statistic.dtype)
    status = unless_failed(status, ((used == 0) | jnp.isnan(statistic), Status.NOT_CONVERGED))
    ok = status == 0
    statistic, p_value = nan_unless(ok, (statistic, p_value))
    return GoodnessOfFit(statistic, p_value, jnp.where(ok, used, 0), status)
