"""The short cut for plain chunks gives what Zarr gives, or stands aside."""

import numpy as np
import pytest
import zarr
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, TransposeCodec

from typoclass.storage import stores
from typoclass.storage.direct import read_chunk, read_rows, write_chunk

VALUES = np.arange(309.0).reshape(103, 3)


def stored(path, **options):
    options = {"chunks": (10, 3), "compressors": [BloscCodec()]} | options
    return zarr.create_array(path, data=VALUES, **options)


@pytest.mark.parametrize("compressors", [[BloscCodec()], [BloscCodec(), Crc32cCodec()]])
@pytest.mark.parametrize("rows", [slice(None), slice(10, 20), slice(7, 101), slice(102, 500)])
def test_any_range_of_rows_is_read(tmp_path, compressors, rows):
    array = stored(tmp_path, compressors=compressors)
    assert np.array_equal(read_rows(array, (rows, slice(1, 3))), VALUES[rows, 1:])


@pytest.mark.parametrize(
    "options",
    [
        {"serializer": BytesCodec(endian="big")},
        {"filters": [TransposeCodec(order=(1, 0))]},
        {"shards": (20, 3)},
        {"chunks": (10, 2)},
    ],
)
def test_other_layouts_are_left_to_zarr(tmp_path, options):
    assert read_rows(stored(tmp_path, **options), slice(None)) is None


@pytest.mark.parametrize("length", [0, 3, 20])
def test_a_truncated_chunk_is_left_to_zarr(tmp_path, length):
    array, chunk = stored(tmp_path), tmp_path / "c/1/0"
    chunk.write_bytes(chunk.read_bytes()[:length])
    assert read_rows(array, slice(None)) is None


@pytest.mark.parametrize("on_disk", [True, False])
def test_zarr_reads_the_chunks_written(tmp_path, on_disk):
    zarr.create_group(tmp_path)
    group = stores.open_group(tmp_path, write=True) if on_disk else zarr.create_group({})
    layout = {"shape": (2, 25), "chunks": (1, 10), "dimensions": "ab", "fill_value": -1}
    array = stores.create_array(group, "labels", dtype="int16", **layout)
    write_chunk(array, (1, 0), np.arange(7))
    write_chunk(array, (1, 2), np.arange(5))
    assert array[1].tolist() == [*range(7), *[-1] * 13, *range(5)]
    if on_disk:
        assert read_chunk(array, (1, 0)).tolist() == array[1, :10].tolist()
    assert read_chunk(array, (0, 0)) is None
