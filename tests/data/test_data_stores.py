import numpy as np
import pytest
import zarr

from typoclass.errors import InputError, RunError
from typoclass.storage import stores
from typoclass.storage.locations import locate


def write(path, value=0, overwrite=False):
    with stores.new_data_store(path, overwrite=overwrite) as group:
        shape = {"shape": (10, 3), "chunks": (4, 3), "dimensions": ("row", "column")}
        stores.create_array(group, "x", dtype="f4", **shape)[:] = value
    return path


@pytest.fixture
def store(tmp_path):
    return write(tmp_path / "data.zarr")


def test_locate_makes_paths_absolute_and_keeps_urls(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert locate("a.zarr") == str(tmp_path / "a.zarr")
    assert locate("memory://bucket/a.zarr") == "memory://bucket/a.zarr"


def test_chunks_of_fill_values_are_stored_after_reopening(store):
    (store / "x/c/1/0").unlink()
    array = stores.open_array(store, "x", write=True)
    array[4:8] = 0
    assert stores.read(array, ...).tolist() == [[0] * 3] * 10


@pytest.mark.parametrize("selection", [..., 5, -5, slice(3, 5), (..., 1), np.array([0, 7])])
def test_a_lost_chunk_is_named(store, selection):
    (store / "x/c/1/0").unlink()
    array = stores.open_array(store, "x")
    with pytest.raises(RunError, match="x/c/1/0 is missing"):
        stores.read(array, selection)
    assert stores.read(array, slice(0, 10, 8)).shape == (2, 3)


def test_any_flipped_bit_is_caught(store):
    chunk = store / "x/c/2/0"
    sound = chunk.read_bytes()
    for position in range(0, len(sound), 5):
        chunk.write_bytes(sound[:position] + bytes([sound[position] ^ 1]) + sound[position + 1 :])
        with pytest.raises(RunError, match="x/c/2/0 is corrupt"):
            stores.read(stores.open_array(store, "x"), ...)


def test_a_lost_chunk_is_named_behind_a_url(tmp_path):
    url = f"memory://{tmp_path.name}"
    group = zarr.create_group(url)
    stores.create_array(group, "x", shape=[4], chunks=[2], dtype="i2", dimensions=["row"])[:2] = 0
    array = stores.open_array(url, "x")
    assert stores.read(array, slice(2)).tolist() == [0, 0]
    with pytest.raises(RunError, match="x/c/1 is missing"):
        stores.read(array, ...)


def test_a_foreign_store_may_lack_chunks(tmp_path):
    array = zarr.create_array(tmp_path / "a", shape=(4,), chunks=(2,), dtype="i4", fill_value=7)
    assert stores.read(array, ...).tolist() == [7] * 4


@pytest.mark.parametrize("name", ["typo", "."])
def test_opening_creates_nothing(tmp_path, name):
    with pytest.raises(InputError, match="check the path"):
        stores.open_group(tmp_path / name, write=True)
    assert not list(tmp_path.iterdir())


def test_a_store_is_replaced_only_on_request_and_when_complete(store):
    with pytest.raises(InputError, match="`overwrite=True`"):
        write(store, 1)
    with pytest.raises(ValueError, match="convert"):
        write(store, "half-way", overwrite=True)
    assert stores.open_array(store, "x")[0, 0] == 0
    write(store, 2, overwrite=True)
    assert stores.open_array(store, "x")[0, 0] == 2
    assert list(store.parent.iterdir()) == [store]


def test_what_is_not_ours_is_never_replaced(tmp_path):
    (tmp_path / "notes").write_text("keep")
    zarr.create_group(tmp_path / "foreign")
    for path in (tmp_path / "notes", tmp_path / "foreign", tmp_path):
        with pytest.raises(InputError, match="not a data store that typoclass wrote"):
            write(path, overwrite=True)
    assert (tmp_path / "notes").read_text() == "keep"
