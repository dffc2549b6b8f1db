"""The three forms in which controllers take a PID's settings."""

from dataclasses import dataclass

import numpy as np

from ccast.rows import Array

GAIN_UNIT = "input units per output unit"
FORMS = ("standard", "parallel", "series")


@dataclass(frozen=True)
class Form:
    """A PID's three settings, each (m,) with one entry per input. Print it to read it."""

    equation: str
    names: tuple[str, str, str]  # of the proportional, integral and derivative setting
    units: tuple[str, str, str]
    proportional: Array
    integral: Array
    derivative: Array

    def settings(self, j: int) -> list[tuple[str, float, str]]:
        """The name, value and unit of each setting of input j."""
        values = (float(each[j]) for each in (self.proportional, self.integral, self.derivative))
        return list(zip(self.names, values, self.units, strict=True))

    def __str__(self) -> str:
        loops = [self.settings(j) for j in range(len(self.proportional))]
        lines = [", ".join(f"{name} = {value:.4g} {unit}" for name, value, unit in loop) for loop in loops]
        return "\n".join([self.equation, *(f"input {j}: {line}" for j, line in enumerate(lines))])


def in_form(form: str, kp: Array, ti: Array, td: Array) -> Form:
    """From the standard form."""
    if form not in FORMS:
        raise ValueError(f"form is {form!r}; choose from {', '.join(FORMS)}")
    if form == "parallel":
        units = GAIN_UNIT, f"{GAIN_UNIT} per s", f"s × {GAIN_UNIT}"
        return Form("Kp + Ki / s + Kd s", ("Kp", "Ki", "Kd"), units, kp.copy(), kp / ti, kp * td)
    names, units = ("Kc", "Ti", "Td"), (GAIN_UNIT, "s", "s")
    if form == "standard":
        return Form("Kc (1 + 1 / (Ti s) + Td s)", names, units, kp.copy(), ti.copy(), td.copy())
    if (complex_zeros := np.flatnonzero(ti < 4 * td)).size:
        j = complex_zeros[0]
        raise ValueError(
            f"input {j} has ti = {ti[j]:g} s, under four times its td = {td[j]:g} s, and no series PID can match that; "
            "use the standard or the parallel form"
        )
    share = (1 + np.sqrt(1 - 4 * td / ti)) / 2
    return Form("Kc (1 + 1 / (Ti s)) (1 + Td s)", names, units, kp * share, ti * share, td / share)
