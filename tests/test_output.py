"""An output's life: refusals, resuming, the lock, and death at every step."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zarr

from typoclass.engine.label_slots import create_slots, stored_slots
from typoclass.errors import InputError, RunError
from typoclass.results.output import CHECKPOINT, check_output, new_result
from typoclass.storage import files, stores
from typoclass.storage.publishing import new_file


def finish(location, text):
    files.put_bytes(location, "labels/c/0", text)
    stores.open_group(location, write=True).attrs["complete"] = True
    files.remove(location, "work")


def run(path, text, overwrite=False, resume=False):
    """Go through the steps of a fit, and return the checkpoint that was there."""
    with new_result(path, overwrite, resume) as location:
        found = files.get_bytes(location, CHECKPOINT)
        if not stores.open_group(location).attrs["complete"]:
            files.put_bytes(location, CHECKPOINT, text)
            finish(location, text)
    return found


def interrupt(path, checkpoint=None, **options):
    options = {"overwrite": False} | options
    with pytest.raises(KeyboardInterrupt), new_result(path, **options) as location:
        if checkpoint:
            files.put_bytes(location, CHECKPOINT, checkpoint)
        raise KeyboardInterrupt


def whole(path):
    """Return the labels of a store that says it is complete."""
    if (Path(path) / "zarr.json").exists() and zarr.open_group(path, mode="r").attrs["complete"]:
        return (Path(path) / "labels/c/0").read_bytes()
    return None


@pytest.fixture
def out(tmp_path):
    return tmp_path / "r"


@pytest.mark.parametrize("replacing", [False, True])
def test_a_checkpoint_outlives_refused_and_failing_runs(out, replacing):
    if replacing:
        run(out, b"old")
    interrupt(out, b"pass 1", overwrite=replacing)
    with pytest.raises(InputError, match=r"unfinished.*`resume=True`.*`overwrite=True`"):
        run(out, b"new")
    interrupt(out, resume=True)
    assert whole(out) == (b"old" if replacing else None)
    assert run(out, b"new", resume=True) == b"pass 1"
    assert whole(out) == b"new"
    assert os.listdir(out.parent) == ["r"]


def test_overwriting_starts_afresh_and_resuming_leaves_a_whole_result(out):
    interrupt(out, b"pass 1")
    assert run(out, b"old", overwrite=True) is None
    run(out, b"new", resume=True)
    assert whole(out) == b"old"
    with pytest.raises(InputError, match="exists; pass `overwrite=True`"):
        check_output(out, False)


def test_an_early_failure_leaves_nothing(out):
    interrupt(out)
    assert not os.listdir(out.parent)


def test_an_empty_folder_is_an_output(out):
    out.mkdir()
    run(out, b"new")
    assert whole(out) == b"new"


@pytest.mark.parametrize("name", ["r", "r/notes", "r.partial/notes", "r.lock"])
def test_what_is_not_ours_is_kept(out, name):
    path = out.parent / name
    path.parent.mkdir(exist_ok=True)
    path.write_text("keep")
    with pytest.raises(InputError, match="choose another output"):
        run(out, b"new", overwrite=True)
    assert path.read_text() == "keep"


def test_files_put_in_a_result_stop_its_replacement(out):
    run(out, b"old")
    with pytest.raises(InputError, match=r"holds 'data\.csv'"), new_result(out, True) as location:
        (out / "data.csv").write_text("keep")
        finish(location, b"new")
    with pytest.raises(InputError, match=r"holds 'data\.csv'"):
        check_output(out, True)
    assert whole(out) == b"old"
    (out / "data.csv").unlink()
    run(out, b"newer", resume=True)
    assert whole(out) == b"new"


@pytest.mark.parametrize("before", ["nothing", "result", "checkpoint"])
def test_death_at_any_step_loses_nothing(tmp_path, monkeypatch, before):
    """A copy of the folder before each change to it is what SIGKILL would leave there."""
    live, states, copying = tmp_path / "live", [], []
    live.mkdir()
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    if before == "result":
        run(live / "r", b"old")
    elif before == "checkpoint":
        interrupt(live / "r", b"old")

    def watched(change):
        def step(*args, **kwargs):
            if not copying:
                copying.append(True)
                states.append(shutil.copytree(live, tmp_path / str(len(states))))
                copying.clear()
            return change(*args, **kwargs)

        return step

    with monkeypatch.context() as patch:
        for name in ("mkdir", "rename", "replace", "link", "unlink", "rmdir"):
            patch.setattr(os, name, watched(getattr(os, name)))
        run(live / "r", b"new", overwrite=True)
    assert len(states) > 10
    saved = False
    for state in states:
        both = [state / "r", state / "r.partial"]
        results = {whole(path) for path in both}
        kept = b"new" in results | {files.get_bytes(str(path), CHECKPOINT) for path in both}
        assert kept or not saved
        saved = kept
        assert before != "result" or results != {None}
        untouched = results == {b"old", None} and not (state / "r.partial/zarr.json").exists()
        run(state / "r", b"again", resume=True)
        assert whole(state / "r") == (
            b"new" if b"new" in results else b"old" if untouched else b"again"
        )
        assert not (state / "r.lock").exists()
    assert saved


def test_a_live_run_is_named_and_a_killed_one_blocks_nothing(out):
    script = (
        "import sys; from typoclass.results.output import CHECKPOINT, new_result\n"
        "from typoclass.storage import files\n"
        "with new_result(sys.argv[1], False) as location:\n"
        "    files.put_bytes(location, CHECKPOINT, b'pass 1'); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, out], **pipes) as first:
        first.stdout.readline()
        for options in ({}, {"overwrite": True}, {"resume": True}):
            with pytest.raises(InputError, match=f"host .*, pid {first.pid}"):
                run(out, b"new", **options)
        first.kill()
    assert run(out, b"new", resume=True) == b"pass 1"
    assert os.listdir(out.parent) == ["r"]


def test_a_full_disk_is_named_and_spares_the_checkpoint_and_labels(out, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with new_result(out, False) as location:
        slot = create_slots(np.array([0, 3]), location)[0].write(np.arange(3)).sealed()
        files.put_bytes(location, CHECKPOINT, b"pass 1")
        monkeypatch.setattr(os, "fsync", full)
        with pytest.raises(RunError, match=r"slots/c/0/0/0 failed \(No space left"):
            slot.write(np.zeros(3))
        with pytest.raises(RunError, match=r"checkpoint.npz failed \(No space left"):
            files.put_bytes(location, CHECKPOINT, b"pass 2")
    assert slot.read().tolist() == [0, 1, 2]
    assert (out / CHECKPOINT).read_bytes() == b"pass 1"
    assert not list(out.rglob("*.partial"))


def test_slots_follow_a_store_that_is_made_again(out):
    for rows in (3, 7, 3):
        with new_result(out, True) as location:
            bounds = np.array([0, rows])
            create_slots(bounds, location)[0].write(np.arange(rows))
            (slot,) = stored_slots(bounds, location, [1])
            assert slot.read().tolist() == list(range(rows))
    (out / "work/slots/c/1/0/0").unlink()
    with pytest.raises(RunError, match="slots/c/1/0/0 is missing"):
        slot.read()


@pytest.mark.parametrize("name", ["run[1]", "a::b", "a#b?c"])
def test_a_name_is_only_a_name(tmp_path, name):
    for text in (b"old", b"new"):
        run(tmp_path / name, text, overwrite=True)
    assert os.listdir(tmp_path) == [name]
    assert (tmp_path / name / "labels/c/0").read_bytes() == b"new"


def test_a_file_that_appears_meanwhile_is_kept(out):
    with pytest.raises(InputError, match="exists"), new_file(out, overwrite=False) as file:
        file.write(b"ours")
        out.write_bytes(b"theirs")
    assert [path.read_bytes() for path in out.parent.iterdir()] == [b"theirs"]


def test_a_data_store_comes_back_if_its_replacement_cannot_be_renamed(out, monkeypatch):
    def failing(source, target, replace=os.replace):
        if target == str(out):
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        replace(source, target)

    with stores.new_data_store(out, overwrite=False) as group:
        group.attrs["age"] = "old"
    monkeypatch.setattr(os, "replace", failing)
    with pytest.raises(RunError, match="Input/output"), stores.new_data_store(out, overwrite=True):
        pass
    assert stores.open_group(out).attrs["age"] == "old"
    assert os.listdir(out.parent) == ["r"]
