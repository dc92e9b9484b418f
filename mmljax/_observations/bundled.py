"""The bundled datasets."""

from pathlib import Path

import numpy as np

from .arguments import choice

DATA_FOLDER = Path(__file__).parents[1] / "_data"
DATASETS = ("genfan", "pbc_group4")


def dataset_path(name: str) -> Path:
    return DATA_FOLDER / f"{choice(name, 'dataset', DATASETS)}.csv"


def load_dataset(name: str) -> tuple[np.ndarray, np.ndarray]:
    """``(time, event)`` of a bundled dataset.

    ``"genfan"``: hours of 70 diesel generator fans, of which 12 failed (Nelson 1982, as
    shipped in R's ``survival``). ``"pbc_group4"``: survival days of 36 Mayo Clinic patients
    with primary biliary cirrhosis (Fleming and Harrington, as listed by Ajmal et al. 2022).

    >>> import mmljax as mml
    >>> time, event = mml.load_dataset("genfan")
    >>> print(len(time), event.sum())
    70 12
    """
    time, event = np.loadtxt(dataset_path(name), delimiter=",", skiprows=1, unpack=True)
    return time.copy(), event.astype(int)
