"""Any law's likelihood, from its log density and log survival."""

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics.elementary import log_one_minus_exp
from ..._numerics.shapes import Each, Rows
from ..._observations.sample import Sample
from ..families.distribution import Distribution


def harmless_time(sample: Sample) -> Each:
    """An age at which any law that can explain the data has a finite density and survival."""
    last = jnp.max(jnp.where(sample.failed > 0, sample.last_seen, 0), 0)
    return jax.lax.stop_gradient(jnp.where(last > 0, last, sample.largest))


def log_survivals(law: Distribution, sample: Sample, *columns: tuple[Rows, Rows]) -> Array:
    """For each ``(used, time)``, the log survival where it is used and 0 elsewhere."""
    used, times = (jnp.stack(x) for x in zip(*columns, strict=True))
    # The law is traced once, and never where an unused row could make it overflow.
    found = jax.vmap(law.logsf)(jnp.where(used, times, harmless_time(sample)[None, None]))
    return jnp.where(used, found, 0)


def row_log_likelihoods(law: Distribution, sample: Sample) -> Rows:
    """Each row's log likelihood, times its count. The parameters have a first axis for rows."""
    exact = sample.exact > 0
    time = jnp.where(exact, sample.time, harmless_time(sample)[None])
    rows = jnp.where(exact, law.logpdf(time), 0)
    if sample.complete and not sample.windowed:
        return sample.count * rows
    alive = (sample.count > 0) & ~exact
    columns = [(alive, sample.time)]
    if sample.brackets is not None:
        upper, used, from_zero = sample.brackets
        columns = [(alive & ~from_zero, sample.time), (used, upper)]
    if sample.entry is not None:
        columns.append((sample.entry > 0, sample.entry))
    found = log_survivals(law, sample, *columns)
    rows += found[0] if sample.entry is None else found[0] - found[-1]
    if sample.brackets is not None:
        within = log_one_minus_exp(jnp.where(used, found[0] - found[1], 1))
        rows += jnp.where(used, within, 0)
    return sample.count * rows


def log_reaching_entry(law: Distribution, sample: Sample) -> Each | None:
    """The units' mean log chance of living to their entry ages, if they have any."""
    if sample.entry is None:
        return None
    (found,) = log_survivals(law, sample, (sample.entry > 0, sample.entry))
    return jnp.sum(sample.count * found, 0) / sample.n
