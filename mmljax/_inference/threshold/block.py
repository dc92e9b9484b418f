"""Estimates of a threshold law, for any number of datasets."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._fitting.threshold.message import GAPS_AT_ONCE
from ..._fitting.threshold.search import estimate, law_at
from ..._fitting.threshold.shifted import Shifts
from ..._model.families.base import Family
from ..._model.priors import ExposurePrior, Prior
from ..._numerics.masking import nan_unless
from ..._numerics.shapes import PerDataset
from ..._observations.data import Data
from ..._observations.explain import raise_for_status
from ..._observations.status import DataError, Status, unless_failed
from ..._observations.wording import Message
from ..._runtime.map_datasets import map_datasets
from ..._runtime.precision import Precision, is_traced
from ..fit.block import Fitted


def fit_shifted(
    family: type[Family], precision: Precision, data: Data, prior: Prior | None
) -> tuple[Fitted, PerDataset]:
    """Each dataset's threshold law, and whether the threshold shortens the message.

    The estimate is by MML under ``prior``, or by ML if that is ``None``.
    """
    if prior is not None and not isinstance(prior, ExposurePrior):
        text = "A threshold is integrated out under a prior of its own. Use {prior:exposure}."
        raise ValueError(Message(text))
    return map_datasets(_fit_block, family, precision, data, None, prior, GAPS_AT_ONCE)


def raise_for_threshold(status: PerDataset, data: Data) -> None:
    """``raise_for_status``, with the number of failures that a threshold needs."""
    if np.ndim(status) == 0 and not is_traced(status) and status == Status.TOO_FEW_FAILURES:
        text = "A threshold needs failures at three different times. Fit without one."
        raise DataError(text, Status.TOO_FEW_FAILURES)
    raise_for_status(status, data)


def _fit_block(family: type[Family], data: Data, each: None, prior: Prior | None) -> Any:
    shifts = Shifts.of(data.screen())
    (point, fit, _), stated = estimate(family, shifts, prior)
    in_range = lax.stop_gradient(law_at(family, shifts, point)).representable()
    status = unless_failed(
        stated.fit.status, (fit.status != 0, fit.status), (~in_range, Status.OUT_OF_RANGE)
    )
    law = law_at(family, shifts, jnp.where(status[None] == 0, point, 0))
    values = nan_unless(status == 0, (law, None, stated.with_threshold, fit.log_likelihood))
    warranted = (status == 0) & (stated.with_threshold < stated.without)
    return Fitted._make([*values, fit.iterations, status]), warranted
