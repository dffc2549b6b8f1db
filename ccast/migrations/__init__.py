"""Bring the state of a stored file up to the present format version, one version at a time."""

from collections.abc import Callable
from typing import Any

from ccast.migrations import version_1, version_2, version_3, version_4

Step = Callable[[dict[str, Any], str], dict[str, Any]]
"""From a file's state and kind in one version, to its state in the next."""

STEPS: dict[int, Step] = {1: version_1.upgrade, 2: version_2.upgrade, 3: version_3.upgrade, 4: version_4.upgrade}
"""By the version that each starts from. A step names stored keys only, so that no later renaming can break it."""

FORMAT_VERSION = 1 + len(STEPS)


def upgrade(state: dict[str, Any], kind: str, version: int) -> dict[str, Any]:
    """The state of a `kind` of file that was written in `version`, as the present version would hold it."""
    for older in range(version, FORMAT_VERSION):
        state = STEPS[older](state, kind)
    return state
