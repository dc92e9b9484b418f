"""What every result with a status shares: ``ok``, printing, and conversion to plain values."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from .._numerics.shapes import Numeric
from . import tables


class WithStatus(eqx.Module):
    """A pytree with a ``status`` for each dataset.

    ``to_dict``, ``to_frame`` and ``repr`` all show what ``_columns`` lists.
    """

    @property
    def ok(self) -> Numeric:
        """Whether each dataset has an answer, which is when its ``status`` is ``Status.OK``."""
        return self._status == 0

    def to_dict(self) -> dict[str, Any]:
        """The result as plain Python values for one dataset, or as NumPy arrays for a batch."""
        return tables.plain_values(self._with_status(), lists=not np.ndim(self._status))

    def to_frame(self) -> Any:
        """A pandas DataFrame with one row for each dataset, in C order."""
        return tables.batch_frame(tables.flattened(self._with_status()))

    def __repr__(self) -> str:
        title = type(self).__name__
        if tables.is_abstract(self, self._status):
            return f"{title}(traced)"
        return tables.datasets_text(title, tables.flattened(self._columns()), self._status)

    def _columns(self) -> dict[str, Any]:
        """The values to show by name, but for the status. By default, the public fields.

        A value may be a dict, such as one of parameters, whose entries become a frame's columns.
        """
        names = (field.name for field in dataclasses.fields(self))
        return {x: getattr(self, x) for x in names if x != "status" and not x.startswith("_")}

    def _with_status(self) -> dict[str, Any]:
        return self._columns() | {"status": tables.status_names(self._status)}

    @property
    def _status(self) -> Numeric:
        # A field in some subclasses and a property in others, so it is not declared here.
        return self.status  # type: ignore[attr-defined]
