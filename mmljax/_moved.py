"""Pickles name a class by its module, so the modules of earlier releases stay importable."""

import importlib
import sys
import types

# Each former module, and the modules that now hold its contents.
_NOW_IN = {
    "_model.weibull": ["_model.families.weibull"],
    "_model.lognormal": ["_model.families.lognormal"],
    "_model.family": ["_model.families.base"],
    "_model.censoring": ["_observations.schemes"],
    "_model.data": ["_observations.data"],
    "_model.datasets": ["_observations.bundled"],
    "_model.status": ["_observations.status"],
    "_model.objectives": ["_model.public.scores"],
    "_model.matrices": ["_model.public.information_matrices"],
    "_inference.result": ["_inference.fit.result"],
    "_inference.kls": ["_inference.fit.kls"],
    "_inference.rank_regression": ["_inference.fit.rank_regression"],
    "_inference.select": ["_inference.selection.entry"],
    "_inference.general": ["_inference.user_model.model"],
    # These two are now packages.
    "_inference.fit": ["_inference.fit.entry"],
    "_inference.nonparametric": [
        "_inference.nonparametric.kaplan_meier",
        "_inference.nonparametric.henze",
    ],
}
# Classes that kept their module and changed their name.
_RENAMED = {("_fitting.regression.search", "Model"): "RegressionPlan"}
_PACKAGES = ("_inference.fit", "_inference.nonparametric")


def moved(former: str, name: str) -> object:
    """What the module ``former`` held under ``name``."""
    path = former.removeprefix(f"{__package__}.")
    if (path, name) in _RENAMED:
        return getattr(sys.modules[former], _RENAMED[path, name])
    for home in [] if name.startswith("_") else _NOW_IN.get(path, []):
        contents = vars(importlib.import_module(f"{__package__}.{home}"))
        if name in contents:
            return contents[name]
    raise AttributeError(f"module {former!r} has no attribute {name!r}")


class _Former(types.ModuleType):
    def __getattr__(self, name: str) -> object:
        return moved(self.__name__, name)


def keep_former_modules() -> None:
    for former in _NOW_IN.keys() - set(_PACKAGES):
        sys.modules[f"{__package__}.{former}"] = _Former(f"{__package__}.{former}")
