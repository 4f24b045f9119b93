"""One fit: what it reads, what it is asked for, and where it runs."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from typoclass.block import Array
from typoclass.data import Source
from typoclass.engine.runner import Runner
from typoclass.engine.typology import Problem
from typoclass.models import Model
from typoclass.moments import Moments
from typoclass.settings import Settings


class Event(NamedTuple):
    """Progress: `done` of `total` blocks of a stage, with the objective and rows moved so far."""

    stage: str
    done: int
    total: int
    objective: float | None = None
    moved: int | None = None


def ignore(event: Event) -> None:
    """Report progress to nobody."""


@dataclass(frozen=True)
class Job:
    """`call` holds details of the caller's arguments, as JSON values, to keep with the result."""

    source: Source
    model: Model
    settings: Settings
    runner: Runner = field(default_factory=Runner)
    report: Callable[[Event], None] = ignore
    call: Mapping[str, Any] = field(default_factory=dict)

    def problem(self, pooled: Moments, fraction: float = 1.0) -> Problem:
        return Problem.of(self.model, self.settings, self.source.variables, pooled, fraction)

    def waves(self, blocks: Array, stage: str) -> Iterator[Array]:
        """Cut the blocks into waves, and report as each is done."""
        for done in range(0, len(blocks), self.settings.wave_size):
            self.report(Event(stage, done, len(blocks)))
            yield blocks[done : done + self.settings.wave_size]
