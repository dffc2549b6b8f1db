"""Training works on small matrices, where threads cost more than they save and make results depend on their number."""

import contextlib
import functools
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS and torch to one thread, and give them back what they had."""
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with _controller().limit(limits=1, user_api="blas"), torch.inference_mode(False), torch.enable_grad():
            yield
    finally:
        torch.set_num_threads(before)
