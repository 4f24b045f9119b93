"""A short cut for the commonest read: Blosc chunks in files, decoded straight into the result.

Zarr's own pipeline copies each chunk twice more, by way of one event loop, and takes about twice
as long. Anything unusual here, a missing or damaged chunk included, is left to that pipeline.
"""

import os
from typing import Any

import google_crc32c
import numpy as np
import zarr
from numcodecs import blosc
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec
from zarr.storage import LocalStore

from typoclass.block import Array

CHAINS = ((BytesCodec, BloscCodec), (BytesCodec, BloscCodec, Crc32cCodec))


def read_rows(array: "zarr.Array[Any]", selection: Any) -> Array | None:
    """Return `array[selection]`, or None if it is not a range of rows that this can read."""
    parts: tuple[slice, ...] = selection if isinstance(selection, tuple) else (selection,)
    if not (_is_plain(array) and all(isinstance(part, slice) for part in parts)):
        return None
    assert isinstance(array.store, LocalStore)
    rows, size = range(array.shape[0])[parts[0]], array.chunks[0]
    if not rows or rows.step != 1:
        return None
    first, end = rows.start // size, (rows.stop - 1) // size + 1
    chunks = np.empty((end - first, *array.chunks), array.dtype)
    checked = len(array.compressors) == 2
    for index, chunk in enumerate(chunks, first):
        key = array.metadata.encode_chunk_key((index,) + (0,) * (array.ndim - 1))
        if not _decode(os.path.join(array.store.root, array.path, key), checked, chunk):
            return None
    whole, skip = chunks.reshape(-1, *array.shape[1:]), rows.start - first * size
    region = (slice(skip, skip + len(rows)), *parts[1:])
    return whole[region]


def _is_plain(array: "zarr.Array[Any]") -> bool:
    codecs: Any = getattr(array.metadata, "codecs", ())
    return (
        isinstance(array.store, LocalStore)
        and tuple(map(type, codecs)) in CHAINS
        and array.dtype.kind in "iuf"
        and array.dtype.isnative
        and codecs[0].to_dict().get("configuration", {}).get("endian", "little") == "little"
        and np.little_endian
        and array.chunks[1:] == array.shape[1:]
    )


def _decode(path: str, checked: bool, out: Array) -> bool:
    try:
        with open(path, "rb", buffering=0) as file:
            content = file.read(max(os.fstat(file.fileno()).st_size - 4 * checked, 0))
            checksum = file.read()
        if checked and checksum != google_crc32c.value(content).to_bytes(4, "little"):
            return False
        # Blosc trusts the sizes in its header: the decoded one, a block's, and its own.
        decoded, _, stored = np.frombuffer(content, "<u4", 3, offset=4)
        if (decoded, stored) != (out.nbytes, len(content)):
            return False
        blosc.decompress(content, out)
    except (OSError, ValueError, RuntimeError):
        return False
    return True
