"""Stores as others serve and write them: plain web servers, wrappers, unknown codecs."""

import io
import json
import pickle
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import h5py
import numba
import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal
from zarr.storage import LocalStore, LoggingStore, WrapperStore

from typoclass.core.compiled import kernel
from typoclass.data.zarr_arrays import ZarrOrigin
from typoclass.errors import InputError
from typoclass.storage import stores
from typoclass.storage.stored_arrays import hdf5
from typoclass.tables import import_table, open_table

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
VALUES = np.arange(12.0)


class Plain(SimpleHTTPRequestHandler):
    """It answers a folder with `server.folders`, and knows ranges only if `server.ranges`."""

    def list_directory(self, path):
        if self.server.folders == "listing":
            return super().list_directory(path)
        if self.server.folders == "page":
            return self._send(200, b'<a href="about.html">Welcome</a>')
        return self.send_error(self.server.folders)

    def send_head(self):
        path = Path(self.translate_path(self.path))
        if not (self.server.ranges and "Range" in self.headers and path.is_file()):
            return super().send_head()
        first, last = self.headers["Range"].removeprefix("bytes=").split("-")
        part = slice(int(first), int(last) + 1) if first else slice(-int(last), None)
        return self._send(206, path.read_bytes()[part])

    def _send(self, status, body):
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        return io.BytesIO(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def web(tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Plain, directory=tmp_path)) as http:
        http.folders, http.ranges = 404, False
        http.url = f"http://127.0.0.1:{http.server_port}"
        threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
        yield http
        http.shutdown()


def read(location):
    with open_table(location) as table:
        return {c.name: c.origin.part(0, c.n_rows)()[:, 0].tolist() for c in table.columns}


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("folders", ["listing", "page", 403, 404])
def test_only_names_are_taken_from_consolidated_metadata(tmp_path, web, zarr_format, folders):
    group = zarr.create_group(tmp_path / "d", zarr_format=zarr_format)
    for name in ("a b#%41", "sub/c", "gone"):
        group.create_array(name, data=VALUES[:5])
    zarr.consolidate_metadata(group.store)
    group.create_array("a b#%41", data=VALUES, overwrite=True)
    group.create_array("sub/c", data=-VALUES, overwrite=True)
    for file in [*(tmp_path / "d/gone").rglob("*")]:
        if file.is_file():
            file.unlink()
    web.folders = folders
    expected = {"a b#%41": VALUES.tolist(), "sub/c": (-VALUES).tolist()}
    assert read(f"{web.url}/d") == read(tmp_path / "d") == expected


def test_without_a_listing_an_import_is_read_and_a_bare_group_is_explained(tmp_path, web):
    (tmp_path / "t.csv").write_text("b,a\n1.5,2.5\n")
    import_table(tmp_path / "t.csv", tmp_path / "t.zarr")
    assert read(f"{web.url}/t.zarr") == {"b": [1.5], "a": [2.5]}
    zarr.create_group(tmp_path / "d").create_array("a", data=VALUES)
    with pytest.raises(InputError, match=r"cannot be listed.*consolidate_metadata"):
        read(f"{web.url}/d")
    assert read(f"{web.url}/d/a") == {"a": VALUES.tolist()}


@pytest.mark.parametrize("ranges", [False, True])
def test_shards_are_read_with_or_without_ranges(tmp_path, web, ranges):
    zarr.create_array(tmp_path / "a", data=VALUES, chunks=(2,), shards=(6,), compressors=None)
    web.ranges = ranges
    assert_array_equal(stores.read(stores.open_node(f"{web.url}/a"), slice(3, 9)), VALUES[3:9])


def test_a_file_that_needs_ranges_is_to_be_downloaded(tmp_path, web):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["a"] = np.ones(2**19)
    with pytest.raises(InputError, match="download the file"), hdf5(f"{web.url}/a.h5") as root:
        root["a"][-1]


def test_an_array_from_stale_metadata_is_refused(tmp_path):
    group = zarr.create_group(tmp_path)
    group.create_array("a", data=VALUES)
    zarr.consolidate_metadata(group.store)
    group.create_array("a", data=VALUES[:5], overwrite=True)
    with pytest.raises(InputError, match="may be stale"):
        ZarrOrigin(zarr.open_group(tmp_path, mode="r")["a"]).part(0, 12)()


class Prefixed(WrapperStore):
    async def get(self, key, *arguments, **options):
        return await self._store.get(f"inner/{key}", *arguments, **options)


@pytest.mark.parametrize(
    "wrap", [lambda at: LoggingStore(LocalStore(at / "inner")), lambda at: Prefixed(LocalStore(at))]
)
def test_a_wrapped_store_is_read_where_the_task_runs(tmp_path, wrap):
    written = zarr.create_array(tmp_path / "inner", data=VALUES)
    sent = pickle.dumps(ZarrOrigin(zarr.open_array(wrap(tmp_path), mode="r")).part(0, 2))
    written[:2] = 7
    assert pickle.loads(sent)().tolist() == [[7], [7]]


def test_a_store_in_memory_sends_its_rows(tmp_path):
    array = zarr.create_array(f"memory://{tmp_path.name}", data=VALUES)
    sent = pickle.dumps(ZarrOrigin(array).part(0, 2))
    array[:2] = 7
    assert pickle.loads(sent)().tolist() == [[0], [1]]


BYTES = {"name": "bytes", "configuration": {"endian": "little"}}
UNEVEN = {"name": "rectilinear", "configuration": {"kind": "inline", "chunk_shapes": [[5, 7]]}}


@pytest.mark.parametrize(
    ("file", "change", "said"),
    [
        (".zarray", {"compressor": {"id": "imagecodecs_lerc"}}, "pip install imagecodecs"),
        ("zarr.json", {"codecs": [BYTES, {"name": "rare"}]}, "'rare' of .* is not installed"),
        (
            "zarr.json",
            {"codecs": [{"name": "numcodecs.pcodec", "configuration": {}}]},
            "pip install pcodec",
        ),
        ("zarr.json", {"chunk_grid": UNEVEN}, "chunks of one shape"),
    ],
)
@pytest.mark.filterwarnings("ignore:Numcodecs codecs")
def test_what_zarr_cannot_decode_is_named(tmp_path, file, change, said):
    group = zarr.create_group(tmp_path, zarr_format=2 if file == ".zarray" else 3)
    group.create_array("a", data=VALUES)
    metadata = tmp_path / "a" / file
    metadata.write_text(json.dumps(json.loads(metadata.read_text()) | change))
    for allowed in (False, True):  # where Zarr knows such chunks at all
        with zarr.config.set({"array.rectilinear_chunks": allowed}):
            for location in (tmp_path, tmp_path / "a"):
                with pytest.raises(InputError, match=said):
                    read(location)


def test_a_kernel_without_the_compiler_says_so(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    with pytest.raises(InputError, match="unset NUMBA_DISABLE_JIT"):
        kernel(lambda: 0)()
