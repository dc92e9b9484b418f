"""The ``mmljax`` process: the command line, with the liberties that owning a process allows."""

import contextlib
import gc
import io
import os
import sys
from typing import NoReturn


def run() -> NoReturn:
    # jax 0.10 logs a false alarm about processor features for each stored program it loads.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # Scanning JAX's modules for garbage, and unloading them, would take a third of a short run.
    gc.disable()
    from ._app import cli

    gc.freeze()
    gc.set_threshold(200_000)
    gc.enable()
    cli.keep_compiled_programs()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    code = cli.main()
    with contextlib.suppress(OSError):
        sys.stdout.flush()
        sys.stderr.flush()
    os._exit(code)


if __name__ == "__main__":
    run()
