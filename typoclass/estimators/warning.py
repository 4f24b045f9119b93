"""Notes as warnings that point at the user's own line."""

import sys
import warnings
from collections.abc import Iterable
from types import FrameType

from typoclass.errors import TypoclassWarning


def warn(notes: Iterable[str]) -> None:
    for note in notes:
        warnings.warn(note, TypoclassWarning, stacklevel=_first_outer_frame())


def warn_of(note: str) -> None:
    warn([note])


def _first_outer_frame() -> int:
    """Count the frames up to the first that is neither ours nor scikit-learn's."""
    frame: FrameType | None = sys._getframe(1)
    level = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("typoclass", "sklearn"):
        frame, level = frame.f_back, level + 1
    return level
