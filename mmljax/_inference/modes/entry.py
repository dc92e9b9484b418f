"""``fit_modes``: a law for each labelled way of failing, and for the unit as a whole."""

import functools
import operator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..._model.families.base import Family
from ..._model.families.by_name import as_family
from ..._model.families.competing import Competing
from ..._model.families.weibull import Exponential
from ..._numerics.masking import nan_unless
from ..._numerics.shapes import Numeric, Observed
from ..._observations.arguments import choice
from ..._observations.data import Data
from ..._observations.explain import NO_KNOWN_SHAPE, advising, raise_for_status
from ..._observations.labels import mode_column
from ..._observations.status import DataError, Status
from ..._observations.wording import Message
from ..._runtime.precision import evaluate, is_traced, library_of
from .. import tables
from ..answers import FittedLaw
from ..fit.entry import fit_data, plan_of
from ..fit.result import FitResult
from ..fitted_data import FittedData
from ..goodness.entry import GoodnessOfFit
from .likelihood import interleaved, modes_likelihood


class ModesFit(FittedLaw):
    """The result of ``fit_modes``: a fit for each mode, and the law of a unit that has them all.

    The modes are taken to act independently. The predictions and bounds, as for a ``FittedLaw``,
    are the unit's. In ``params`` and in ``interval`` the modes are numbered from 1, in the order of
    ``modes``.

    Attributes:
        modes: each mode's ``FitResult``, by its label.
        params: the unit's law, a ``Competing`` of the modes.
    """

    _fits: tuple[FitResult, ...]
    _labels: tuple = eqx.field(static=True)
    _removed: tuple[FitResult, ...] = ()  # the modes that were designed out

    @property
    def modes(self) -> dict[Any, FitResult]:
        """Each mode's fit by its label. In it, the other modes' failures count as survivors."""
        return dict(zip(self._labels, self._fits, strict=True))

    @property
    def status(self) -> Numeric:
        """OK where every mode has an estimate, else the status of one that has none."""
        statuses = [fit.status for fit in self._fits]
        return functools.reduce(library_of(statuses[0]).maximum, statuses)

    @property
    def params(self) -> Competing:
        """The law of the unit, which fails at the first of its modes."""
        return evaluate(nan_unless, self.ok, Competing([fit.params for fit in self._fits]))

    @property
    def log_likelihood(self) -> Numeric:
        """The log likelihood of the times and the labels together."""
        return sum(fit.log_likelihood for fit in self._fits)

    @property
    def codelength(self) -> Numeric:
        """The codelength of the times and the labels together, in nats."""
        return sum(fit.codelength for fit in self._fits)

    @property
    def method(self) -> str:
        """The name of the estimation method, ``"mml"`` or ``"ml"``."""
        return self._fits[0].method

    def without(self, *labels: Any) -> "ModesFit":
        """What the life would be if these modes were designed out, and the others unchanged.

        Args:
            *labels: keys of ``modes``. At least one mode must remain.
        """
        if unknown := [label for label in labels if label not in self._labels]:
            raise ValueError(f"There is no mode {unknown[0]!r}. The modes are {self._labels}.")
        kept = {label: fit for label, fit in self.modes.items() if label not in labels}
        if not kept:
            raise ValueError("With every mode removed, no unit would ever fail. Keep one.")
        removed = (fit for label, fit in self.modes.items() if label in labels)
        return ModesFit(tuple(kept.values()), tuple(kept), (*self._removed, *removed))

    def goodness_of_fit(self, seed: Numeric = 0, *, replicates: int = 999) -> GoodnessOfFit:
        """The test of the mode that fits worst, with Bonferroni's allowance for the others."""
        tests = [fit.goodness_of_fit(seed, replicates=replicates) for fit in self._fits]
        xp = library_of(tests[0].p_value)
        stacked = jax.tree.map(lambda *x: xp.stack(x), *tests)
        place = xp.argmin(stacked.p_value, 0)[None]
        worst = jax.tree.map(lambda x: xp.take_along_axis(x, place, 0)[0], stacked)
        return eqx.tree_at(lambda x: x.p_value, worst, xp.minimum(len(tests) * worst.p_value, 1))

    def to_dict(self) -> dict[str, Any]:
        """The totals as plain values, with each mode's own under ``"modes"``."""
        modes = {label: fit.to_dict() for label, fit in self.modes.items()}
        return super().to_dict() | {"modes": modes}

    def _columns(self) -> dict[str, Any]:
        return {"codelength": self.codelength, "log_likelihood": self.log_likelihood}

    def to_frame(self) -> Any:
        """A pandas DataFrame with one row for each mode and dataset."""
        frames = [fit.to_frame().assign(mode=label) for label, fit in self.modes.items()]
        names = ["mode", *frames[0].columns[:-1]]
        return tables.data_frame({x: np.concatenate([f[x] for f in frames]) for x in names})

    def __repr__(self) -> str:
        title = f"{self._fits[0].params.name} modes by {self.method}"
        if tables.is_abstract(self, self._fits[0].status):
            return f"ModesFit({title}, traced)"
        if np.ndim(self.status) or not self.ok:
            return f"{title}, datasets: {tables.status_summary(self.status)}"
        head = ["mode", "failures", *self._fits[0].params.to_dict(), "B10", "B10 without it"]
        rows = [
            [
                str(label),
                float(fit._data.failed.sum()),
                *map(float, fit.params.to_dict().values()),
                float(fit.quantile(0.1)),
                float(self.without(label).quantile(0.1)) if len(self._fits) > 1 else np.inf,
            ]
            for label, fit in self.modes.items()
        ]
        table = tables.text_table([head, *rows])
        return f"{title}\n{table}\nThe unit's B10 is {self.quantile(0.1):.6g}."

    @property
    def _kept(self) -> FittedData:
        data = interleaved([fit._data for fit in self._fits])
        return FittedData(data, self.params, self.log_likelihood, self.ok, False, modes_likelihood)

    @property
    def _units(self) -> Data:
        events = [fit._data.event.astype(bool) for fit in (*self._fits, *self._removed)]
        return self._fits[0]._data._replace(event=functools.reduce(operator.or_, events))

    @property
    def _observed(self) -> Data:
        """The unit's own data, in which a failure in any of these modes is a failure."""
        events = [np.asarray(fit._data.event) == 1 for fit in self._fits]
        return self._fits[0]._data._replace(event=np.any(events, 0))


