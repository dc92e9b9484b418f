"""The ``mmljax`` process: the command line, with the liberties that owning a process allows."""

import contextlib
import gc
import io
import os
import signal
import sys
from typing import NoReturn

from ._app.compilation_cache import keeping_programs
from ._runtime.waiting import waiting_for


def _reopen_closed_streams() -> None:
    """A file opened later would take a closed stream's number, and get its output."""
    for number in range(3):
        try:
            os.fstat(number)
        except OSError:
            os.open(os.devnull, os.O_RDWR)
    if sys.stderr is None:
        sys.stderr = open(os.devnull, "w")  # noqa: SIM115
    if sys.stdout is None:
        print("mmljax: Standard output is closed.", file=sys.stderr, flush=True)
        os._exit(1)


def _run_command() -> int:
    # Scanning JAX's modules for garbage, and unloading them, would take a third of a short run.
    gc.disable()
    with waiting_for("starting"):
        from ._app import cli

    gc.freeze()
    gc.set_threshold(200_000)
    gc.enable()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    return cli.main()


def run() -> NoReturn:
    # An interrupt inside an import or a library's callback would come out as some other error.
    signal.signal(signal.SIGINT, lambda *_: os._exit(130))
    _reopen_closed_streams()
    with keeping_programs():
        code = _run_command()
    with contextlib.suppress(OSError):
        sys.stdout.flush()
        sys.stderr.flush()
    os._exit(code)


if __name__ == "__main__":
    run()
