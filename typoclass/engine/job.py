"""One fit: what it reads, what it is asked for, and where it runs."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

from typoclass.core.block import Array, Block
from typoclass.core.moments import Moments, moments_of
from typoclass.core.settings import Settings
from typoclass.data import Column, Source
from typoclass.data.row_times import Times
from typoclass.engine.series import Series
from typoclass.engine.typology import Problem
from typoclass.errors import TypoclassWarning
from typoclass.execution.runner import Event, Runner, ignore, waves
from typoclass.execution.threads import thread_count
from typoclass.mixture import Mixture, MixtureComponents
from typoclass.mixture.factory import components_of
from typoclass.models import Model
from typoclass.reduction.request import ReductionOptions


def _warn(message: str) -> None:
    warnings.warn(message, TypoclassWarning, stacklevel=5)


@dataclass(frozen=True)
class FitJob:
    """The data, the model and the settings, with how to run them.

    Attributes
    ----------
    call : details of the caller's arguments, as JSON values, to keep with the result
    keep_rows : whether the result keeps a sample of the rows
    boundary_bytes : the room for rows that the driver settles on its own
    notes : on how the data was put together, to keep with the result
    reducing : how the sets are to be reduced before the engine sees them
    times : those of the rows, if they are known
    n_units : the number of groups or series, if they were counted for the memory limit
    embedding : the name and the two columns of a picture of the rows, if they came with one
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
    notes: tuple[str, ...] = ()
    reducing: ReductionOptions = field(default_factory=ReductionOptions)
    times: Times | None = None
    n_units: int | None = None
    embedding: tuple[str, Sequence[Column]] | None = None

    @cached_property
    def components(self) -> list[MixtureComponents]:
        """Those that this job's mixture may have, or the one that finds its outliers."""
        return components_of(self.model, self.settings, self.source.variables)

    @property
    def usable(self) -> Callable[[Block], Array]:
        """The test of the rows that the fit can use."""
        return self.components[0].usable if self.settings.soft else Block.usable

    def problem(self, pooled: Moments, fraction: float = 1.0) -> Problem:
        return Problem.of(self.model, self.settings, self.source.variables, pooled, fraction)

    def waves(
        self, stage: str, blocks: Sequence[int] | None = None, growing: bool = False
    ) -> Iterator[Sequence[int]]:
        """Cut some blocks, or all, into waves, and report as each is done."""
        blocks = range(self.source.n_blocks) if blocks is None else blocks
        return waves(blocks, self.settings.wave_size, stage, self.report, growing)

    @cached_property
    def series(self) -> Series:
        """The outline of rows that are in time, which may need a read."""
        return Series.of(self.source, self.runner, partial(self.waves, "Finding the series"))

    def resolved(self, mixture: Mixture, stage: str = "") -> tuple[Mixture, int]:
        """Return the mixture that can take any block of the source, and the reads that it took."""
        if mixture.prior.is_in_time:
            in_waves = partial(self.waves, stage or "Linking blocks")
            return self.series.resolved(mixture, self.runner, in_waves)
        where = self.source, self.runner, self.settings.wave_size, self.report
        return resolved(mixture, *where, stage or "Summing groups"), int(bool(self.source.groups))

    def no_moments(self) -> list[Moments]:
        """Return the moments of k empty clusters."""
        variables = self.source.variables
        empty = Block.empty(len(variables.numeric), len(variables.categorical))
        return [moments_of(empty, variables.offsets)] * self.settings.n_clusters


def resolved(
    mixture: Mixture,
    source: Source,
    runner: Runner,
    wave_size: int = Settings.wave_size,
    report: Callable[[Event], None] = ignore,
    stage: str = "",
) -> Mixture:
    """If a row's label depends on other rows of the source, sum those up first."""
    if mixture.prior.is_in_time:
        cut = partial(waves, size=wave_size, stage=stage, report=report)
        return Series.of(source, runner, cut).resolved(mixture, runner, cut)[0]
    if not source.groups:
        return mixture
    mixture = mixture.grouped()
    if not runner.is_remote:  # a block's sums are as large as it is, and the size changes no sum
        wave_size = min(wave_size, 2 * thread_count(runner.workers))
    in_waves = waves(range(source.n_blocks), wave_size, stage, report)
    parts = runner.map_blocks(lambda _: mixture.summary, in_waves, source)
    return mixture.resolved(summary for _, summary in parts)
