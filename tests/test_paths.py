"""A name is only a name: on a disk, in memory and on the S3 server."""

import json
import os
import random
import socket
from pathlib import Path
from urllib.parse import quote, unquote

import fsspec
import numpy as np
import psutil
import pytest
from click.testing import CliRunner

import typoclass
from typoclass.cli import main
from typoclass.errors import InputError
from typoclass.results.output import CHECKPOINT, new_result
from typoclass.storage import files, lock, stores
from typoclass.storage.locations import locate
from typoclass.storage.publishing import new_file
from typoclass.tables.inputs import expand

PIECES = [
    *["[1]", "[a-z]", "[", "]", "*", "**", "?", "#", ";", "%", "%31", "%2F", "::", ":", " ", "+"],
    *["&", "@", "{a,1}", "\\", "é", "e\u0301", "数", "😀", "~", "-", ".", "s3:", "file:", "$HOME"],
]
#: More names than this are tried with: TYPOCLASS_NAMES=100 pytest tests/test_paths.py
NAMES = int(os.environ.get("TYPOCLASS_NAMES", "0"))


def random_names(seed, count):
    """Give names that between them hold every piece, if there are enough of them."""
    rng, pieces = random.Random(seed), []
    for _ in range(NAMES or count):
        size = rng.randint(1, 2) if NAMES else -(-len(PIECES) // count)
        if len(pieces) < size:
            pieces += rng.sample(PIECES, len(PIECES))
        parts = ["run", *(pieces.pop() for _ in range(size))]
        rng.shuffle(parts)
        yield "".join(parts)


def mistaken_for(name):
    """Return what a name would become if it were taken for a pattern or a URL."""
    cuts = {name[:at] for at, c in enumerate(name) if c in "#?;:\\ "}
    matched = name.replace("[1]", "1").replace("[a-z]", "a").replace("*", "x").replace("?", "x")
    others = {*cuts, matched, unquote(name), quote(name), name.replace("+", " "), name.strip()}
    return {each for each in others | {"run", name + "1"} if "/" not in each} - {
        name,
        "",
        ".",
        "..",
    }


def write_result(path, text):
    with new_result(path, overwrite=True) as location:
        files.put_bytes(location, CHECKPOINT, text)
        stores.open_group(location, write=True).attrs.update(complete=True)
        files.put_bytes(location, "labels/c/0", text)
        files.tidy(location, "work")
    return files.get_bytes(locate(path), "labels/c/0")


def write_store(path, text):
    with stores.new_data_store(path, overwrite=True) as group:
        shape = {"shape": [3], "chunks": [3], "dimensions": ["row"]}
        stores.create_array(group, "x", dtype="u1", **shape)[:] = list(text)
    assert list(stores.open_group(path)) == ["x"]
    return stores.read(stores.open_array(path, "x"), ...).tobytes()


def write_file(path, text):
    with new_file(path, overwrite=True) as file:
        file.write(text)
    return files.get_bytes(*os.path.split(locate(path)))


@pytest.fixture
def place(request, tmp_path, monkeypatch):
    """Give what goes before a name, and fsspec's own view of that place."""
    if request.param == "disk":
        monkeypatch.chdir(tmp_path)
        monkeypatch.setenv("HOME", str(tmp_path / "home"))
        return "", fsspec.filesystem("file", auto_mkdir=True), str(tmp_path)
    url = (
        request.getfixturevalue("bucket") if request.param == "s3" else "memory://" + tmp_path.name
    )
    return f"{url}/", *fsspec.url_to_fs(url, use_listings_cache=False)


@pytest.mark.parametrize(
    ("place", "count"), [("disk", 10), ("memory", 10), ("s3", 2)], indirect=["place"]
)
@pytest.mark.parametrize("write", [write_result, write_store, write_file])
def test_a_random_output_name_never_touches_a_neighbour(place, count, write):
    before, system, root = place

    def everything():
        keys = {path.removeprefix(f"{root}/"): path for path in system.find(root)}
        return {key: system.cat_file(path) for key, path in keys.items()}

    for name in random_names(write.__name__, count):
        for other in mistaken_for(name):
            path = f"{root}/{other}" + "/zarr.json" * (write is not write_file)
            system.pipe_file(path, b"theirs")
        neighbours = everything()
        assert [write(before + name, text) for text in (b"old", b"new")] == [b"old", b"new"]
        assert expand(before + name) == [locate(before + name)]
        now = everything()
        assert {k: v for k, v in now.items() if k.split("/")[0] != name} == neighbours, name
        for key in {key.split("/")[0] for key in now}:
            files.remove(locate(before or "."), key)


def test_every_command_takes_an_odd_name(tmp_path, monkeypatch):
    name = "-r[1] #a;b?%41::é"

    def cli(*words):
        outcome = CliRunner().invoke(main, words, catch_exceptions=False)
        assert outcome.exit_code == 0, outcome.output

    (folder := tmp_path / "x[1]#?;::").mkdir()
    monkeypatch.chdir(folder)
    rows = np.random.default_rng(0).normal(size=(40, 2))
    np.savetxt(folder / f"{name}.txt", rows, header="a b", comments="")
    cli("import", "--", f"{name}.txt", f"{name}.zarr")
    cli("fit", "-x", "a", "-y", "b", "-k", "1", "--no-check", "-o", name, "--", f"{name}.zarr")
    cli("export", "-o", f"{name}.csv", "--", name)
    cli("predict", "-o", f"{name}.p.zarr", "--", name, f"{name}.txt")
    endings = ["", ".csv", ".p.zarr", ".txt", ".zarr"]
    assert sorted(os.listdir()) == [name + ending for ending in endings]
    assert os.listdir(tmp_path) == [folder.name]
    assert len(typoclass.load(Path(name)).labels_) == 40


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("S3A://bucket//a/./b/", "s3://bucket/a/b"),
        ("memory:///a/b", "memory://a/b"),
        ("s3://bucket/why?.zarr", "s3://bucket/why?.zarr"),
        ("http://127.0.0.1/a//b.csv#top", "http://127.0.0.1/a//b.csv"),
        ("zip://a::memory://b.zip", "zip://a::memory://b.zip"),
        ("file://localhost/a/b", "/a/b"),
        ("/a/http://b", "/a/http:/b"),
    ],
)
def test_a_location_has_one_spelling(given, meant):
    assert locate(given) == locate(meant) == meant


