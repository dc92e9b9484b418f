"""The bundled datasets."""

from pathlib import Path

import numpy as np

from .arguments import choice

DATA_FOLDER = Path(__file__).parents[1] / "_data"
DATASETS = ("genfan", "pbc_group4")


def dataset_path(name: str) -> Path:
    return DATA_FOLDER / f"{choice(name, 'dataset', DATASETS)}.csv"


def load_dataset(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Load one of the two right-censored datasets that come with the package.

    Args:
        name: ``"genfan"`` for the hours of 70 diesel generator fans, of which 12 failed (Nelson
            1982, as shipped in R's ``survival``). ``"pbc_group4"`` for the survival days of 36 Mayo
            Clinic patients with primary biliary cirrhosis (Fleming and Harrington, as listed by
            Ajmal et al. 2022).

    Returns:
        ``(time, event)``: NumPy arrays with an entry for each unit. ``event`` is 1 for a failure
        and 0 for a censored unit.

    Raises:
        ValueError: for any other name.

    Examples:
        >>> import mmljax as mml
        >>> time, event = mml.load_dataset("genfan")
        >>> print(len(time), event.sum())
        70 12
    """
    time, event = np.loadtxt(dataset_path(name), delimiter=",", skiprows=1, unpack=True)
    return time.copy(), event.astype(int)
