"""A list of arithmetic steps, compiled to one Python function that runs on NumPy's numbers or on arrays of lanes."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit

OPERATORS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "pow": "{} ** {}",
    "neg": "-{}",
    "gt": "{} > {}",
    "ge": "{} >= {}",
    "lt": "{} < {}",
    "le": "{} <= {}",
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("abs", "exp", "expm1", "log", "log1p", "log10", "sqrt", "sign", "where")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "tanh", "sinh", "cosh", "asin", "acos", "atan")},
    "atan2": np.atan2,
    "maximum": np.maximum,
    "minimum": np.minimum,
    "logaddexp": np.logaddexp,
    "sigmoid": expit,
}
_ON_NUMBERS = FUNCTIONS | {  # NumPy's own take ten times as long on two numbers
    "maximum": lambda a, b: a if a > b or a != a else b,
    "minimum": lambda a, b: a if a < b or a != a else b,
    "where": lambda condition, yes, no: yes if condition else no,
}

Step = tuple[str, tuple[int, ...]]
"""The name of an operator or function, and the slots of its arguments."""


class Tape:
    """Slots hold the arguments, the constants, and then each step's result.

    `on_numbers` and `on_lanes` take the arguments in a row and give the results. Nothing but slot numbers and the
    names above goes into their source.
    """

    def __init__(self, arguments: int, constants: list[float], steps: list[Step], results: list[int]) -> None:
        self.arguments, self.constants, self.steps, self.results = arguments, constants, steps, results
        code = compile(self._source(), "<recorded equations>", "exec")

        def built(functions: dict[str, Any], constant: Callable[[float], Any]) -> Callable[..., list[Any]]:
            names = functions | {f"v{k}": constant(value) for k, value in enumerate(constants, arguments)}
            exec(code, names)
            return names["program"]

        self.on_numbers, self.on_lanes = built(_ON_NUMBERS, np.float64), built(FUNCTIONS, np.array)

    def _source(self) -> str:
        """A result is dropped after its last use, so that the lanes in play stay in the processor's cache."""
        first = self.arguments + len(self.constants)
        last_use = {slot: k for k, (_, slots) in enumerate(self.steps, first) for slot in slots}
        lines = [f"def program({', '.join(f'v{k}' for k in range(self.arguments))}):"]
        for k, (name, slots) in enumerate(self.steps, first):
            operands = [f"v{slot}" for slot in slots]
            value = OPERATORS[name].format(*operands) if name in OPERATORS else f"{name}({', '.join(operands)})"
            spent = [slot for slot in set(slots) - set(self.results) if slot >= first and last_use[slot] == k]
            lines += [f"v{k} = {value}", *(f"del v{slot}" for slot in spent)]
        return "\n    ".join([*lines, f"return [{', '.join(f'v{slot}' for slot in self.results)}]"])

    def __reduce__(self) -> tuple[Any, ...]:
        return Tape, (self.arguments, self.constants, self.steps, self.results)

    def __deepcopy__(self, _: Any) -> "Tape":
        """It never changes."""
        return self
