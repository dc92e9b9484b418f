"""One way to read a trace, whichever release of JAX made it."""

from collections.abc import Iterator
from typing import Any

import jax
from jax.extend.core import Jaxpr


def opened(traced: Any) -> Any:
    """The ``Jaxpr`` itself. Older releases wrap it with its constants, and newer ones do not."""
    return traced if isinstance(traced, Jaxpr) else traced.jaxpr


def all_equations(traced: Any) -> Iterator[Any]:
    """A trace's equations, with those inside its calls, loops and branches."""
    for equation in traced.eqns:
        yield equation
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                yield from all_equations(inner)
