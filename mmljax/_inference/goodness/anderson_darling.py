"""Does the family fit at all? An Anderson-Darling test, by simulating and refitting."""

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
from ..._numerics.elementary import log, log1p, polynomial
from ..._numerics.masking import benign_unless, nan_unless
from ..._numerics.shapes import Numeric, PerDataset, Rows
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
from .replicas import Template, draw_replicas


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
    if fitted.data.windowed:
        raise DataError("The test of fit does not apply to interval-censored rows or late entry.")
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
    if is_readable(data.event):
        failures = np.where(data.event is None or np.asarray(data.event) == 1, count, 0).sum(-1)
    most = np.minimum(needed, _room_for(failures)).max(initial=0)
    # Powers of two, so that few programs are compiled.
    return 2 ** math.ceil(math.log2(max(most, 32))) if most else 0


def anderson_darling(family: type[Family], w: Rows, count: Rows, failed: Rows) -> Array:
    """For sorted rows: ``n^2 / d`` times the integral of ``G (K - F)^2 / (F (1 - F)) dF``.

    ``K`` and ``G`` are the Kaplan-Meier estimates of the cdf and of the chance of not yet
    being censored. On complete data this is Anderson and Darling's statistic.
    """
    at_risk = lax.cumsum(count, 0, reverse=True)
    ends_in_failure = (at_risk > 0) & (at_risk == failed)
    drop = log1p(-failed / jnp.where(at_risk > failed, at_risk, jnp.inf))
    log_before = _previous(lax.cumsum(drop, 0))
    estimate = -jnp.expm1(log_before)
    hazard = -family.standard_log_survival(w)
    # Where the cdf underflows, the floor leaves a huge statistic instead of NaN.
    log_cdf = jnp.maximum(family.standard_log_cdf(w), np.log(np.finfo(w.dtype).tiny).item())
    series = polynomial([(-1) ** j / math.factorial(j + 2) for j in range(8)], hazard)
    beyond_cdf = jnp.where(hazard < 0.05, hazard * hazard * series, hazard - jnp.exp(log_cdf))
    # Up to each row K is constant, so the integral has a closed form. Its terms are grouped
    # so that none cancels when few units fail.
    by_log_cdf, by_hazard, rest = (x - _previous(x) for x in (log_cdf, hazard, beyond_cdf))
    area = estimate * (estimate * by_log_cdf - (2 - estimate) * by_hazard) + rest
    area += jnp.where(ends_in_failure, jnp.expm1(log_cdf) - log_cdf, 0)
    return jnp.sum(at_risk * jnp.exp(-log_before) * area, 0) * at_risk[0] / jnp.sum(failed, 0)


def _previous(x: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(x[:1]), x[:-1]])


def _refit(
    family: type[Family], sample: Sample, shape: Array | None
) -> tuple[Array, Callable[[Array], Array], Array]:
    """The statistic at the ML fit, the map from times to ``w`` there, and the status."""
    found = search(Settings(family), Problem(sample, shape=shape))
    point = relative_point(sample, found.location - log(sample.largest), found.log_spread)
    keys = (point.standardise(sample.time), sample.survived > 0, sample.count, sample.failed)
    w, _, count, failed = lax.sort(keys, dimension=0, num_keys=2)
    too_few = sample.failures < (3 if shape is None else 2)
    status = unless_failed(sample.status, (too_few, Status.TOO_FEW_FAILURES))
    status = unless_failed(status, (found.status != 0, found.status))
    return anderson_darling(family, w, count, failed), point.standardise, status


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
    rows = len(sample.time) + test.spare_rows
    groups = -(-test.replicates // block_rows(rows))
    numbers = np.arange(groups * -(-test.replicates // groups), dtype=np.uint32).reshape(groups, -1)

    def compare(dataset: tuple[Template, Array]) -> Array:
        template, observed = dataset
        # Each dataset gets its own draws, whatever its place in a batch or its time unit.
        own = jax.random.fold_in(key, (jnp.minimum(observed, 1e5) * 4096).astype(np.uint32))

        def tally(numbers: Array) -> Array:
            replicas, whole = draw_replicas(test.family, template, own, numbers, rows)
            known = None if shape is None else jnp.ones_like(replicas.largest)
            simulated, _, outcome = _refit(test.family, replicas, known)
            usable = whole & (outcome == 0) & (numbers < test.replicates)
            return jnp.stack([usable, usable & (simulated >= observed)]).sum(1, dtype=np.int32)

        return lax.map(tally, numbers).sum(0, dtype=np.int32)

    used, beyond = lax.map(compare, (template, benign_unless(status == 0, statistic))).T
    p_value = (1 + beyond).astype(statistic.dtype) / (1 + used).astype(statistic.dtype)
    status = unless_failed(status, ((used == 0) | jnp.isnan(statistic), Status.NOT_CONVERGED))
    ok = status == 0
    statistic, p_value = nan_unless(ok, (statistic, p_value))
    return GoodnessOfFit(statistic, p_value, jnp.where(ok, used, 0), status)
