"""URLs, and reads from a web server on loopback that fails now and then."""

import sys
import threading
from collections import Counter
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import fsspec
import numpy as np
import pytest

from typoclass.errors import InputError, RunError
from typoclass.storage import backends, stores
from typoclass.storage.locations import locate


class Flaky(SimpleHTTPRequestHandler):
    def do_GET(self):
        self.server.seen[self.path] += 1
        if self.server.seen[self.path] > self.server.failures:
            super().do_GET()
        elif self.server.seen[self.path] % 2:
            self.send_error(503)
        else:  # a body that breaks off
            self.send_response(200)
            self.send_header("Content-Length", "100")
            self.end_headers()
            self.wfile.write(b"short")

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setattr(backends, "BACK_OFF", (0.01,) * 3)
    with stores.new_data_store(tmp_path / "data", overwrite=False) as group:
        array = stores.create_array(group, "x", shape=[6], chunks=[2], dtype="i2", dimensions=["r"])
        array[:] = np.arange(6)
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Flaky, directory=tmp_path)) as http:
        http.seen, http.failures = Counter(), 0
        http.url = f"http://127.0.0.1:{http.server_port}/data"
        threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
        yield http
        http.shutdown()


def test_passing_errors_are_retried(server):
    server.failures = 3
    assert stores.read(stores.open_array(server.url, "x"), ...).tolist() == list(range(6))
    assert server.seen["/data/x/c/1"] == 4


def test_a_lasting_error_names_the_chunk(server):
    array = stores.open_array(server.url, "x")
    server.failures = 99
    with pytest.raises(RunError, match=f"Reading {server.url}/x/c/1 failed"):
        stores.read(array, 2)
    assert server.seen["/data/x/c/1"] == 4


@pytest.mark.parametrize(
    "url",
    [
        "memory://me:SECRET@bucket/a",
        "memory://me:SECRET/SECRET@bucket/a",
        "memory://SECRET@bucket/a",
        "simplecache::memory://me:SECRET@bucket/a",
        "memory://bucket/a?X-Amz-Signature=SECRET",
    ],
)
def test_a_url_with_a_credential_is_refused_without_showing_it(url):
    with pytest.raises(InputError, match="credentials in the environment") as caught:
        locate(url)
    assert "SECRET" not in str(caught.value)


@pytest.mark.parametrize("url", ["memory://bucket/a@2", "http://127.0.0.1:80/a@2"])
def test_an_at_sign_in_a_name_is_no_credential(url):
    assert locate(url) == url


def test_a_missing_s3fs_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "s3fs", None)
    monkeypatch.delitem(sys.modules["fsspec.registry"]._registry, "s3", raising=False)
    with pytest.raises(ImportError):
        fsspec.get_filesystem_class("s3")
    with pytest.raises(InputError, match='pip install "s3fs>='):
        stores.open_group("s3://bucket/a")
