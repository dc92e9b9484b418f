"""One way to read a trace, whichever release of JAX made it."""

from typing import Any

from jax.extend.core import Jaxpr


def opened(traced: Any) -> Any:
    """The ``Jaxpr`` itself. Older releases wrap it with its constants, and newer ones do not."""
    return traced if isinstance(traced, Jaxpr) else traced.jaxpr
