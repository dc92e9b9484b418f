"""``--no-avx512``: measure as on a processor with AVX2 alone, like most laptops."""

import argparse
import os
import sys

import numpy as np
from llvmlite import binding

_RESTARTED = "MMLJAX_BENCHMARK_WITHOUT_AVX512"


def parse_arguments(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """Add the flag and parse. With it, the script starts again, as libraries choose at import."""
    parser.add_argument(
        "--no-avx512", action="store_true", help="limit XLA, Numba and NumPy to AVX2"
    )
    arguments, features = parser.parse_args(), binding.get_host_cpu_features()
    if arguments.no_avx512 and not features.get("avx2"):
        parser.error("--no-avx512 is for x86 processors with AVX2.")
    if arguments.no_avx512 and _RESTARTED not in os.environ:
        os.execve(sys.executable, sys.orig_argv, os.environ | _avx2_settings(features))
    state = "off" if arguments.no_avx512 else "on"
    print(f"AVX-512 is {state if features.get('avx512f') else 'absent'}.\n", flush=True)
    return arguments


def _avx2_settings(features: dict[str, bool]) -> dict[str, str]:
    wide = ("avx512", "avx10", "evex512", "amx")
    allowed = (f"{'+' if on and not x.startswith(wide) else '-'}{x}" for x, on in features.items())
    dispatched = np.show_config("dicts")["SIMD Extensions"].get("found", [])
    return {
        _RESTARTED: "1",
        "XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_max_isa=AVX2".strip(),
        "NUMBA_CPU_FEATURES": ",".join(allowed),
        "NPY_DISABLE_CPU_FEATURES": " ".join(
            x for x in dispatched if x.startswith(("AVX512", "X86_V4"))
        ),
    }
