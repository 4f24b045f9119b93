"""The n × n route for more columns than rows (Albers and Gower, §3 and Appendix B).

With X centred and XX′ = UΛU′, the principal coordinates UΛ^½ are the rows turned into the range
of T. A model whose fit turns with the rows is fitted on them, and X′UΛ^-½ turns that fit back.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.core.variables import Variables
from typoclass.data import Column, Source
from typoclass.data.origins import MemoryOrigin
from typoclass.data.reduced import Reduction, coordinate_variables
from typoclass.data.sizes import block_bounds, default_block_size
from typoclass.data.strips import Piece, Strip, cut, strip_width, strips_of
from typoclass.data.zarrs import ZarrOrigin
from typoclass.errors import InputError
from typoclass.execution.runner import Event, Runner, waves
from typoclass.models import Model
from typoclass.storage import stores

#: Up to this many columns, p × p matrices are cheap.
MOST_COLUMNS = 1_000
EPSILON = np.finfo(float).eps
T = TypeVar("T")


class Job(Protocol):
    """The rows to reduce, and how to run tasks on them."""

    @property
    def source(self) -> Source: ...

    @property
    def runner(self) -> Runner: ...

    @property
    def report(self) -> Callable[[Event], None]: ...

    def waves(self, stage: str, blocks: Sequence[int]) -> Iterator[Sequence[int]]: ...


class Share(NamedTuple):
    """What one strip gives: its part of XX′, its rows with no missing value, and its columns."""

    gram: Floats
    finite: Array
    mean: Floats
    deviation: Floats


@dataclass(frozen=True)
class Principal:
    """The principal coordinates of the first set.

    Attributes
    ----------
    source : the same rows in memory, with the coordinates as their first set
    weights : (rows,) zero for an excluded row
    axes : (rows, coordinates) UΛ^-½
    mean, deviation, scale : (columns,) as in `Reduction`
    n_passes : reads of the whole data so far
    """

    source: Source
    strips: list[Strip]
    weights: Floats
    axes: Floats
    mean: Floats
    deviation: Floats
    scale: Floats
    n_passes: int


def is_wide(model: Model, source: Source) -> bool:
    """Say whether a fit takes this route."""
    n_columns = len(source.variables.sets[0])
    return bool(getattr(model, "wide_scaling", None)) and n_columns > max(
        source.n_rows, MOST_COLUMNS
    )


def principal_coordinates(job: Job, standardize: bool, location: str | None) -> Principal:
    """Read the columns once; or twice, if the first read finds rows to exclude."""
    strips, copied = narrow_strips(job, job.source.sets[0], location)
    source, others = job.source, job.source.without_first_set()
    rest = Block.concatenate(job.runner.fetch(others, range(others.n_blocks)))
    weights = np.where(rest.usable(), rest.row_weights(), 0.0)
    mean, deviation = np.empty((2, len(source.sets[0])))
    n_passes = int(copied)
    while True:
        if (count := np.count_nonzero(weights)) < 2:
            raise InputError(
                f"An analysis needs at least 2 rows, but only {count} of the {source.n_rows:,} "
                "have a weight and all their values; drop or fill the columns with missing values."
            )
        n_passes += 1
        gram, finite = np.zeros((count, count)), np.ones(count, bool)
        share = partial(_share, weights, standardize)
        for places, own in _visit(job, strips, share, f"Pass {n_passes}"):
            with np.errstate(over="ignore", invalid="ignore"):  # `_spectrum` refuses these
                gram += own.gram
            finite &= own.finite
            mean[places], deviation[places] = own.mean, own.deviation
        if finite.all():
            break
        weights[np.flatnonzero(weights)[~finite]] = 0.0

    roots, vectors = _spectrum(gram)
    coordinates = np.full((source.n_rows, len(roots)), np.nan)
    coordinates[weights > 0] = vectors * roots
    reduced = _with_first_set(source, coordinates)
    scale = _scale(deviation, standardize)
    return Principal(reduced, strips, weights, vectors / roots, mean, deviation, scale, n_passes)


def map_back(job: Job, principal: Principal, standardize: bool, span: Floats) -> Reduction:
    """Read the columns once more, to find the directions `span` among them."""
    basis = np.empty((len(principal.mean), span.shape[1]))
    turn = partial(_turn, principal.weights, standardize, principal.axes @ span)
    for places, own in _visit(job, principal.strips, turn, f"Pass {principal.n_passes + 1}"):
        basis[places] = own
    return Reduction(principal.mean, principal.deviation, principal.scale, basis, span)


def _visit(
    job: Job, strips: list[Strip], function: Callable[[Floats], T], stage: str
) -> Iterator[tuple[Array, T]]:
    def task_of(i: int) -> Callable[[], T]:
        return strips[i].task(function, 0, job.source.n_rows)

    for i, outcome in job.runner.map_blocks(task_of, job.waves(stage, range(len(strips)))):
        yield strips[i].places, outcome


def _spectrum(gram: Floats) -> tuple[Floats, Floats]:
    """Return Λ^½, falling, and U, without the directions that are rounding error."""
    if not np.isfinite(gram).all():
        raise InputError("Some values are so large that their squares overflow; rescale them.")
    values, vectors = np.linalg.eigh(gram)
    kept = np.flatnonzero(values > values[-1] * len(gram) * EPSILON * 4)[::-1]
    if not len(kept):
        raise InputError("Every column is constant, so there is nothing to analyse.")
    return np.sqrt(values[kept]), vectors[:, kept]


def _with_first_set(source: Source, coordinates: Floats) -> Source:
    origin, variables = MemoryOrigin(coordinates), coordinate_variables(coordinates.shape[1])
    first = [Column(variable.name, origin, j) for j, variable in enumerate(variables)]
    like = Variables((variables, *source.variables.sets[1:]))
    return Source([first, *source.sets[1:]], weights=source.weights, like=like)


def _share(weights: Floats, standardize: bool, values: Floats) -> Share:
    values = values[weights > 0]
    finite = np.asarray(np.isfinite(values).all(axis=1))
    if not finite.all():
        values[:] = 0.0  # these sums will be thrown away
    with np.errstate(over="ignore", invalid="ignore"):
        mean, deviation = _centre(values, weights[weights > 0], standardize)
        return Share(values @ values.T, finite, mean, deviation)


def _turn(weights: Floats, standardize: bool, axes: Floats, values: Floats) -> Floats:
    values = values[weights > 0]
    _centre(values, weights[weights > 0], standardize)
    return values.T @ axes


def _centre(values: Floats, weights: Floats, standardize: bool) -> tuple[Floats, Floats]:
    """Centre and scale the columns in place, and return their means and deviations."""
    # Measuring from the first row keeps a large offset out of the sums, and a constant exact.
    first, shares = values[0].copy(), weights / weights.sum()
    values -= first
    values -= (shift := shares @ values)
    deviation = np.sqrt(np.einsum("i,ij,ij->j", shares, values, values))
    if (noise := (deviation > 0) & (deviation <= 4 * EPSILON * np.abs(first))).any():
        values[:, noise] = deviation[noise] = 0.0
    if standardize:
        values /= _scale(deviation, standardize)
    return first + shift, deviation


def _scale(deviation: Floats, standardize: bool) -> Floats:
    return np.where((deviation > 0) & standardize, deviation, 1.0)


#: A run of whole chunks may be this many times as wide as a strip, and still be read in place.
SLACK = 3
#: The most of the input that one wave of copying holds, unless one chunk is larger.
WAVE_BYTES = 80 * 2**20


def narrow_strips(
    job: Job, columns: Sequence[Column], location: str | None
) -> tuple[list[Strip], bool]:
    """Cut the columns into strips, and say whether any had to be copied into the result store."""
    width = strip_width(job.source.n_rows)
    strips, copied = [], False
    for index, strip in enumerate(strips_of(columns, job.source.n_rows)):
        if location is None or len(strip.places) <= SLACK * width:
            strips.append(strip)
        else:
            copy = _copy(job, strip, location, f"work/columns_{index}", width)
            strips += [Strip((piece,)) for piece in cut(copy, width)]
            copied = True
    return strips, copied


def _copy(job: Job, strip: Strip, location: str, path: str, width: int) -> Piece:
    origin, places = strip.pieces[0].origin, strip.places
    rows = min(default_block_size([origin], 8 * len(places)), origin.n_rows)
    array = stores.create_array(
        stores.open_group(location, write=True),
        path,
        shape=(origin.n_rows, len(places)),
        chunks=(rows, width),
        dtype=np.float32 if np.can_cast(origin.dtype, np.float32) else np.float64,
        dimensions=("row", "column"),
    )
    bounds = block_bounds(origin.n_rows, rows).tolist()

    def task_of(b: int) -> Callable[[], None]:
        return strip.task(partial(_write, location, path, bounds[b]), bounds[b], bounds[b + 1])

    size = max(WAVE_BYTES // (8 * rows * len(places)), 1)
    list(
        job.runner.map_blocks(
            task_of, waves(range(len(bounds) - 1), size, "Rechunking", job.report)
        )
    )
    return Piece(ZarrOrigin(array, location), np.arange(len(places)), places)


def _write(location: str, path: str, start: int, values: Floats) -> None:
    stores.open_array(location, path, write=True)[start : start + len(values)] = values
