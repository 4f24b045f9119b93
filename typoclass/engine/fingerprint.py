"""A few numbers that change with any value of the data, and with the order of its rows.

Each row is hashed with its position and the hashes are added, so the block size changes nothing.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.core.compiled import kernel
from typoclass.data.derived import DerivedColumn
from typoclass.engine.job import FitJob
from typoclass.engine.sample import hashed

#: Values that are computed, and not read, may differ by this share on another processor.
ROUNDING = 1e-10
#: The arrays of a block that are hashed. Their order is part of the stored form.
_HASHED = ("values", "codes", "weights", "groups", "concomitants", "offsets", "trials", "series")


class Fingerprint(NamedTuple):
    """The hash of what is read as it is, and `sums` for values that are computed.

    Those are, by column, the sum with a random sign and size for each row, and that of the squares.
    """

    digest: int
    sums: Floats

    @classmethod
    def total(cls, parts: Iterable["Fingerprint"]) -> "Fingerprint":
        digests, sums = zip(*parts, strict=True)
        return cls(sum(digests) % 2**64, np.sum(sums, axis=0))

    def to_json(self) -> dict[str, Any]:
        return {"digest": f"{self.digest:016x}", "sums": self.sums.tolist()}

    def matches(self, stored: Mapping[str, Any]) -> bool:
        sums = np.array(stored["sums"])
        if int(stored["digest"], 16) != self.digest or sums.shape != self.sums.shape:
            return False
        return bool((np.abs(sums[0] - self.sums[0]) <= ROUNDING * np.sqrt(sums[1])).all())


def fingerprinter(job: FitJob, b: int) -> Callable[[Block], Fingerprint]:
    """Return the workers' part for block b."""
    source = job.source
    columns = (column for members in (*source.sets, source.concomitants) for column in members)
    is_computed = "reducing" in job.call or any(isinstance(c, DerivedColumn) for c in columns)
    return partial(_of_block, is_computed, int(source.bounds[b]))


def _of_block(is_computed: bool, start: int, block: Block) -> Fingerprint:
    hashes = hashed(np.arange(start, start + len(block), dtype=np.uint64), 0)
    arrays, sums = dict(vars(block)), np.empty((2, 0))
    if is_computed:
        names = [name for name in ("values", "concomitants") if arrays[name].size]
        values = np.hstack([np.empty((len(block), 0)), *(arrays[name] for name in names)])
        arrays |= {name: np.isfinite(arrays[name]).astype(np.int32) for name in names}
        values[~np.isfinite(values)] = 0
        sums = np.array([(hashes * 2.0**-63 - 1) @ values, np.einsum("ij,ij->j", values, values)])
    for i, name in enumerate(_HASHED):
        if arrays[name].size:
            words = np.ascontiguousarray(arrays[name]).reshape(len(block), -1).view(np.uint32)
            _add_rows(hashes, words, hashed(np.arange(words.shape[1], dtype=np.uint64), i + 1))
    return Fingerprint(int(hashed(hashes, 0).sum()), sums)


@kernel
def _add_rows(hashes: Array, words: Array, factors: Array) -> None:
    for i in range(len(hashes)):
        total = hashes[i]
        for j in range(len(factors)):
            total += np.uint64(words[i, j]) * factors[j]
        hashes[i] = total
