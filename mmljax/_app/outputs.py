"""Files that the command writes, checked before any work is done."""

import os
from pathlib import Path
from typing import Any


def check_writable(name: str, flag: str, source: str | None = None) -> None:
    path, fault = Path(name), None
    if path.is_dir() or name.endswith(("/", os.sep)):
        fault = "is a folder. Give a file's name"
    elif not Path(os.path.realpath(path)).parent.is_dir():
        fault = "is in a folder that does not exist"
    elif (
        path.exists()
        and source not in (None, "-")
        and Path(source).exists()
        and path.samefile(source)
    ):  # type: ignore[arg-type]
        fault = "is the input, which would be lost"
    elif not path.exists() or path.is_file():
        existed = os.path.lexists(path)
        try:
            path.open("ab").close()
        except OSError as error:
            fault = f"cannot be written: {error.strerror}"
        else:
            if not existed:
                path.unlink()
    if fault:
        raise ValueError(f"{flag} {name} {fault}.")


def figure_class(user: str) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError(f"{user} needs matplotlib: install mmljax's 'plot' extra.") from None
    return Figure


def check_plot_path(name: str, source: str | None) -> None:
    check_writable(name, "--plot", source)
    canvas = figure_class("--plot")().canvas
    if Path(name).suffix[1:].lower() not in ("", *canvas.get_supported_filetypes()):
        raise ValueError(f"--plot {name} has an unknown format. Use .png, .svg or .pdf.")
