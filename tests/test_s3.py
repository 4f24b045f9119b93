"""Object storage, against a moto server on loopback that can be made to misbehave."""

import json
import logging
import os
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from itertools import count
from uuid import uuid4

import numpy as np
import pytest
import s3fs
from click.testing import CliRunner
from moto.server import create_backend_app
from werkzeug.serving import make_server

import typoclass
from typoclass.cli import main
from typoclass.errors import InputError, RunError
from typoclass.results.output import CHECKPOINT, check_output, new_result
from typoclass.storage import files, lock, publishing, stores

KEY, SECRET = "dummy-key-id", "dummy-secret"
FIT = ["-x", "x", "-y", "y", "-k", "2", "--n-init", "1", "--max-passes", "2", "--json"]


class Server:
    """moto, behind a gate that notes each request and refuses those that `refuses` picks."""

    def __init__(self):
        self.app, self.requests, self.refuses = create_backend_app("s3"), [], None

    def __call__(self, environ, respond):
        request = environ["REQUEST_METHOD"], environ["PATH_INFO"]
        self.requests.append(request)
        if not (self.refuses and self.refuses(*request)):
            return self.app(environ, respond)
        respond("403 Forbidden", [("Content-Type", "application/xml")])
        return [f"<Error><Code>InvalidAccessKeyId</Code><Message>{KEY}?</Message></Error>".encode()]


@pytest.fixture(scope="module")
def server():
    gate = Server()
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    http = make_server("127.0.0.1", 0, gate, threaded=True)
    threading.Thread(target=http.serve_forever, daemon=True).start()
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
            patch.delenv(name)
        for name, value in {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{http.port}",
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "no_proxy": "127.0.0.1",
        }.items():
            patch.setenv(name, value)
        s3fs.S3FileSystem.clear_instance_cache()
        yield gate
        s3fs.S3FileSystem.clear_instance_cache()
    http.shutdown()


@pytest.fixture
def bucket(server):
    server.refuses = None
    s3fs.S3FileSystem().mkdir(name := uuid4().hex)
    return f"s3://{name}"


def cli(*words, status=0):
    outcome = CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)
    assert outcome.exit_code == status, outcome.output
    assert KEY not in outcome.output and SECRET not in outcome.output
    return outcome.stderr if status else outcome.stdout


def test_an_h5ad_file_is_read_where_it_lies(bucket, tmp_path):
    import anndata
    import pandas as pd
    import scipy.sparse

    matrix = scipy.sparse.random_array((300, 4), density=0.5, format="csr", random_state=0)
    obs, var = (pd.DataFrame(index=pd.Index(map(str, range(n)), object)) for n in matrix.shape)
    anndata.AnnData(matrix, obs, var).write_h5ad(file := tmp_path / "cells.h5ad")
    s3fs.S3FileSystem().put(str(file), url := f"{bucket}/cells.h5ad")
    fit = "--model", "pca", "-x", "X", "-k", 1, "--json"
    remote, local = (json.loads(cli("fit", each, *fit))["eigenvalues"] for each in (url, file))
    assert remote == local
    assert "does not exist" in cli("inspect", f"{bucket}/absent.h5ad", status=2)


def test_a_fit_on_s3_is_the_fit_on_disk(bucket, tmp_path):
    printed = []
    for place in (tmp_path, bucket):
        cli("generate", f"{place}/data", "--rows", 2000, "--chunk-rows", 1000)
        printed.append(cli("fit", f"{place}/data", *FIT, "-o", f"{place}/result"))
    assert printed[0] == printed[1] == cli("show", f"{bucket}/result", "--json")
    local = typoclass.load(tmp_path / "result")
    local.save(f"{bucket}/copy")
    np.testing.assert_array_equal(typoclass.load(f"{bucket}/copy").labels_, local.labels_)
    np.testing.assert_array_equal(stores.open_array(f"{bucket}/result", "labels")[:], local.labels_)
    assert files.entries(bucket) == ["copy", "data", "result"]
    assert "work" not in files.entries(f"{bucket}/result")
    written = files.get_bytes(f"{bucket}/result", "zarr.json")
    assert KEY.encode() not in written and SECRET.encode() not in written


def test_an_import_replaces_a_store_only_when_complete(bucket, tmp_path):
    table, url = tmp_path / "t.csv", f"{bucket}/data"
    table.write_text("a,b\n1,2\n")
    cli("import", table, url)
    assert "--overwrite" in cli("import", table, url, status=2)
    table.write_text("a\n")
    cli("import", table, url, "--overwrite", status=2)
    assert files.entries(url) == ["a", "b", "zarr.json"]
    table.write_text("a\n5\n")
    cli("import", table, url, "--overwrite")
    assert stores.read(stores.open_array(url, "a"), ...).tolist() == [5]
    assert (files.entries(bucket), files.entries(url)) == (["data"], ["a", "zarr.json"])


