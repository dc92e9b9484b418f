"""Pickling for a cluster, including Equinox classes defined in a script or notebook.

Cloudpickle sends such a class by value, but makes it empty and fills it in afterwards. Equinox
registers a class's fields as it is made, so the copy would have none.
"""

import abc
import dataclasses
import io
from typing import Any

import cloudpickle
import equinox as eqx

_MODULE_CLASS: Any = type(eqx.Module)
_MADE_WITH_THE_CLASS = ("__dict__", "__weakref__", "_abc_impl", "__annotations__", "__slots__")


def _with_fields(name: str, bases: tuple[type, ...], module: str, fields: dict[str, dict]) -> type:
    declared = {name: dataclasses.field(metadata=metadata) for name, metadata in fields.items()}
    # The class's own __init__ comes with its other attributes.
    namespace = {"__module__": module, "__init__": lambda self: None, **declared}
    return _MODULE_CLASS(name, bases, namespace | {"__annotations__": dict.fromkeys(fields, Any)})


def _fill(cls: type, attributes: dict[str, Any]) -> None:
    for name, value in attributes.items():
        setattr(cls, name, value)
    abc.update_abstractmethods(cls)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        by_value = super().reducer_override(value)
        if by_value is NotImplemented or not isinstance(value, _MODULE_CLASS):
            return by_value
        fields = {x.name: dict(x.metadata) for x in dataclasses.fields(value)}
        attributes = {
            name: x
            for name, x in vars(value).items()
            if name not in _MADE_WITH_THE_CLASS
            and not name.startswith(("__dataclass", "__abstract"))
        }
        attributes["__init__"] = value.__init__
        arguments = (value.__name__, value.__bases__, value.__module__, fields)
        return _with_fields, arguments, attributes, None, None, _fill


def pack(value: Any) -> bytes:
    content = io.BytesIO()
    _Pickler(content).dump(value)
    return content.getvalue()
