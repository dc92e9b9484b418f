"""Single precision, for the steps of a calculation that need few digits."""

from typing import Any

import jax
import numpy as np


def in_single(tree: Any) -> Any:
    return jax.tree.map(lambda x: x.astype(np.float32) if x.dtype == np.float64 else x, tree)
