"""How many rows make a block. Only shapes count, so every machine cuts the same blocks."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from typoclass.data.origins import Origin

BLOCK_ROWS = 250_000
BLOCK_BYTES = 32 * 2**20
#: Past so many columns, a table's numbers are kept as a matrix, not a column at a time.
MANY_COLUMNS = 256
#: A sparse chunk may be small and its dense rows huge. Past this many blocks' bytes it is divided.
SPARSE_SLACK = 4


def default_block_size(origins: Sequence[Origin], row_bytes: int) -> int:
    """Return a whole number of chunks near `BLOCK_ROWS`, within `BLOCK_BYTES` if one chunk is."""
    most = max(BLOCK_BYTES // max(row_bytes, 1), 1)
    unit = chunk_rows(origins, min(BLOCK_ROWS, most))
    if unit > SPARSE_SLACK * most and all(o.sparse for o in origins if o.edges is not None):
        return math.ceil(unit / math.ceil(unit / (SPARSE_SLACK * most)))
    return unit * max(min(round(BLOCK_ROWS / unit), most // unit), 1)


def chunk_rows(origins: Sequence[Origin], most: int) -> int:
    """Return the rows that are whole chunks of every origin or, past `most`, of the coarsest."""
    chunks = {int(np.diff(e).max(initial=1)) for o in origins if (e := o.edges) is not None}
    return unit if (unit := math.lcm(*chunks)) <= most else max(chunks)


def block_bounds(n_rows: int, block_size: int) -> NDArray[np.int64]:
    return np.append(np.arange(0, n_rows, min(block_size, n_rows or 1), dtype=np.int64), n_rows)


def scan_ranges(origins: Sequence[Origin]) -> list[tuple[int, int]]:
    """Return the start and the stop of each block in which to read these origins whole."""
    dense = (o.width * o.dtype.itemsize if o.sparse else o.row_bytes for o in origins)
    size = default_block_size(origins, sum(dense))
    return list(pairwise(block_bounds(origins[0].n_rows, size).tolist()))


def decoded_bytes(origin: Origin, bounds: NDArray[np.int64]) -> int:
    """Return the most that one block decodes from this origin."""
    return int(rows_decoded(origin, bounds).max()) * origin.row_bytes


def rows_decoded(origin: Origin, bounds: NDArray[np.int64]) -> NDArray[np.int64]:
    """Count, for each block, the rows of every chunk that it touches."""
    edges = bounds if (chunk_edges := origin.edges) is None else chunk_edges
    starts = edges[np.searchsorted(edges, bounds[:-1], side="right") - 1]
    stops = edges[np.searchsorted(edges, bounds[1:], side="left")]
    return np.asarray(stops - starts)
