"""Compiled programs kept on disk, so that a later run neither traces nor compiles them.

JAX's own cache still traces, which is a third of a short run. Only the command line opens a
store: its programs hold no user code, so the package's files decide what they compute.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import shutil
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jax.experimental import serialize_executable

_KEPT_INSTALLATIONS = 4

# A function of flat arrays, and a template of its output: Equinox's tree structures do not
# survive pickling, but its modules do.
Program = tuple[Any, Any]


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _installation() -> str:
    """Changes with the source, the libraries, the machine and any setting of JAX or XLA."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    devices = [device.device_kind for device in jax.local_devices()]
    versions = (jax.__version__, jax.lib.__version__, platform.python_version())
    return _digest(
        [file.read_bytes() for file in files], versions, platform.uname()[:5], devices, settings
    )


class ProgramStore:
    def __init__(self, root: Path) -> None:
        root.mkdir(parents=True, exist_ok=True, mode=0o700)
        self.folder = root / f"programs-{_installation()}"
        self.folder.mkdir(exist_ok=True, mode=0o700)
        self.loaded: dict[str, Program] = {}
        by_age = sorted(root.glob("programs-*"), key=lambda path: path.stat().st_mtime)
        for old in by_age[:-_KEPT_INSTALLATIONS]:
            if old != self.folder:
                shutil.rmtree(old, ignore_errors=True)

    def run(self, function: Callable, flags: dict, static: tuple, arguments: tuple) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        named = [
            f"{x.__module__}.{x.__qualname__}" if callable(x) else x for x in (function, *static)
        ]
        key = _digest(named, flags, str(structure), [str(jax.typeof(leaf)) for leaf in leaves])
        if key not in self.loaded:
            bound = functools.partial(function, *static)
            self.loaded[key] = self._load(key) or self._save(key, _compile(bound, flags, arguments))
        compiled, template = self.loaded[key]
        return jax.tree.unflatten(jax.tree.structure(template), compiled(*leaves))

    def _load(self, key: str) -> Program | None:
        # Whatever is wrong with a stored program, compiling it again is the remedy.
        with contextlib.suppress(Exception):
            content = (self.folder / key).read_bytes()
            if hashlib.sha256(content[32:]).digest() == content[:32]:
                serialised, template = pickle.loads(content[32:])
                return serialize_executable.deserialize_and_load(*serialised), template
        return None

    def _save(self, key: str, program: Program) -> Program:
        with contextlib.suppress(OSError, ValueError, pickle.PicklingError):
            content = pickle.dumps((serialize_executable.serialize(program[0]), program[1]))
            temporary = self.folder / f"{key}.{os.getpid()}.{threading.get_ident()}"
            temporary.write_bytes(hashlib.sha256(content).digest() + content)
            temporary.replace(self.folder / key)
        return program


def _compile(function: Callable, flags: dict, arguments: tuple) -> Program:
    leaves, structure = jax.tree.flatten(arguments)
    templates = []

    def flat(*leaves: Any) -> list:
        outputs = function(*jax.tree.unflatten(structure, leaves))
        templates.append(jax.tree.map(lambda _: 0, outputs))
        return jax.tree.leaves(outputs)

    return jax.jit(flat).lower(*leaves).compile(flags), templates[0]
