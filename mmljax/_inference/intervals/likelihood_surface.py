"""The likelihood of a block of datasets, as the intervals and the SI criterion need it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._fitting.charts import CentredChart, Chart, Totals, View, WeibullChart, best_chart
from ..._fitting.search import TUNED_POINTS
from ..._fitting.sensitivity import covariance
from ..._model.families.base import Family
from ..._numerics import newton
from ..._numerics.grids import over_node_groups, over_nodes
from ..._numerics.jet import Jet, Pair
from ..._numerics.roots import find_root
from ..._numerics.shapes import Each, Nodes
from ..._numerics.single import in_single
from ..._numerics.tabulated import DEPTH, Span, Tabulated, refine, roughness
from ..._observations.sample import Sample
from ..._observations.schemes import RandomCensoring

# Keeps the log of a vanishing hazard, and its derivatives, finite in single precision.
NO_HAZARD = 1e-15


class Grid(NamedTuple):
    """The numbers of quadrature nodes in the shape and in the offset."""

    shapes: int
    slices: int  # the shapes at which the offset is integrated out; the rest are interpolated
    spans: int  # those at which its range is searched for
    offsets: int
    weibull_offsets: int
    single: bool = False  # whether the likelihood at each node is found in single precision


FINE = Grid(256, 64, 64, 48, 48)
COARSE = Grid(72, 32, 12, 32, 40)


class _CommonShapeChart(WeibullChart):
    """Random censoring with its fraction profiled out.

    Every time informs the shape, but only the failures inform the lifetimes' scale.
    """

    seen: Each

    @property
    def seen_to_fail(self) -> Array:
        return self.seen

    def view(self, point: Pair) -> View:
        view, n = super().view(point), self.totals.failures
        excess = Jet.variables(*point)[0]
        misfit = view.misfit + (excess.exp() - excess) * (self.seen - n)
        return view._replace(misfit=misfit, offset=view.offset + jnp.log(n / self.seen))


class Tilt(NamedTuple):
    """The prior under which an interval's posterior is taken, on the location and log spread.

    Its density is ``View.hazard`` to the power ``hazard``, times the shape to the power ``shape``.
    So powers of 0 give the flat prior.
    """

    hazard: Each
    shape: Each


def _tilted(view: View, tilt: Tilt | None) -> Jet:
    if tilt is None or view.hazard is None:
        return view.misfit
    log_hazard = (view.hazard + NO_HAZARD).log()
    return view.misfit - log_hazard * tilt.hazard - view.log_shape * tilt.shape


# Traced once for its many uses in an interval.
@jax.jit
def _misfit(chart: Chart, tilt: Tilt | None, point: Pair) -> tuple:
    jet = _tilted(chart.view(point), tilt)
    return jet.value, *jax.tree.map(
        lambda x: x + jnp.zeros_like(jet.value), (jet.gradient, jet.hessian)
    )


class Surface(NamedTuple):
    """A family's log likelihood over its two parameters, for each dataset of a block.

    A point is a pair of the ``chart``'s coordinates, in which Newton's method converges quickly:
    one that sets the offset, and the log shape. The offset is the location times the shape, so that
    ``w = shape * log_time - offset``. With a ``tilt`` the surface is a log posterior.
    """

    family: type[Family]
    chart: Chart
    start: Pair
    active: Each
    known_shape: bool
    size: int
    windowed: bool
    tilt: Tilt | None = None
    grid: Grid = FINE

    @classmethod
    def of(
        cls, family: type[Family], sample: Sample, shape: Each | None, active: Each
    ) -> "Surface":
        times = sample.for_likelihood()
        log_time = times.log_age
        totals = Totals.of(times, log_time)
        lump = log_time.size >= TUNED_POINTS or log_time.shape[-1] > 1
        chart, start = best_chart(family, times, log_time, totals, lump)
        if isinstance(sample.scheme, RandomCensoring):
            assert isinstance(chart, WeibullChart)
            chart = _CommonShapeChart(totals, log_time, chart.count, sample.failures)
        if shape is not None:
            start = (start[0], jnp.log(shape))
        return cls(family, chart, start, active, shape is not None, log_time.size, sample.windowed)

    def misfit(self, point: Pair) -> Jet:
        """Minus the log of the likelihood times any ``tilt``, with its gradient and Hessian."""
        return Jet(*_misfit(self.chart, self.tilt, point))

    def frozen(self) -> "Surface":
        """This surface with no derivative in the data."""
        chart, tilt = lax.stop_gradient((self.chart, self.tilt))
        return self._replace(chart=chart, tilt=tilt)

    def peak(self) -> Pair:
        """The mode, with its derivative in the data."""
        p, q = self.mode().point
        # A Newton step from the peak goes nowhere, but carries the peak's derivative.
        misfit = self.misfit((p, q))
        (gp, gq), (cpp, cpq, cqq) = misfit.gradient, covariance(misfit, self.known_shape)
        return p - cpp * gp - cpq * gq, q - cpq * gp - cqq * gq

    def mode(self, shape_power: float = 0.0, log_shape: Each | None = None) -> newton.Minimum:
        """The peak of the likelihood divided by ``shape ** shape_power``, with no derivative.

        A given ``log_shape`` is held fixed.
        """
        frozen, start = self.frozen(), lax.stop_gradient(self.start)
        if log_shape is not None:
            start = (start[0], lax.stop_gradient(log_shape))

        def objective(point: Pair) -> tuple[Jet, tuple]:
            return frozen.misfit(point) + Jet.variables(*point)[1] * shape_power, ()

        fixed = self.known_shape or log_shape is not None
        best = newton.minimise(objective, 0, start, self.active, fixed)
        p, q = (jnp.where(best.converged, x, jnp.nan) for x in best.point)
        return best._replace(point=(p, self.start[1] if self.known_shape else q))

    def slices(self, log_shapes: Nodes, spans: Span | None = None) -> "Slices":
        """The likelihood integrated over the location, at each of a row of shapes."""
        if isinstance(self.chart, WeibullChart):
            return self._weibull_slices(self.chart, log_shapes)
        spans = self._spans(log_shapes) if spans is None else spans
        return over_node_groups(
            lambda x: self.across(x[0])._slice(*x),
            (log_shapes, spans),
            self.size * self.grid.offsets,
        )

    def _spans(self, log_shapes: Nodes) -> Span:
        """At each shape, the range of the first coordinate that holds the integral."""
        surface, nodes = self._at_nodes(log_shapes)
        peak = surface.mode().point if self.windowed else None
        found = over_node_groups(lambda x: surface.across(x, peak)._span(x), nodes, 8 * self.size)
        return jax.tree.map(lambda x: x.astype(log_shapes.dtype), found)

    def _at_nodes(self, nodes: Any) -> tuple["Surface", Any]:
        """This surface and ``nodes``, in the grid's precision."""
        if not self.grid.single:
            return self, nodes
        chart, start, tilt, nodes = in_single((self.chart, self.start, self.tilt, nodes))
        return self._replace(chart=chart, start=start, tilt=tilt), nodes

    def across(self, log_shapes: Nodes, peak: Pair | None = None) -> "Surface":
        """This surface with ``log_shapes`` as a further axis of datasets, each starting at its own.

        ``vmap`` would trace each loop again. Searches start on the straight ridge through ``peak``,
        if it is given.
        """
        chart, tilt = jax.tree.map(
            lambda x: x[..., None, :] if x.ndim else x, (self.chart, self.tilt)
        )
        first = self.start[0][None]
        if peak is not None:
            hpp, hpq, _ = self.frozen().misfit(peak).hessian
            first = peak[0][None] - (hpq / hpp)[None] * jnp.expm1(log_shapes - peak[1][None])
        first, active = (jnp.broadcast_to(x, log_shapes.shape) for x in (first, self.active))
        return self._replace(chart=chart, tilt=tilt, start=(first, log_shapes), active=active)

    def ridge(self) -> newton.Minimum:
        """The best point found at the start's shape, even if no peak, with no derivative."""
        frozen, start = self.frozen(), lax.stop_gradient(self.start)
        return newton.minimise(lambda x: (frozen.misfit(x), ()), 0, start, self.active, True)

    def shape_ends(
        self, peak: Pair, drop: Array | float, depth: float, shape_power: float = 0.0
    ) -> Nodes:
        """The log shapes at which the profile has fallen by ``drop``; infinite beyond ``depth``."""
        lowest, sides = self.misfit(peak), np.array([[-1], [1]], peak[1].dtype)

        def excess(distance: Nodes) -> Nodes:
            shift = sides * jnp.minimum(jnp.exp(jnp.minimum(distance, 5)), depth)
            wide = self.across(peak[1][None] + shift, peak)
            rise = wide.misfit((wide.ridge().point[0], wide.start[1])).value - lowest.value[None]
            rise = jnp.where(jnp.isnan(rise), jnp.inf, rise) + shape_power * shift
            return jnp.log(jnp.maximum(rise, 1e-30) / drop)

        guess = jnp.minimum(jnp.log(2 * drop * covariance(lowest, False)[2]) / 2, 0.5)
        start = jnp.stack([guess, guess])
        return peak[1][None] + sides * jnp.exp(find_root(excess, start, jnp.ones_like(start)))

    def slices_across(self, span: Span) -> tuple["Slices", Nodes, Each]:
        """The slices on the span's even grid, their log integrals on its other grid, and roughness.

        The roughness is large where the grid is too coarse to be trusted.
        """
        grid, order = self.grid, self.grid.shapes
        if isinstance(self.chart, WeibullChart):
            even, other = (self.slices(span.grid(order, even=x)[0]) for x in (True, False))
            return even, other.log_integral, jnp.zeros_like(span.mode)
        spans = self._spans(span.grid(grid.spans)[0])
        if grid.spans < grid.slices:
            spans = jax.tree.map(lambda x: refine(x, grid.slices), spans)
        found, origin, table = self.slices(span.grid(grid.slices)[0], spans)
        log_integral, origin, spans = jax.tree.map(
            lambda x: refine(x, order, even=True), (found, origin, spans)
        )
        series = refine(table.series, order, 1, even=True)
        slices = Slices(log_integral, origin, Tabulated.of_series(series, spans))
        # A range that was interpolated may have cut a slice short.
        cut = jnp.maximum(table.weights[0], table.weights[-1]) * jax.nn.softmax(found, 0)
        return slices, refine(found, order), jnp.maximum(roughness(found), 1e3 * jnp.sum(cut, 0))

    def _weibull_slices(self, chart: WeibullChart, log_shapes: Nodes) -> "Slices":
        # The likelihood separates, and its first coordinate is log-gamma at every shape.
        seen = chart.seen_to_fail[None]
        extra, power = (0.0, 0.0) if self.tilt is None else (x[None] for x in self.tilt)
        shift, seen = jnp.log1p(extra / seen), seen + extra
        mirrored = Span.of_log_gamma(jnp.zeros_like(seen), seen)
        span = mirrored._replace(below=mirrored.above, above=mirrored.below)
        table = Tabulated.of(
            lambda x: -seen[None] * (x + jnp.expm1(-x)), span, self.grid.weibull_offsets
        )

        def at(log_shape: Each) -> tuple[Array, Array]:
            view = chart.view((jnp.zeros_like(log_shape), log_shape))
            return view.misfit.value, view.offset.value

        misfit, origin = over_nodes(at, log_shapes, self.size)
        return Slices(table.log_total - misfit + (power - 1) * log_shapes, origin - shift, table)

    def _span(self, log_shape: Nodes) -> Span:
        def misfit(p: Array) -> Jet:
            return self.frozen().misfit((p, lax.stop_gradient(log_shape)))

        peak = self.mode(log_shape=log_shape)
        mode = peak.point[0]
        width = lax.rsqrt(misfit(mode).hessian[0])

        def reach(direction: Array) -> Array:
            # Newton's method on the root of the drop, which is nearly linear.
            def improve(_: int, distance: Array) -> Array:
                jet = misfit(mode + direction * distance)
                root = jnp.sqrt(2 * (jet.value - peak.value))
                step = ((2 * DEPTH) ** 0.5 - root) * root / jnp.abs(jet.gradient[0])
                return jnp.maximum(distance + step, distance / 2)

            return lax.fori_loop(0, 3, improve, 4 * width)

        below, above = lax.map(reach, np.array([-1, 1], mode.dtype))
        return Span(mode, width, below, above)

    def _slice(self, log_shape: Nodes, span: Span) -> "Slices":
        def log_density(p: Array) -> Array:
            surface, point = self._at_nodes((p, log_shape))
            assert isinstance(surface.chart, CentredChart)
            view = surface.chart.view(point, curved=False)
            return -_tilted(view, surface.tilt).value.astype(p.dtype)

        table = Tabulated.of(jax.vmap(log_density), span, self.grid.offsets)
        origin = self.chart.offset((jnp.zeros_like(log_shape), log_shape))
        return Slices(table.log_total - log_shape, origin, table)


class Slices(NamedTuple):
    """A surface cut at each of a row of shapes, and integrated over the location there.

    ``log_integral`` is the log of each integral, and ``table`` the law of ``offset - origin`` given
    that shape.
    """

    log_integral: Nodes
    origin: Nodes
    table: Tabulated
