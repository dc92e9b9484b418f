"""How far estimates fall from the truth, and how that compares with ML on the same datasets."""

import math

import numpy as np

from .design import SCALE

QUANTITIES = ("log shape", "log B10")
# With fewer, the standard errors themselves could not be trusted.
FEWEST_DATASETS = 30


def risks(estimates: np.ndarray, ml: np.ndarray, shape: float) -> dict[str, dict] | None:
    """For each quantity, the bias, the mean squared error, and that over ML's, with their errors.

    A slow estimator sees fewer datasets, so only the paired ratio compares it fairly with others.
    """
    if estimates.shape[1] < FEWEST_DATASETS:
        return None
    truth = _quantities(np.array([[shape], [SCALE]]))
    rows = zip(QUANTITIES, _quantities(estimates) - truth, _quantities(ml) - truth, strict=True)
    return {name: summary(errors, ml_errors) for name, errors, ml_errors in rows}


def _quantities(estimates: np.ndarray) -> np.ndarray:
    shape, scale = estimates
    return np.stack([np.log(shape), np.log(scale) + math.log(-math.log(0.9)) / shape])


def summary(errors: np.ndarray, ml_errors: np.ndarray) -> dict[str, float]:
    def standard_error(values: np.ndarray) -> float:
        return float(values.std(ddof=1) / math.sqrt(len(values)))

    loss, ml_loss = errors**2, ml_errors**2
    ratio = loss.mean() / ml_loss.mean()
    return {
        "bias": float(errors.mean()),
        "bias_se": standard_error(errors),
        "mse": float(loss.mean()),
        "mse_se": standard_error(loss),
        "over_ml": float(ratio),
        "over_ml_se": standard_error((loss - ratio * ml_loss) / ml_loss.mean()),
    }
