"""Object storage, against a moto server on loopback that can be made to misbehave."""

import json
import pickle
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from itertools import count

import numpy as np
import pytest
import s3fs
import zarr
from click.testing import CliRunner
from zarr.core.sync import sync

import typoclass
from buckets import KEY, SECRET, forget_clients
from typoclass.cli import main
from typoclass.data.zarr_arrays import ZarrOrigin
from typoclass.errors import InputError, RunError, TypoclassWarning
from typoclass.results.output import CHECKPOINT, check_output, new_result
from typoclass.storage import files, lock, publishing, stores
from typoclass.storage.backends import backend

FIT = ["-x", "x", "-y", "y", "-k", "2", "--n-init", "1", "--max-passes", "2", "--json"]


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


def test_damage_is_named_at_one_request_a_chunk(bucket, s3):
    with stores.new_data_store(url := f"{bucket}/data", overwrite=False) as group:
        stores.create_array(group, "x", shape=[6], chunks=[2], dtype="i2", dimensions=["r"])[:] = 0
        with pytest.raises(InputError, match="unfinished"):
            stores.open_group(url)
    array = stores.open_array(url, "x")
    s3.requests.clear()
    assert stores.read(array, ...).tolist() == [0] * 6
    assert [method for method, _ in s3.requests] == ["GET"] * 3
    files.remove(url, "x/c/1")
    files.put_bytes(url, "x/c/2", b"rubbish")
    with pytest.raises(RunError, match=f"{url}/x/c/1 is missing"):
        stores.read(array, 2)
    with pytest.raises(RunError, match=f"{url}/x/c/2 is corrupt"):
        stores.read(array, 4)


def test_a_move_cut_off_at_any_request_leaves_a_whole_result(bucket, s3):
    url, partial, system = f"{bucket}/r", f"{bucket}/r.partial", s3fs.S3FileSystem()
    root = json.dumps({"attributes": {stores.MARK: "result", "complete": True}}).encode()
    for allowed in count():
        system.pipe({f"{at}/zarr.json": root for at in (url, partial)})
        system.pipe({f"{url}/labels": b"old", f"{partial}/labels": b"new"})
        changes = count(-allowed)
        s3.refuses = lambda method, path, n=changes: (
            method not in ("GET", "HEAD") and not path.endswith(".lock") and next(n) >= 0
        )
        with suppress(InputError):
            with new_result(url, False, resume=True) as location:
                assert location == partial
            break
        s3.refuses = None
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


def test_bad_credentials_and_buckets_get_one_sentence(bucket, s3):
    def commands(place):
        yield cli("show", f"{place}/r", status=2)
        yield cli("generate", f"{place}/d", status=2)
        with pytest.raises(InputError) as caught:
            check_output(f"{place}/r", False)
        yield str(caught.value)

    assert all("bucket of s3://absent/" in said for said in commands("s3://absent"))
    s3.refuses = lambda *_: True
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

    def write(stem):
        cli("fit", data, *FIT, "--no-check", "-o", f"{stem}.zarr", "--overwrite")
        cli("export", f"{stem}.zarr", "-o", f"{stem}.csv", "--overwrite")

    write(tmp_path / "run1")  # an upload takes a tenth of the requests of a fit
    for each in ("run1.zarr", "run1.csv"):
        s3fs.S3FileSystem().put(str(tmp_path / each), f"{bucket}/{each}", recursive=True)
    for _ in ("anew", "in its place"):
        write(f"{bucket}/{name}")
    stems = ("run1", name)
    assert files.entries(bucket) == sorted(s + end for s in stems for end in (".csv", ".zarr"))
    assert all(len(typoclass.load(f"{bucket}/{s}.zarr").labels_.compute()) == 500 for s in stems)


@pytest.mark.parametrize("conditions", ["rejected", "ignored"])
def test_without_conditional_writes_the_lock_is_weaker_and_says_so(bucket, s3, conditions):
    s3.conditions = conditions
    weaker = pytest.warns(TypoclassWarning, match="lock is weaker")
    with weaker, lock.hold(f"{bucket}/r"), pytest.raises(InputError, match="Another run"):
        check_output(f"{bucket}/r", False)
    assert files.entries(bucket) == []


@pytest.mark.filterwarnings("error::typoclass.TypoclassWarning")
def test_with_them_nothing_is_said_and_a_doubled_slash_leaves_no_lock(bucket):
    assert check_output(f"{bucket}//a/.//r", False) == f"{bucket}/a/r"
    assert files.entries(bucket) == []


def test_without_deletes_what_is_left_is_named_and_nothing_is_replaced(bucket, s3, tmp_path):
    def run(*words):
        outcome = CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)
        return outcome.exit_code, outcome.stderr

    s3.refuses = lambda method, path: method == "DELETE"
    cli("generate", data := tmp_path / "data", "--rows", 500)
    fit = ["fit", data, *FIT, "--no-check", "-o", url := f"{bucket}/r"]
    status, said = run(*fit)
    assert status == 0 and said.count(f"Note: {url}.lock could not be deleted") == 1, said
    assert f"Note: {url}/work could not be deleted" in said
    status, said = run(*fit, "--overwrite")
    assert status == 2 and "refuses to delete" in said
    status, said = run("export", url, "-o", f"{bucket}/r.csv")
    assert status == 0 and ".partial could not be deleted" in said
    assert files.get_bytes(bucket, "r.csv").count(b"\n") == 501


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("rights", ["get list", "get"])
def test_a_public_bucket_is_read_with_the_option_that_the_error_names(
    bucket, s3, monkeypatch, rights
):
    group = zarr.create_group(backend(url := f"{bucket}/data", write=True))
    group.create_array("height", data=np.arange(5.0))
    zarr.consolidate_metadata(group.store)
    files.put_bytes(bucket, "t[1].csv", b"weight\n1.5\n2.5\n")
    s3.public = rights
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)
    forget_clients()
    try:
        assert "set FSSPEC_S3_ANON=true" in cli("inspect", url, status=2)
        monkeypatch.setenv("FSSPEC_S3_ANON", "true")
        assert "height" in cli("inspect", url)
        assert "weight" in cli("inspect", f"{bucket}/t[1].csv")
        assert "unset FSSPEC_S3_ANON" in cli("generate", f"{bucket}/new", status=2)
    finally:
        forget_clients()


def test_an_arrays_credentials_stay_on_the_driver(bucket, s3):
    options = {"key": "own-key", "client_kwargs": {"aws_session_token": "own-token"}}
    options |= {"secret": "own-secret", "endpoint_url": s3.url}
    array = zarr.create_array(f"{bucket}/a", data=np.arange(5.0), storage_options=options)
    s3.requests.clear()
    sent = pickle.dumps(ZarrOrigin(array).part(1, 3))
    assert b"own-" not in sent and s3.url.encode() in sent and not s3.requests
    assert pickle.loads(sent)().tolist() == [[1], [2]]
    sync(array.store.fs._s3.close())
