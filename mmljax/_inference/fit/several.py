"""Several laws fitted to the same data."""

from collections.abc import Sequence
from typing import Any

from ..._model.families.chosen import without_its_family
from ..._model.families.threshold import Threshold
from ..._observations.data import Data
from ..._runtime.precision import is_traced
from ..._runtime.threads import run_in_threads
from ..._runtime.waiting import waiting_for
from .entry import fit_data
from .plan import Plan
from .result import FitResult

# So few are only traced and run by NumPy, at which threads would get in each other's way.
_UNCOMPILED_POINTS = 128


def fit_each(data: Data, plans: Sequence[Plan], prior: Any) -> list[FitResult]:
    """``fit_data`` for each plan. While one law's program compiles, the next one's is traced."""
    if is_traced((data, prior)) or callable(prior) or all(plan.tuned for plan in plans):
        return [fit_data(data, plan, prior) for plan in plans]
    # Laws that share a program go to one thread, and those slowest to compile go first.
    groups: dict[Any, list[Plan]] = {}
    for plan in sorted(plans, key=lambda plan: plan.tuned):
        program = plan.law if plan.family is Threshold else without_its_family(plan.law)[0]
        groups.setdefault(program, []).append(plan)

    def fit_one(plan: Plan) -> FitResult:
        with waiting_for(f"fitting {plan.law.name}, of {len(plans)} laws"):
            return fit_data(data, plan, prior)

    with waiting_for(f"fitting {len(plans)} laws"):
        tasks = list(groups.values()) if data.time.size > _UNCOMPILED_POINTS else [list(plans)]
        found = run_in_threads(lambda x: {plan: fit_one(plan) for plan in x}, tasks)
    fits = {plan: result for group in found for plan, result in group.items()}
    return [fits[plan] for plan in plans]
