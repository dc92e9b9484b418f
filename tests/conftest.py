import os

import jax
import pytest

os.environ["MMLJAX_NO_CACHE"] = "1"
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def x64():
    """Double precision for traced inputs. Other tests run with JAX's default, x64 off."""
    with jax.enable_x64(True):
        yield
