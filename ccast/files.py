"""Write a file whole or not at all, so that neither a power cut nor another program costs a result."""

import contextlib
import os
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]

RETRY_SECONDS = (0.01, 0.05, 0.2)  # on Windows, virus scanners and indexers hold a file for a moment


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path with the same suffix; it replaces `path` only if the block ends without an error.

    If `path` cannot be replaced, the new file is kept beside it, under a name that the PermissionError gives.
    """
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    spare = target.with_name(f"{target.stem}.{uuid.uuid4().hex[:8]}{target.suffix}")
    scratch = spare.with_name(f".{spare.name}")
    try:
        yield scratch
        _sync(scratch, os.O_RDWR)  # Windows syncs only what is open for writing
        try:
            _rename(scratch, target)
        except PermissionError as error:
            _rename(scratch, spare)
            raise PermissionError(
                f"{target} is open in another program, such as Excel, or is read-only. "
                f"The new file is saved as {spare}; close the old one and rename the new."
            ) from error
    finally:
        scratch.unlink(missing_ok=True)


def write_each(*writers: Callable[[], object]) -> None:
    """Call every writer, so that a file that is held open costs no other. Then raise one error for all that were."""
    refusals = []
    for write in writers:
        try:
            write()
        except PermissionError as error:
            refusals.append(error)
    if refusals:
        raise PermissionError(" ".join(map(str, refusals))) from refusals[0]


def _rename(source: Path, target: Path) -> None:
    for pause in RETRY_SECONDS:
        try:
            os.replace(source, target)
            break
        except PermissionError:
            time.sleep(pause)
    else:
        os.replace(source, target)
    with contextlib.suppress(OSError):  # Windows and some network drives cannot sync a folder
        _sync(target.parent, os.O_RDONLY)


def _sync(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
