"""A short cut for the commonest storage: Blosc chunks in files, coded on the caller's thread.

Zarr's own pipeline copies each chunk twice more, by way of one event loop, and takes about twice
as long. Anything unusual here, a missing or damaged chunk included, is left to that pipeline.
"""

import os
from math import prod
from typing import Any

import google_crc32c
import numpy as np
import zarr
from numcodecs import Blosc, blosc
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec
from zarr.core.buffer.cpu import Buffer
from zarr.storage import LocalStore

from typoclass.core.block import Array
from typoclass.storage.backends import Disk

#: How Blosc compresses the arrays that we create.
COMPRESSION: dict[str, Any] = {"cname": "lz4", "clevel": 5}
CHAINS = ((BytesCodec, BloscCodec), (BytesCodec, BloscCodec, Crc32cCodec))


def read_rows(array: "zarr.Array[Any]", selection: Any) -> Array | None:
    """Return `array[selection]`, or None if it is not a range of rows that this can read."""
    parts: tuple[slice, ...] = selection if isinstance(selection, tuple) else (selection,)
    whole_rows = array.chunks[1:] == array.shape[1:]
    if not (whole_rows and _is_plain(array) and all(isinstance(part, slice) for part in parts)):
        return None
    rows, size = range(array.shape[0])[parts[0]], array.chunks[0]
    if not rows or rows.step != 1:
        return None
    first, end = rows.start // size, (rows.stop - 1) // size + 1
    chunks = np.empty((end - first, *array.chunks), array.dtype)
    for index, chunk in enumerate(chunks, first):
        if not _decode(array, (index,) + (0,) * (array.ndim - 1), chunk):
            return None
    whole, skip = chunks.reshape(-1, *array.shape[1:]), rows.start - first * size
    region = (slice(skip, skip + len(rows)), *parts[1:])
    return whole[region]


def read_chunk(array: "zarr.Array[Any]", position: tuple[int, ...]) -> Array | None:
    """Return the values of a whole chunk, flat, or None if this cannot read it."""
    chunk = np.empty(prod(array.chunks), array.dtype)
    return chunk if _is_plain(array) and _decode(array, position, chunk) else None


def write_chunk(
    array: "zarr.Array[Any]", position: tuple[int, ...], values: Array, durable: bool = True
) -> None:
    """Store a chunk of an array from `create_array`: these values, and then the fill value."""
    chunk = np.full(array.chunks, array.fill_value, array.dtype)
    chunk.reshape(-1)[: len(values)] = values
    if not (isinstance(array.store, Disk) and _is_plain(array)):
        array.blocks[position] = chunk[tuple(map(slice, _extent(array, position)))]
        return
    content = Blosc(**COMPRESSION, shuffle=Blosc.SHUFFLE).encode(chunk)
    content += google_crc32c.value(content).to_bytes(4, "little")
    key = f"{array.path}/{array.metadata.encode_chunk_key(position)}"
    array.store.set_sync(key, Buffer.from_bytes(content), durable)


def _extent(array: "zarr.Array[Any]", position: tuple[int, ...]) -> Array:
    """Return the shape of the part of a chunk that lies within the array."""
    extent: Array = np.minimum(array.chunks, array.shape - np.multiply(position, array.chunks))
    return extent


def _is_plain(array: "zarr.Array[Any]") -> bool:
    codecs: Any = getattr(array.metadata, "codecs", ())
    return (
        isinstance(array.store, LocalStore)
        and tuple(map(type, codecs)) in CHAINS
        and array.dtype.kind in "iuf"
        and array.dtype.isnative
        and codecs[0].to_dict().get("configuration", {}).get("endian", "little") == "little"
        and np.little_endian
    )


def _decode(array: "zarr.Array[Any]", position: tuple[int, ...], out: Array) -> bool:
    assert isinstance(array.store, LocalStore)
    path = os.path.join(array.store.root, array.path, array.metadata.encode_chunk_key(position))
    checked = len(array.compressors) == 2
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
