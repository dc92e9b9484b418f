"""Jets: values with their gradient and Hessian in two variables, carried through arithmetic.

``jax.hessian`` would give the same numbers from a graph several times larger. Here the
derivatives that are known to vanish stay the Python number 0 and cost nothing.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from .elementary import log, slope_of
from .reductions import reduce_rows

_PAIRS = ((0, 0), (0, 1), (1, 1))


def _is(x: Any, number: int) -> bool:
    return isinstance(x, int) and x == number


def _product(x: Any, y: Any) -> Any:
    if _is(x, 0) or _is(y, 0):
        return 0
    return y if _is(x, 1) else x if _is(y, 1) else x * y


def _total(*terms: Any) -> Any:
    kept = [term for term in terms if not _is(term, 0)]
    return sum(kept[1:], kept[0]) if kept else 0


@dataclasses.dataclass(frozen=True)
class Jet:
    """A value with its gradient and Hessian in two variables.

    It supports ``+``, ``-`` and ``*``, with the jet on the left. ``apply`` gives other functions.
    """

    value: Any
    gradient: tuple = (0, 0)
    hessian: tuple = (0, 0, 0)  # the upper triangle, by rows

    @staticmethod
    def variables(p: Array, q: Array) -> tuple["Jet", "Jet"]:
        return Jet(p, (1, 0)), Jet(q, (0, 1))

    def __add__(self, other: Any) -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.gradient, self.hessian)
        return Jet(
            self.value + other.value,
            tuple(map(_total, self.gradient, other.gradient)),
            tuple(map(_total, self.hessian, other.hessian)),
        )

    def __sub__(self, other: Any) -> "Jet":
        return self + other * -1

    def __mul__(self, other: Any) -> "Jet":
        if not isinstance(other, Jet):
            return self.chain(self.value * other, other, 0)
        return chain_two(
            self, other, self.value * other.value, (other.value, self.value), (0, 1, 0)
        )

    def chain(self, value: Any, slope: Any, curvature: Any) -> "Jet":
        """The jet of ``f(self)``, from ``f`` and its two derivatives there."""
        g = self.gradient
        return Jet(
            value,
            tuple(_product(slope, x) for x in g),
            tuple(
                _total(_product(slope, h), _product(_product(curvature, g[i]), g[j]))
                for h, (i, j) in zip(self.hessian, _PAIRS, strict=True)
            ),
        )

    def map(self, function: Callable[[Array], Any]) -> Any:
        """The jet of an elementwise function, or a list of jets if it gives a list."""
        return jax.tree.map(self.chain, *derivatives(function, self.value))

    def each(self, linear: Callable[[Array], Array]) -> "Jet":
        """A linear function, such as a sum, of the value and of each derivative."""

        def of(x: Any) -> Any:
            return 0 if _is(x, 0) else linear(x + jnp.zeros_like(self.value))

        return Jet(of(self.value), tuple(map(of, self.gradient)), tuple(map(of, self.hessian)))

    def exp(self) -> "Jet":
        value = jnp.exp(self.value)
        return self.chain(value, value, value)

    def log(self) -> "Jet":
        inverse = 1 / self.value
        return self.chain(log(self.value), inverse, -inverse * inverse)

    def after(self, step: tuple[Array, Array]) -> Array:
        """The value a tiny ``step`` away, to first order."""
        return _total(self.value, *map(_product, self.gradient, step))


def derivatives(function: Callable[[Array], Any], x: Array) -> tuple[Any, Any, Any]:
    """An elementwise function's value, slope and curvature."""
    (value, slope), (_, curvature) = slope_of(lambda x: slope_of(function, x), x)
    return value, slope, curvature


def chain_two(x: Jet, y: Jet, value: Any, gradient: tuple, hessian: tuple) -> Jet:
    """The jet of ``f(x, y)``, from ``f`` and its derivatives in ``x`` and ``y``."""
    (fx, fy), (fxx, fxy, fyy) = gradient, hessian

    def combine(a: Any, b: Any, first: Any, second: Any) -> Any:
        return _total(_product(a, first), _product(b, second))

    moves = list(zip(x.gradient, y.gradient, strict=True))
    bent = [(combine(fxx, fxy, *move), combine(fxy, fyy, *move)) for move in moves]
    return Jet(
        value,
        tuple(combine(fx, fy, *move) for move in moves),
        tuple(
            _total(combine(fx, fy, hx, hy), combine(*bent[i], *moves[j]))
            for hx, hy, (i, j) in zip(x.hessian, y.hessian, _PAIRS, strict=True)
        ),
    )


def apply(function: Callable[[Array], Any], x: Any) -> Any:
    """An elementwise function of an array or of a jet, so that one formula serves both."""
    if not isinstance(x, Jet):
        return function(x)
    return x.exp() if function is jnp.exp else x.log() if function is log else x.map(function)


def linear(function: Callable[[Array], Array], x: Any) -> Any:
    """A linear function, such as a slice, of an array or of a jet."""
    return x.each(function) if isinstance(x, Jet) else function(x)


def value_of(x: Any) -> Array:
    return x.value if isinstance(x, Jet) else x


def where(kept: Array, x: Any, otherwise: float = 0) -> Any:
    """An array or a jet, with a constant wherever it is not ``kept``."""
    value = jnp.where(kept, value_of(x), otherwise)
    if not isinstance(x, Jet):
        return value
    return dataclasses.replace(x.each(lambda x: jnp.where(kept, x, 0)), value=value)


def _parts(x: Jet) -> list[Array]:
    return [y + jnp.zeros_like(x.value) for y in (x.value, *x.gradient, *x.hessian)]


def _of_parts(parts: Any) -> Jet:
    return Jet(parts[0], tuple(parts[1:3]), tuple(parts[3:]))


def total(x: Any) -> Any:
    """The sum of an array or of a jet over its first axis."""
    if not isinstance(x, Jet):
        return jnp.sum(x, 0)
    return _of_parts(reduce_rows(lambda *parts: parts, _parts(x), fold=7))


def packed(x: Any) -> Array:
    """An array, or a jet's six parts, on a new first axis: a form that loops can carry."""
    return jnp.stack(_parts(x)) if isinstance(x, Jet) else x[None]


def unpacked(parts: Array, like: Any) -> Any:
    """The inverse of ``packed``, as a jet if ``like`` is one."""
    return _of_parts(list(parts)) if isinstance(like, Jet) else parts[0]


def apply_two(function: Callable[[Array, Array], Array], x: Any, y: Any) -> Any:
    """``apply`` for a function of two arrays or two jets."""
    if not isinstance(x, Jet):
        return function(x, y)
    value, *derivatives = derivatives_in_two(function, x.value, y.value)
    return chain_two(x, y, value, *derivatives)


def derivatives_in_two(function: Callable[[Array, Array], Array], x: Array, y: Array) -> tuple:
    """An elementwise function's value, its two slopes, and its Hessian's upper triangle."""

    def slopes(x: Array, y: Array) -> tuple[tuple, Array]:
        value, back = jax.vjp(function, x, y)
        return back(jnp.ones_like(value)), value

    one, zero = jnp.ones_like(x), jnp.zeros_like(x)
    gradient, bend, value = jax.linearize(slopes, x, y, has_aux=True)
    return value, gradient, (*bend(one, zero), bend(zero, one)[1])


def as_jet(x: Any) -> Jet:
    return x if isinstance(x, Jet) else Jet(x)


Pair: TypeAlias = tuple[Array, Array]
