"""``select``: which family describes the data best, and by how much."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._fitting.charts import failure_log_times
from ..._model.families.base import Family
from ..._model.families.by_name import as_family
from ..._numerics.masking import benign_unless, nan_unless
from ..._numerics.shapes import Numeric, Observed
from ..._observations.arguments import choice
from ..._observations.data import Data
from ..._observations.schemes import Censoring, RandomCensoring
from ..._observations.wording import Message
from ..._runtime.map_datasets import map_datasets
from ..._runtime.precision import Precision, library_of
from ..fit.entry import fit
from ..fit.result import FitResult
from ..intervals.likelihood_surface import Surface
from .result import Selection

CRITERIA = ("mml", "bic", "aic", "si")


def select(
    time: Observed,
    event: Observed = None,
    *,
    count: Observed = None,
    upper: Observed = None,
    entry: Observed = None,
    criterion: str = "mml",
    families: Sequence[str | type[Family]] = ("weibull", "lognormal"),
    prior: Any = "invariant",
    censoring: Censoring = "auto",
    solver: str = "newton",
) -> Selection:
    """Choose between families, for one dataset or a batch.

    ``"mml"`` scores the codelength. ``"bic"`` and ``"aic"`` score ``-2 log L`` plus
    ``p log n`` or ``2 p``. ``"si"`` scores minus the log of the likelihood integrated over
    the location at the ML spread (Quesenberry and Kent 1982).

    >>> import mmljax as mml
    >>> time, event = mml.load_dataset("genfan")
    >>> choice = mml.select(time, event)
    >>> print(f"{choice.best} by {choice.margin:.2f} nats: {choice.strength}")
    lognormal by 0.39 nats: cannot tell
    """
    choice(criterion, "criterion", CRITERIA)
    laws = [as_family(family) for family in ([families] if isinstance(families, str) else families)]
    names = tuple(law.name for law in laws)
    if len(set(names)) < max(len(names), 2):
        raise ValueError("select needs two or more different families.")
    method = "mml" if criterion == "mml" else "ml"
    options = {
        "count": count,
        "upper": upper,
        "entry": entry,
        "method": method,
        "prior": prior,
        "censoring": censoring,
    }
    fits = [fit(time, event, family=law, solver=solver, **options) for law in laws]
    return compare(fits, criterion, prior)


def compare(fits: Sequence[FitResult], criterion: str, prior: Any) -> Selection:
    """Score fits of the same data: by MML for the ``"mml"`` criterion, else by ML."""
    if criterion == "si" and isinstance(fits[0].censoring, RandomCensoring):
        raise ValueError(Message("{criterion:si} does not apply to RandomCensoring."))
    if criterion == "si" and fits[0]._data.entry is not None:
        raise ValueError(Message("{criterion:si} does not apply to late entry."))
    if criterion == "mml" and prior == "yang_xie" and len({x.known_shape for x in fits}) > 1:
        raise ValueError(
            "The yang_xie prior is improper, so it cannot weigh the exponential against a "
            "family with a free shape. Use the default prior."
        )
    scores = tuple(_score(result, criterion) for result in fits)
    return Selection(scores, tuple(fits), tuple(result.params.name for result in fits), criterion)


def _score(result: FitResult, criterion: str) -> Numeric:
    if criterion == "mml":
        return result.codelength
    data = result._data
    if criterion == "si":
        precision = Precision.of((data, result.params))
        return map_datasets(_integrated_block, None, precision, data, result.params)
    parameters = 2 - result.known_shape + isinstance(data.scheme, RandomCensoring)
    if criterion == "aic":
        return 2 * (parameters - result.log_likelihood)
    if data.count is None:
        log_n = float(np.log(data.time.shape[-1]))
    else:
        xp = library_of(result.status)
        log_n = xp.log(xp.where(result.ok, data.count.sum(-1), 1))
    return parameters * log_n - 2 * result.log_likelihood


def _integrated_block(_: None, data: Data, params: Family, shared: None) -> Numeric:
    ok = jnp.isfinite(params.location)
    data, params = benign_unless(ok, (data, params))
    sample = data.screen()
    surface = Surface.of(type(params), sample, None, ok)
    log_integral = surface.slices(-jnp.log(params.spread)[None]).log_integral[0]
    score = failure_log_times(sample, surface.chart.totals) - log_integral
    return nan_unless(ok, score)
