"""The hardware and the versions that a benchmark's figures belong to."""

import contextlib
import importlib.metadata
import os
import platform
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax

from ... import __version__
from ..._runtime.devices import working_devices
from ..._runtime.processor import cores
from .entrants import PEERS


def machine() -> dict[str, Any]:
    """This starts JAX's backend, which may claim a device's memory, so it is called last."""
    versions = {"mmljax": __version__, "jax": jax.__version__}
    for package in PEERS:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    return {
        "processor": _processor(),
        "cores": cores(),
        "devices": _device_kinds(),
        "python": platform.python_version(),
        "versions": versions,
    }


def leave_accelerators_alone() -> None:
    """For a command that computes with JAX itself, and must not take what its workers need."""
    jax.config.update("jax_platforms", "cpu")


def _device_kinds() -> list[str]:
    """There are none if JAX cannot start. Our estimators' verdicts then say why."""
    if jax.config.values["jax_platforms"] == "cpu" != os.environ.get("JAX_PLATFORMS"):
        code = r"import jax; print(*(x.device_kind for x in jax.local_devices()), sep='\n')"
        done = subprocess.run([sys.executable, "-P", "-c", code], capture_output=True, text=True)
        return done.stdout.splitlines()
    try:
        return [device.device_kind for device in working_devices()]
    except (RuntimeError, AssertionError):
        return []


def _processor() -> str:
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
