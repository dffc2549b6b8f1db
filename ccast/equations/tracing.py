"""Record a torch function as a list of arithmetic steps, which Python and NumPy then repeat far faster.

On a few states torch spends its time on dispatch. So the function is run once, and beside each tensor goes one of
slot numbers. An operation that only rearranges entries is applied to those numbers too, and one that computes adds a
step for each entry. A function that does anything else, such as to branch on a value, is not recorded.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

STEPS_PER_OPERATION = 10  # a recording with more steps than this for each of torch's is no faster

_REARRANGING = {
    *("select", "slice", "unbind", "split", "split_with_sizes", "index", "index_select", "stack", "cat", "copy_"),
    *("view", "_unsafe_view", "squeeze", "unsqueeze", "expand", "t", "transpose", "permute", "flip", "roll"),
    *("alias", "detach", "clone", "lift_fresh", "squeeze_"),
}
_FILLING = {"zeros_like", "ones_like", "full_like", "empty_like", "new_zeros", "new_ones", "new_full", "new_empty"}
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "pow", "gt", "ge", "lt", "le")},
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "log10", "sqrt", "sign")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "tanh", "sinh", "cosh", "maximum", "minimum")},
    "div": operator.truediv,
    "atan": np.arctan,
    "asin": np.arcsin,
    "sigmoid": expit,
    "clamp_min": np.maximum,
    "clamp_max": np.minimum,
}


class Program(NamedTuple):
    """Slots hold the arguments, the constants, and then each step's result. Each is a number or an array of lanes."""

    constants: list[Any]
    steps: list[tuple[Callable[..., Any], int, int | None]]  # a function, and the slots of its one or two arguments
    results: list[int]

    def __call__(self, *arguments: Any) -> list[Any]:
        slots = [*arguments, *self.constants]
        for function, a, b in self.steps:
            slots.append(function(slots[a]) if b is None else function(slots[a], slots[b]))
        return [slots[k] for k in self.results]


def record(function: Callable[..., Tensor], *examples: Tensor) -> Program | None:
    """The program takes the entries of all the arguments in a row, and gives those of the result."""
    recorder = _Recorder(examples)
    try:
        with torch.inference_mode(False), torch.no_grad(), np.errstate(all="ignore"), recorder:
            result = function(*examples)
    except Exception:  # torch will run the function, and report whatever is wrong with it
        return None
    program = recorder.program(result)
    return program if len(program.steps) <= STEPS_PER_OPERATION * recorder.operations else None