def test_damage_is_named_at_one_request_a_chunk(bucket, server):
    with stores.new_data_store(url := f"{bucket}/data", overwrite=False) as group:
        stores.create_array(group, "x", shape=[6], chunks=[2], dtype="i2", dimensions=["r"])[:] = 0
        with pytest.raises(InputError, match="unfinished"):
            stores.open_group(url)
    array = stores.open_array(url, "x")
    server.requests.clear()
    assert stores.read(array, ...).tolist() == [0] * 6
    assert [method for method, _ in server.requests] == ["GET"] * 3
    files.remove(url, "x/c/1")
    files.put_bytes(url, "x/c/2", b"rubbish")
    with pytest.raises(RunError, match=f"{url}/x/c/1 is missing"):
        stores.read(array, 2)
    with pytest.raises(RunError, match=f"{url}/x/c/2 is corrupt"):
        stores.read(array, 4)


def test_a_move_cut_off_at_any_request_leaves_a_whole_result(bucket, server):
    url, partial, system = f"{bucket}/r", f"{bucket}/r.partial", s3fs.S3FileSystem()
    root = json.dumps({"attributes": {stores.MARK: "result", "complete": True}}).encode()
    for allowed in count():
        system.pipe({f"{at}/zarr.json": root for at in (url, partial)})
        system.pipe({f"{url}/labels": b"old", f"{partial}/labels": b"new"})
        changes = count(-allowed)
        server.refuses = lambda method, path, n=changes: (
            method not in ("GET", "HEAD") and not path.endswith(".lock") and next(n) >= 0
        )
        with suppress(InputError):
            with new_result(url, False, resume=True) as location:
                assert location == partial
            break
        server.refuses = None
        whole = [at for at in (url, partial) if publishing.attributes(at).get("complete")]
        labels = [files.get_bytes(at, "labels") for at in whole]
        assert labels in ([b"old", b"new"], [b"new"], [b"new", b"new"])
        if allowed == 3:  # in the middle of the copy
            assert whole == [partial]
            with new_result(url, False, resume=True) as location:
                assert location == partial
            assert files.get_bytes(url, "labels") == b"new"
    assert allowed > 4
    assert files.entries(bucket) == ["r"]


def test_bad_credentials_and_buckets_get_one_sentence(bucket, server):
    def commands(place):
        yield cli("show", f"{place}/r", status=2)
        yield cli("generate", f"{place}/d", status=2)
        with pytest.raises(InputError) as caught:
            check_output(f"{place}/r", False)
        yield str(caught.value)

    assert all("bucket of s3://absent/" in said for said in commands("s3://absent"))
    server.refuses = lambda *_: True
    assert all("check the credentials" in said and KEY not in said for said in commands(bucket))


def test_a_killed_run_frees_its_lease_at_once(bucket):
    script = (
        "import sys; from typoclass.results.output import CHECKPOINT, new_result\n"
        "from typoclass.storage import files\n"
        "with new_result(sys.argv[1], False) as location:\n"
        "    files.put_bytes(location, CHECKPOINT, b'pass 1'); print(flush=True); input()"
    )
    url, pipes = f"{bucket}/r", {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, url], **pipes) as first:
        first.stdout.readline()
        with pytest.raises(InputError, match=f"host {socket.gethostname()}, pid {first.pid}"):
            check_output(url, True)
        first.kill()
    with new_result(url, False, resume=True) as location:
        assert files.get_bytes(location, CHECKPOINT) == b"pass 1"
    assert files.entries(bucket) == ["r"]


def test_a_process_that_wrote_a_result_ends_in_silence(bucket):
    script = (
        "import sys; from typoclass.results.output import new_result\n"
        "with new_result(sys.argv[1], False): pass"
    )
    ended = subprocess.run([sys.executable, "-c", script, f"{bucket}/r"], capture_output=True)
    assert (ended.returncode, ended.stderr) == (0, b"")


def test_a_lease_from_another_host_holds_while_it_beats(bucket, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT", 0.05)
    url, card = f"{bucket}/r", {"host": "elsewhere", "pid": 7, "born": 0}
    rival = threading.current_thread()
    with lock.hold(url), monkeypatch.context() as patch:
        host = socket.gethostname()
        patch.setattr(
            socket, "gethostname", lambda: "other" if threading.current_thread() is rival else host
        )
        with pytest.raises(InputError, match=f"host {host}"):
            check_output(url, False, resume=True)
    monkeypatch.setattr(lock, "LAPSE", 0.3)
    files.put_bytes(bucket, "r.lock", json.dumps(card).encode())
    monkeypatch.setattr(lock, "HEARTBEAT", 4)  # no beat may cross the rival's card
    with pytest.raises(RunError, match="took over"), new_result(url, False, resume=True):
        files.put_bytes(bucket, "r.lock", json.dumps(card).encode())
    assert files.entries(bucket) == ["r", "r.lock"]


@pytest.mark.parametrize("name", ["run[1]", "run*"])
def test_an_output_name_is_never_a_pattern(bucket, tmp_path, name):
    cli("generate", data := tmp_path / "data", "--rows", 500)
    for stem in ("run1", name, name):
        cli("fit", data, *FIT, "--no-check", "-o", f"{bucket}/{stem}.zarr", "--overwrite")
        cli("export", f"{bucket}/{stem}.zarr", "-o", f"{bucket}/{stem}.csv", "--overwrite")
    stems = ("run1", name)
    assert files.entries(bucket) == sorted(s + end for s in stems for end in (".csv", ".zarr"))
    assert all(len(typoclass.load(f"{bucket}/{s}.zarr").labels_.compute()) == 500 for s in stems)
