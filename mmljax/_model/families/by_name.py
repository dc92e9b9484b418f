"""The built-in families, by name."""

from ..._observations.arguments import choice
from .base import Family
from .changes import notice_changes
from .loglogistic import LogLogistic
from .lognormal import LogNormal
from .weibull import Exponential, Weibull

FAMILIES: dict[str, type[Family]] = {
    family.name: family for family in (Weibull, LogNormal, Exponential, LogLogistic)
}


def as_family(family: str | type[Family]) -> type[Family]:
    if isinstance(family, type) and issubclass(family, Family):
        notice_changes(family)
        return family
    return FAMILIES[choice(family, "family", FAMILIES)]


def require_params(params: object, name: str = "params") -> Family:
    if not isinstance(params, Family):
        raise TypeError(
            f"{name} must be a distribution such as Weibull(shape, scale), "
            f"not {type(params).__name__}."
        )
    notice_changes(type(params))
    return params
