"""Record a torch function as a list of arithmetic steps, which Python and NumPy then repeat far faster.

On a few states torch spends its time on dispatch. So the function is run once, and beside each tensor goes one of
slot numbers. An operation that only rearranges entries is applied to those numbers too, and one that computes adds a
step for each entry. A function that does anything else, such as to branch on a value, is not recorded.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from ccast.equations.program import FUNCTIONS, OPERATORS, Step, Tape

STEPS_PER_OPERATION = 10  # a recording with more steps than this for each of torch's is no faster

_REARRANGING = {
    *("select", "slice", "unbind", "split", "split_with_sizes", "index", "index_select", "stack", "cat", "copy_"),
    *("view", "_unsafe_view", "squeeze", "unsqueeze", "expand", "t", "transpose", "permute", "flip", "roll"),
    *("alias", "detach", "clone", "lift_fresh", "squeeze_"),
}
_FILLING = {"zeros_like", "ones_like", "full_like", "empty_like", "new_zeros", "new_ones", "new_full", "new_empty"}


def record(function: Callable[..., Tensor], *examples: Tensor) -> Tape | None:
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
        self._steps: dict[Step, int] = {}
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
                return each("mul", x, 1.0)
            case _, _, _ if options:
                pass
            case "rsub", (other,), _:
                return each("sub", other, x)
            case "reciprocal", (), _:
                return each("div", 1.0, x)
            case "relu", (), _:
                return each("maximum", x, 0.0)
            case "softplus", (), _:
                return each("logaddexp", x, 0.0)
            case "clamp", (low, *high), _:
                x = x if low is None else each("maximum", x, low)
                return x if not high or high[0] is None else each("minimum", x, high[0])
            case "where", (yes, no), _:
                return each("where", x, yes, no)
            case "sum", ([axis], *_), _:
                return self._sum(np.asarray(self._slots_of(x)), axis)
            case "mm", (other,), _:
                return self._sum(each("mul", np.asarray(self._slots_of(x))[:, :, None], other), 1)
            case "mv", (other,), _:
                return self._sum(each("mul", x, other), 1)
            case "addmm", (left, right), _:
                return each("add", x, self._compute("mm", left, right))
            case "clamp_min" | "clamp_max", (limit,), _:
                return each("maximum" if name == "clamp_min" else "minimum", x, limit)
            case _ if name in OPERATORS or name in FUNCTIONS:
                return each(name, *args)
        raise NotImplementedError(name)

    def _sum(self, slots: Any, axis: int) -> Any:
        terms = map(np.asarray, np.moveaxis(slots, axis, 0))
        return functools.reduce(functools.partial(self._each, "add"), terms)

    def _each(self, function: str, *operands: Any) -> Any:
        """Apply it entry by entry. An operand is a tensor, a number, or a NumPy array of slots."""
        slots = [each if isinstance(each, np.ndarray) else np.asarray(self._slots_of(each)) for each in operands]
        entries = np.broadcast(*slots)
        return np.reshape([self._step(function, *map(int, each)) for each in entries], entries.shape)

    def _step(self, function: str, *slots: int) -> int:
        step = function, slots
        if all(slot in self._constants for slot in slots):
            alone = Tape(len(slots), [], [(function, tuple(range(len(slots))))], [len(slots)])
            return self._constant(*alone.on_numbers(*map(self._constants.get, slots)))
        if step not in self._steps:
            self._steps[step] = self._count
            self._count += 1
        return self._steps[step]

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

    def program(self, result: Tensor) -> Tape:
        results = self._slots_of(result).flatten().tolist()
        place = {slot: k for k, slot in enumerate([*range(self._arguments), *self._constants, *self._steps.values()])}
        steps = [(function, tuple(place[slot] for slot in slots)) for function, slots in self._steps]
        return Tape(self._arguments, list(self._constants.values()), steps, [place[slot] for slot in results])
