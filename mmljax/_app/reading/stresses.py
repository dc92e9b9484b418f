"""Covariates on which log life is not linear: temperatures, and stresses with a power law."""

import re
from typing import Any, NamedTuple

import numpy as np

from .columns import Column
from .measures import symbols_in
from .options import FileError

# Boltzmann's constant in electronvolts for each kelvin, as the SI defines it.
_BOLTZMANN = 1.380649e-23 / 1.602176634e-19
# For each scale: what to add, and then to multiply by, to get kelvins.
TEMPERATURE_SCALES = {"C": (273.15, 1.0), "K": (0.0, 1.0), "F": (459.67, 5 / 9)}
_NAMED = {"C": "celsius|centigrade", "K": "kelvins?", "F": "fahrenheit"}


class Stress(NamedTuple):
    """Arrhenius's law for a temperature on this ``scale``; without one, an inverse power law."""

    scale: str | None = None

    def term(self, name: str) -> str:
        """What the regression calls the coded covariate."""
        return f"log({name})" if self.scale is None else f"1/kT({name})"

    def coded(self, values: Any) -> Any:
        """What log life is linear in. It is NaN where the law has no meaning."""
        shift, factor = TEMPERATURE_SCALES[self.scale or "K"]
        absolute = (np.asarray(values, float) + shift) * factor
        absolute = np.where(absolute > 0, absolute, np.nan)
        return np.log(absolute) if self.scale is None else 1 / (_BOLTZMANN * absolute)

    @property
    def need(self) -> str:
        if self.scale is None:
            return "a power law needs a stress above 0"
        return "a temperature must be above absolute zero"


def temperature_scale(column: Column, told: str | None) -> str:
    """From the flag, the cells or the heading. Numbers alone never settle it."""
    in_heading = [
        scale
        for scale, name in _NAMED.items()
        if re.search(rf"(?i:{name}|(\b|_|deg){scale}\W*$)|[a-z]{scale}$", column.heading)
    ]
    said = [x for x in symbols_in(column) if x in _NAMED] or in_heading
    said = ["C"] if not said and "\u2103" in column.heading else said
    if told is not None and said and said != [told]:
        raise FileError(f"Column {column} is in {said[0]}, but --temperature-unit says {told}.")
    if told is None and len(said) != 1:
        ways = {f"--temperature-unit {x}": f"column {column} is in {x}" for x in _NAMED}
        raise FileError(f"Is column {column} in Celsius, kelvins or Fahrenheit?", ways)
    return told or said[0]
