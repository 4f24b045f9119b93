"""One fit: what it reads, what it is asked for, and where it runs."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from typoclass.core.block import Array
from typoclass.core.moments import Moments
from typoclass.core.settings import Settings
from typoclass.data import Source
from typoclass.engine.typology import Problem
from typoclass.errors import TypoclassWarning
from typoclass.execution.runner import Event, Runner, ignore
from typoclass.models import Model


def _warn(message: str) -> None:
    warnings.warn(message, TypoclassWarning, stacklevel=5)


@dataclass(frozen=True)
class Job:
    """The data, the model and the settings, with how to run them.

    Attributes
    ----------
    call : details of the caller's arguments, as JSON values, to keep with the result
    keep_rows : whether the result keeps a sample of the rows
    boundary_bytes : the room for rows that the driver settles on its own
    """

    source: Source
    model: Model
    settings: Settings
    runner: Runner = field(default_factory=Runner)
    report: Callable[[Event], None] = ignore
    call: Mapping[str, Any] = field(default_factory=dict)
    keep_rows: bool = True
    memory_limit: int | str | None = None
    warn: Callable[[str], None] = _warn
    boundary_bytes: int = 40 * 2**20

    def problem(self, pooled: Moments, fraction: float = 1.0) -> Problem:
        return Problem.of(self.model, self.settings, self.source.variables, pooled, fraction)

    def growing_waves(self, blocks: Array, stage: str) -> Iterator[Array]:
        """Begin with small waves, for work that learns from the first blocks."""
        done, most = 0, self.settings.wave_size
        while done < len(blocks):
            self.report(Event(stage, done, len(blocks)))
            size = min(max(most // 8, done, 1), most)
            yield blocks[done : done + size]
            done += size

    def waves(self, blocks: Array, stage: str) -> Iterator[Array]:
        """Cut the blocks into waves, and report as each is done."""
        for done in range(0, len(blocks), self.settings.wave_size):
            self.report(Event(stage, done, len(blocks)))
            yield blocks[done : done + self.settings.wave_size]
