import functools
import gc
import os

import jax
import pytest

from mmljax._runtime import compiler, host_feed
from mmljax._runtime.frames import with_room
from mmljax._studies import kernel

# Nearly all of a test's time would be the optimiser's. A few turn it back on.
os.environ["XLA_FLAGS"] = (
    "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_parallel_codegen_split_count=1"
) + (" --xla_cpu_use_fusion_emitters=false" if jax.__version_info__ < (0, 11) else "")
# The processes that tests start must keep nothing in the home of whoever runs them.
os.environ["MMLJAX_NO_CACHE"] = "1"
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
gc.set_threshold(50_000)

# Files that use the same slow programs go to one worker, which then prepares each of them once.
TOGETHER = {
    "richer laws": (
        "structures mixture thresholds forecasts report plots_of_laws reference pool rounding"
    ),
    "regressions": "regression regression_existence trees left_out cli stored abilities",
    "bounds": "intervals matching windows laws",
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    groups = {f"test_{x}": group for group, files in TOGETHER.items() for x in files.split()}
    for item in items:
        item.add_marker(pytest.mark.xdist_group(groups.get(item.path.stem, item.path.stem)))
        item.runtest = functools.partial(with_room, item.runtest)


def pytest_runtest_teardown():
    """JAX's caches hold millions of objects, which every full collection would scan again."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def x64():
    """Double precision for traced inputs. Other tests run with JAX's default, x64 off."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def optimised(monkeypatch):
    """Batches and studies with the compiler's full optimisation, as users have it."""
    full = {"xla_backend_optimization_level": 3, "xla_llvm_disable_expensive_passes": False}
    if jax.__version_info__ < (0, 11):
        full["xla_cpu_use_fusion_emitters"] = True
    monkeypatch.setattr(compiler, "_THROUGHPUT_FLAGS", compiler._THROUGHPUT_FLAGS | full)
    for module in (host_feed, kernel):
        monkeypatch.setattr(module, "_program", functools.cache(module._program.__wrapped__))
