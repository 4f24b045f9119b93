"""Copy arrays whose chunks span too many columns, so that they can be read in strips."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from typoclass.block import Floats
from typoclass.data import Column, stores
from typoclass.data.sizes import block_bounds, default_block_size
from typoclass.data.strips import Piece, Strip, cut, strip_width, strips_of
from typoclass.data.zarrs import ZarrOrigin
from typoclass.engine.job import Event, Job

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
    blocks = list(pairwise(block_bounds(origin.n_rows, rows).tolist()))
    size = max(WAVE_BYTES // (8 * rows * len(places)), 1)
    for done in range(0, len(blocks), size):
        job.report(Event("Rechunking", done, len(blocks)))
        wave = blocks[done : done + size]
        job.runner.run([strip.task(partial(_write, location, path, a), a, b) for a, b in wave])
    return Piece(ZarrOrigin(array, location), np.arange(len(places)), places)


def _write(location: str, path: str, start: int, values: Floats) -> None:
    stores.open_array(location, path, write=True)[start : start + len(values)] = values
