"""The hardware and the versions that a benchmark's figures belong to."""

import contextlib
import importlib.metadata
import platform
from pathlib import Path
from typing import Any

import jax

from ... import __version__
from ..._runtime.devices import working_devices
from ..._runtime.threads import cores
from .entrants import PEERS


def machine() -> dict[str, Any]:
    """This starts JAX's backend, which may claim a device's memory, so it is called last."""
    versions = {"mmljax": __version__, "jax": jax.__version__}
    for package in PEERS:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    try:
        devices = [device.device_kind for device in working_devices()]
    except (RuntimeError, AssertionError):
        # JAX cannot start. Our estimators' verdicts say why, and the others' figures stand.
        devices = []
    return {
        "processor": _processor(),
        "cores": cores(),
        "devices": devices,
        "python": platform.python_version(),
        "versions": versions,
    }


def _processor() -> str:
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
