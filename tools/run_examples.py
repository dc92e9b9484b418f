"""Run the notebooks, and every example in the README and the docs.

    python tools/run_examples.py [--save] [FILE ...]

A page's ``python`` blocks run in order as one script, in an empty folder. In ``console``
blocks, lines after ``$`` run in a shell, and any output shown must match. ``sh`` blocks
(set-up and long benchmarks) are not run. ``--save`` stores the notebooks' outputs.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def _run(command: list[str], folder: str) -> str:
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "MPLBACKEND": "agg"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{command[-1][:200]}\n{done.stderr}")
    return done.stdout


def run_page(page: Path) -> None:
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)
    with tempfile.TemporaryDirectory() as folder:
        script = "\n".join(code for kind, code in blocks if kind == "python")
        _run([sys.executable, "-W", "error::UserWarning", "-c", script], folder)
        session = "".join(code for kind, code in blocks if kind == "console")
        for step in re.split(r"^\$ ", session, flags=re.M)[1:]:
            command, _, shown = step.partition("\n")
            printed = _run(["bash", "-o", "pipefail", "-c", command], folder)
            if shown and shown.split() != printed.split():
                raise RuntimeError(f"{command} printed:\n{printed}")


def run_notebook(path: Path, save: bool) -> None:
    with tempfile.TemporaryDirectory() as folder:
        tool = [sys.executable, "-c", "from nbclient.cli import main; main()"]
        _run([*tool, *(["--inplace"] if save else []), str(path)], folder)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--save", action="store_true")
    arguments = parser.parse_args()
    everything = [*ROOT.glob("notebooks/*.ipynb"), ROOT / "README.md", *ROOT.glob("docs/*.md")]

    def passes(path: Path) -> bool:
        try:
            run_page(path) if path.suffix == ".md" else run_notebook(path.resolve(), arguments.save)
        except RuntimeError as error:
            print(f"FAILED {path.name}: {error}", flush=True)
            return False
        print(f"ok {path.name}", flush=True)
        return True

    with ThreadPoolExecutor(2) as pool:
        return int(not all(list(pool.map(passes, arguments.files or everything))))


if __name__ == "__main__":
    sys.exit(main())