def test_a_tilde_is_a_home_only_as_a_folder():
    assert locate("~root") == os.path.abspath("~root")
    assert locate("~/a") == str(Path.home() / "a")


def test_two_dots_lead_up_from_a_link_and_are_refused_in_a_url(tmp_path):
    (tmp_path / "far/away").mkdir(parents=True)
    (tmp_path / "link").symlink_to(tmp_path / "far/away")
    assert locate(f"{tmp_path}/link/../r") == f"{tmp_path}/far/r"
    with pytest.raises(InputError, match="leave it out"):
        locate("memory://a/../b")


@pytest.mark.parametrize("place", ["disk", "memory", "s3"], indirect=True)
def test_a_folder_that_exists_is_no_pattern(place):
    folder = locate(place[0] or ".")
    for key in ("d[1]/a.csv", "d[1]/._a.csv", "d1/b.csv"):
        files.put_bytes(folder, key, b"")
    assert expand(f"{folder}/d[1]/*.csv") == [f"{folder}/d[1]/a.csv"]
    assert expand(f"{folder}/d[0-9]/?.csv") == [f"{folder}/d1/b.csv"]


@pytest.mark.parametrize("write", [write_result, write_store])
def test_an_output_named_like_a_replacement_is_kept(tmp_path, write):
    url = f"memory://{tmp_path.name}/r"
    for text in (b"old", b"own"):
        assert write(f"{url}.partial", text) == text
    with pytest.raises(InputError, match="an output of its own"):
        write(url, b"new")
    assert stores.open_group(f"{url}.partial").attrs["complete"]


def test_a_lease_of_a_process_that_may_not_be_looked_at_is_watched(tmp_path, monkeypatch):
    def hidden(pid=None, process=psutil.Process):
        if pid is None:
            return process()
        raise psutil.AccessDenied(pid)

    card = {"host": socket.gethostname(), "pid": 1, "born": 0}
    files.put_bytes(url := f"memory://{tmp_path.name}", "r.lock", json.dumps(card).encode())
    monkeypatch.setattr(psutil, "Process", hidden)
    monkeypatch.setattr(lock, "HEARTBEAT", 0.05)
    monkeypatch.setattr(lock, "LAPSE", 0.1)
    with lock.hold(f"{url}/r"):
        pass
    assert files.entries(url) == []


@pytest.mark.parametrize("litter", ["._zarr.json", ".DS_Store", "Thumbs.db", "desktop.ini"])
def test_a_file_browsers_litter_stops_no_replacement(tmp_path, litter):
    write_result(tmp_path / "r", b"old")
    (tmp_path / "r" / litter).write_bytes(b"\0\5\26\7")
    assert write_result(tmp_path / "r", b"new") == b"new"
