"""What every result shares."""

import dataclasses

import equinox as eqx

from .._numerics.shapes import Numeric


class WithStatus(eqx.Module):
    """A pytree with a ``status`` for each dataset."""

    @property
    def ok(self) -> Numeric:
        return self.status == 0  # type: ignore[attr-defined]

    def __repr__(self) -> str:
        names = [field.name for field in dataclasses.fields(self) if not field.name.startswith("_")]
        shown = ", ".join(f"{name}={getattr(self, name)}" for name in names)
        return f"{type(self).__name__}({shown})"