class _Recorder(TorchDispatchMode):
    def __init__(self, arguments: Sequence[Tensor]) -> None:
        super().__init__()
        self.operations = 0
        self._slots: dict[int, tuple[Tensor, Tensor]] = {}  # by id; the tensor is kept so that its id stays its own
        self._steps: dict[tuple[Any, ...], int] = {}
        self._constants: dict[int, Any] = {}
        self._count = 0
        for argument in arguments:
            self._slots[id(argument)] = argument, self._count + torch.arange(argument.numel()).view(argument.shape)
            self._count += argument.numel()
        self._arguments = self._count

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Spares the seconds that torch would take to import its compiler."""
        return False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, options = func.overloadpacket.__name__, kwargs or {}
        self.operations += 1
        if name in _REARRANGING:
            moved = args[: 2 if name == "copy_" else 1]
            if self._varies(args[len(moved) :]):
                raise NotImplementedError(name)
            slots = func(*map(self._slots_of, moved), *args[len(moved) :], **options)
        elif name in _FILLING or not (self._varies(args) or name.endswith("_")):
            return func(*args, **options)
        else:
            slots = torch.tensor(self._compute(name.removesuffix("_"), *args, **options))
            if name.endswith("_"):
                slots = self._slots_of(args[0]).copy_(slots)
        result = func(*args, **options)
        for tensor, own in [(result, slots)] if isinstance(result, Tensor) else zip(result, slots, strict=True):
            self._slots[id(tensor)] = tensor, own.reshape(tensor.shape)
        return result

    def _compute(self, name: str, *args: Any, **options: Any) -> Any:
        """The slots of an operation's result."""
        each, x = self._each, args[0]
        match name, args[1:], options:
            case "_to_copy", (), {"dtype": torch.float64}:
                return each(operator.mul, x, 1.0)
            case _, _, _ if options:
                pass
            case "rsub", (other,), _:
                return each(operator.sub, other, x)
            case "reciprocal", (), _:
                return each(operator.truediv, 1.0, x)
            case "relu", (), _:
                return each(np.maximum, x, 0.0)
            case "softplus", (), _:
                return each(np.logaddexp, x, 0.0)
            case "clamp", (low, *high), _:
                x = x if low is None else each(np.maximum, x, low)
                return x if not high or high[0] is None else each(np.minimum, x, high[0])
            case "where", (yes, no), _:
                return each(_pick, x, each(_pair, yes, no))
            case "sum", ([axis], *_), _:
                return self._sum(np.asarray(self._slots_of(x)), axis)
            case "mm", (other,), _:
                return self._sum(each(operator.mul, np.asarray(self._slots_of(x))[:, :, None], other), 1)
            case "mv", (other,), _:
                return self._sum(each(operator.mul, x, other), 1)
            case "addmm", (left, right), _:
                return each(operator.add, x, self._compute("mm", left, right))
            case _ if name in _ARITHMETIC:
                return each(_ARITHMETIC[name], *args)
        raise NotImplementedError(name)

    def _sum(self, slots: Any, axis: int) -> Any:
        terms = map(np.asarray, np.moveaxis(slots, axis, 0))
        return functools.reduce(functools.partial(self._each, operator.add), terms)

    def _each(self, function: Callable[..., Any], *operands: Any) -> Any:
        """Apply it entry by entry. An operand is a tensor, a number, or a NumPy array of slots."""
        slots = [each if isinstance(each, np.ndarray) else np.asarray(self._slots_of(each)) for each in operands]
        entries = np.broadcast(*slots)
        return np.reshape([self._step(function, *map(int, each)) for each in entries], entries.shape)

    def _step(self, function: Callable[..., Any], *slots: int) -> int:
        if all(slot in self._constants for slot in slots):
            return self._constant(function(*map(self._constants.get, slots)))
        if (function, *slots) not in self._steps:
            self._steps[function, *slots] = self._count
            self._count += 1
        return self._steps[function, *slots]

    def _constant(self, value: Any) -> int:
        self._constants[self._count] = value
        self._count += 1
        return self._count - 1

    def _slots_of(self, value: Any) -> Any:
        """What has not come from the arguments is a constant."""
        if isinstance(value, list | tuple):
            return list(map(self._slots_of, value))
        if not isinstance(value, Tensor):
            return torch.tensor(self._constant(np.float64(value)))
        if id(value) not in self._slots:
            slots = [self._constant(np.float64(each)) for each in value.flatten().tolist()]
            self._slots[id(value)] = value, torch.tensor(slots, dtype=torch.int64).view(value.shape)
        return self._slots[id(value)][1]

    def _varies(self, value: Any) -> bool:
        if isinstance(value, list | tuple):
            return any(map(self._varies, value))
        return id(value) in self._slots and not self._constants.keys() >= set(self._slots_of(value).flatten().tolist())

    def program(self, result: Tensor) -> Program:
        results = self._slots_of(result).flatten().tolist()
        place = {slot: k for k, slot in enumerate([*range(self._arguments), *self._constants, *self._steps.values()])}
        steps = [(function, place[a], place[b[0]] if b else None) for function, a, *b in self._steps]
        return Program(list(self._constants.values()), steps, [place[slot] for slot in results])


def _pair(yes: Any, no: Any) -> tuple[Any, Any]:
    return yes, no


def _pick(condition: Any, pair: tuple[Any, Any]) -> Any:
    return np.where(condition, *pair)[()]
