"""The ``mmljax`` process: the command line, with the liberties that owning a process allows."""

import contextlib
import gc
import io
import os
import sys
from typing import NoReturn

from ._runtime.waiting import waiting_for


def run() -> NoReturn:
    # Scanning JAX's modules for garbage, and unloading them, would take a third of a short run.
    gc.disable()
    with waiting_for("starting"):
        from ._app import cli

    gc.freeze()
    gc.set_threshold(200_000)
    gc.enable()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    code = cli.main()
    with contextlib.suppress(OSError):
        sys.stdout.flush()
        sys.stderr.flush()
    os._exit(code)


if __name__ == "__main__":
    run()