def fit_modes(
    time: Observed,
    mode: Any,
    *,
    count: Observed = None,
    entry: Observed = None,
    family: str | type[Family] = "weibull",
    method: str = "mml",
    prior: Any = "exposure",
) -> ModesFit:
    """Fit a distribution to each way of failing, and combine them into the unit's law.

    Args:
        time: positive times, as for ``fit``. The last axis is observations, and leading axes are
            datasets.
        mode: each failure's label, as text or a number. A survivor has 0, ``False``, ``""`` or a
            missing value, or the text that one of these becomes in an array of text, such as
            ``"nan"``, ``"None"``, ``"<NA>"`` or ``"0.0"``.
        count: how many units each row stands for, as for ``fit``.
        entry: the age at which watching began, as for ``fit``.
        family: ``"weibull"``, ``"lognormal"``, ``"loglogistic"`` or a ``Family`` subclass.
        method: ``"mml"``, for which one failure is enough for a mode, or ``"ml"``.
        prior: as for ``fit``, but the default is ``"exposure"``.

    Returns:
        A ``ModesFit``, with each mode's fit in ``modes`` and the unit's predictions.

    Raises:
        DataError: if no row has a mode, or one concrete dataset has a faulty row or a mode with no
            estimate.
        TypeError: if ``mode`` is traced.
        ValueError: for the exponential family, whose spread is not free.

    Examples:
        >>> import mmljax as mml
        >>> hours = [90, 410, 620, 700, 760, 810, 850, 900, 900]
        >>> mode = ["seal", "seal", "wear", "wear", "seal", "wear", "wear", None, None]
        >>> result = mml.fit_modes(hours, mode)
        >>> print(f"{result.quantile(0.1):.0f} {result.without('seal').quantile(0.1):.0f}")
        228 633
    """
    if is_traced(mode):
        raise TypeError("mode must be concrete, since it says which modes there are.")
    cells = mode_column(mode, time=time, count=count, entry=entry)
    flat = cells.ravel().tolist()
    codes = {label: place for place, label in enumerate(dict.fromkeys(flat))}
    places = np.array([codes[label] for label in flat], int).reshape(cells.shape)
    if places.shape[-1:] != np.shape(time)[-1:]:
        raise DataError(f"mode needs a label for each time, but has shape {places.shape}.")
    data = Data.of(time, places >= 0, count, "auto", None, entry)
    plan = plan_of(as_family(family), choice(method, "method", ("mml", "ml")))
    if plan.family is Exponential:
        raise ValueError("fit_modes needs a family with a free spread, such as the Weibull.")
    present = True if data.count is None or is_traced(data.count) else np.asarray(data.count) != 0
    events = {x: np.broadcast_to(places == codes[x], data.time.shape) for x in _in_order(codes)}
    fits = {
        label: fit_data(data._replace(event=event), plan, prior)
        for label, event in events.items()
        if np.any(event & present)
    }
    if not fits:
        raise DataError(
            "No row has a failure mode, so there is nothing to fit.", Status.NO_FAILURES
        )
    for label, fit in fits.items():
        _raise_for_mode(label, fit)
    return ModesFit(tuple(fits.values()), tuple(fits))


def _in_order(labels: Any) -> list:
    """The failures' labels: numbers, then text."""
    failures = [x for x in labels if x is not None]
    return sorted(failures, key=lambda x: (0, x) if isinstance(x, int | float) else (1, str(x)))


@advising(NO_KNOWN_SHAPE)
def _raise_for_mode(label: Any, fit: FitResult) -> None:
    try:
        raise_for_status(fit.status, fit._data)
    except DataError as error:
        if error.row is not None:
            raise
        text = "Mode {label}: {why}"
        if fit.method == "ml" and fit._data.failed.sum() < 2:
            text = "Mode {label} has one failure, and no ML estimate. Use {method:mml}."
        message = Message(text, label=repr(label), why=error.args[0])
        raise DataError(message, error.status) from None
