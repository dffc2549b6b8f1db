"""What a fit of a user's equations found: their parameters, and what had to be added to them."""

from dataclasses import dataclass

MOST_SHOWN = 40  # parameters; a module may hold a network


@dataclass(frozen=True)
class Parameter:
    name: str  # as in the module, and after any parametrization. An entry of an array has its index
    value: tuple[float, ...]  # in each regime
    error: tuple[float, ...]  # the standard errors

    def __str__(self) -> str:
        values = [f"{value:.5g} ± {error:.2g}" for value, error in zip(self.value, self.error, strict=True)]
        if len(values) > 1:
            values = [f"{text} in regime {r}" for r, text in enumerate(values)]
        return f"{self.name} = {', '.join(values)}"


@dataclass(frozen=True)
class EquationsSummary:
    name: str  # of the module's class
    parameters: tuple[Parameter, ...]  # those that were trained
    confounded: tuple[tuple[str, ...], ...]  # groups that the log cannot tell apart; one alone is not determined
    remainder: str  # "none", "linear" or "neural"
    explained: float  # the share of the equations' squared simulation error that the remainder removes
    dead_times: dict[str, float]  # of the inputs that have one

    def __str__(self) -> str:
        lines = [
            f"Equations {self.name}, with standard errors:",
            *(f"  {each}" for each in self.parameters[:MOST_SHOWN]),
        ]
        if len(self.parameters) > MOST_SHOWN:
            lines.append(f"  and {len(self.parameters) - MOST_SHOWN} more")
        for *others, last in self.confounded:
            if others:
                lines.append(f"  The log cannot tell {', '.join(others[:MOST_SHOWN])} and {last} apart.")
            else:
                lines.append(f"  The log does not determine {last}.")
        lines += [f"  {name} acts after a dead time of {time:.3g}." for name, time in self.dead_times.items()]
        if self.remainder == "none":
            lines.append("  No remainder earned a place beside the equations.")
        else:
            lines.append(f"  A {self.remainder} remainder explains {self.explained:.0%} of the error that they leave.")
        return "\n".join(lines)
