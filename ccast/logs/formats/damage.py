"""Report as damage whatever another library's parser raises."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def as_damage(name: str, kind: str) -> Iterator[None]:
    """Such parsers have no error of their own: what is wrong in a file comes out as any of a dozen."""
    try:
        yield
    except Exception as error:
        cause = " ".join(str(error).split())
        raise ValueError(f"{name} is a damaged {kind} ({cause}); export it again, or as CSV") from error
