"""Tell ``jax.export`` how to store the structure of results, distributions and their parts."""

import dataclasses
import io
import pickle
import sys
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax

_PACKAGE = __name__.partition(".")[0]
_names: dict[type, str] = {}


class _Pickler(pickle.Pickler):
    def persistent_id(self, value: Any) -> str | None:
        # By its registered name, a class is found even if it is local, or has moved.
        return _names.get(value) if isinstance(value, type) else None


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, name: str) -> type:
        return {known: cls for cls, known in _names.items()}[name]


def _child_fields(cls: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(cls) if not field.metadata.get("static")]


def _register_module(cls: type, name: str) -> None:
    """Register an Equinox module with ``jax.export``.

    Static fields are stored by name, since Equinox's own record of them does not pickle.
    """

    def store(node_data: Any) -> bytes:
        leaf: Any = jax.tree.structure(0)
        children = _child_fields(cls)
        structure = leaf.from_node_data_and_children(
            jax.tree_util.default_registry, (cls, node_data), [leaf] * len(children)
        )
        fields = vars(structure.unflatten([0] * len(children)))
        content = io.BytesIO()
        _Pickler(content).dump((children, {k: x for k, x in fields.items() if k not in children}))
        return content.getvalue()

    def rebuild(aux_data: Any, children: Sequence) -> Any:
        names, static = aux_data
        if names != _child_fields(cls):
            raise ValueError(f"{name} has other fields than when it was exported. Export again.")
        module: Any = object.__new__(cls)
        vars(module).update(zip(names, children, strict=True), **static)
        return module

    jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=name,
        serialize_auxdata=store,
        deserialize_auxdata=lambda content: _Unpickler(io.BytesIO(content)).load(),
        from_children=rebuild,
    )


def register(cls: type, name: str | None = None) -> None:
    """Let ``jax.export`` store an Equinox module or a named tuple, under ``name`` or its path."""
    name = name or f"{cls.__module__}.{cls.__qualname__}"
    # A notebook may define a class again.
    while name in _names.values():
        name += "'"
    _names[cls] = name
    if issubclass(cls, tuple):
        jax.export.register_namedtuple_serialization(cls, serialized_name=name)
    else:
        _register_module(cls, name)


def register_package(public: dict[str, Any]) -> None:
    """Register every pytree class that the package has loaded, the ``public`` by their names."""
    for path, module in list(sys.modules.items()):
        for cls in vars(module).values() if path.startswith(f"{_PACKAGE}.") else ():
            is_new = isinstance(cls, type) and cls.__module__ == path and cls not in _names
            if is_new and (issubclass(cls, eqx.Module) or hasattr(cls, "_fields")):
                named = public.get(cls.__name__) is cls
                register(cls, f"{_PACKAGE}.{cls.__name__}" if named else None)


def register_users_subclasses(base: type) -> None:
    """Register each subclass of ``base`` that is defined from now on outside the package."""
    own_hook = vars(base)["__init_subclass__"].__func__

    def __init_subclass__(cls: type, **options: Any) -> None:
        own_hook(cls, **options)
        if cls.__module__.partition(".")[0] != _PACKAGE:
            register(cls)

    base.__init_subclass__ = classmethod(__init_subclass__)  # type: ignore[assignment, method-assign]
