"""A fit that is cut off goes on to the very result that it would have had."""

import json
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import zarr
from click.testing import CliRunner

import typoclass
from typoclass import InputError, RunError, TypologicalCCA, TypologicalCVA, TypologicalPCA
from typoclass.cli import main
from typoclass.datasets import planted, write_planted
from typoclass.engine import checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")
SETS = ["-x", "x", "-y", "y", "-k", "3"]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("resume") / "data.zarr"
    write_planted(path, "crossing", 60_000, chunk_rows=3000)
    return path


def with_faults(fault, folder):
    # From a rough start, both the tasks and the driver have rows to move and labels to write.
    store, data = folder / "data.zarr", planted("crossing", 150)
    write_planted(store, "crossing", 4000, chunk_rows=2000)
    TypologicalCCA(3, init=data.truth).fit(data.x, data.y, output=folder / "rough.zarr")
    options = ["--init", folder / "rough.zarr", "--block-size", "2000", "--no-check"]
    script = Path(__file__).with_name("faults.py")
    command = [sys.executable, script, fault, folder, "fit", store, *SETS, *options]
    return [json.loads(line) for line in subprocess.check_output(command, timeout=400).splitlines()]


@pytest.mark.slow
def test_a_driver_killed_at_any_write_resumes_to_the_same_result(tmp_path):
    steps = with_faults("kill", tmp_path)
    assert sum("rename /work/checkpoint" in step["step"] for step in steps) >= 2
    assert sum("rename /work/slots/c" in step["step"] for step in steps) >= 4
    assert all(step["cut"] is None for step in steps)
    assert [step for step in steps if not step["same"]] == []


@pytest.mark.slow
def test_a_full_disk_gives_one_sentence_and_leaves_the_checkpoint_usable(tmp_path):
    steps = with_faults("full", tmp_path)
    failed = [step for step in steps if step["cut"]["status"]]
    assert sum(step["checkpoint"] for step in failed) >= 3
    for step in failed:
        assert (step["cut"]["status"], step["cut"]["crash"]) == (1, None)
        assert "File too large" in step["cut"]["error"] and step["cut"]["error"].count("\n") == 1
    assert [step for step in steps if not step["same"]] == []


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_stops_a_fit_that_then_resumes(store, tmp_path, number):
    options = ["--schedule", "sequential", "--block-size", "3000", "--n-init", "1", "--json"]
    options += ["--max-passes", "6", "--no-check"]
    arguments, output = ["fit", str(store), *SETS, *options], tmp_path / "result.zarr"
    command = [sys.executable, "-m", "typoclass", *arguments, "-o", output]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while not (output / checkpoint.CHECKPOINT).exists() and process.poll() is None:
            time.sleep(0.002)
        process.send_signal(signal.SIGSTOP)
        second = CliRunner().invoke(main, [*arguments, "-o", str(output), "--resume"])
        process.send_signal(number)
        process.send_signal(signal.SIGCONT)
        said = process.stderr.read()
    assert second.exit_code != 0 and str(process.pid) in second.stderr
    if number != signal.SIGKILL:
        assert process.returncode == 1 and "--resume" in said and "Traceback" not in said
    with pytest.raises(InputError, match="unfinished"):
        typoclass.load(output)
    resumed = CliRunner().invoke(main, [*arguments, "-o", str(output), "--resume"])
    assert resumed.stdout == CliRunner().invoke(main, arguments).stdout != ""


class TestInPython:
    DATA = planted("crossing", 3000)

    def fit(self, output, x=DATA.x, *, resume=False, **changes):
        settings = {"n_clusters": 3, "init": self.DATA.truth[: len(x)], "block_size": 500} | changes
        return TypologicalCCA(**settings).fit(
            x, self.DATA.y[: len(x)], output=output, resume=resume
        )

    def cut_off(self, output, monkeypatch, after=1, **changes):
        """Stop in the pass that follows pass `after`, with all but its checkpoint written."""
        write = checkpoint.write

        def write_or_fail(job, location, stage):
            if stage.state.n_passes > after:
                raise KeyboardInterrupt
            write(job, location, stage)

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(checkpoint, "write", write_or_fail)
            self.fit(output, **changes)
        return output

    @pytest.mark.parametrize("criterion", ["diday", "likelihood"])
    @pytest.mark.parametrize("after", [1, 2])
    def test_boundary_moves_are_undone_with_their_pass(
        self, tmp_path, monkeypatch, criterion, after
    ):
        output = self.cut_off(tmp_path / "r", monkeypatch, after, criterion=criterion)
        resumed = self.fit(output, resume=True, criterion=criterion)
        whole = self.fit(None, criterion=criterion)
        assert (resumed.labels_ == whole.labels_).all()
        assert resumed.history_.tolist() == whole.history_.tolist()

    @pytest.mark.parametrize("finished", [False, True])
    def test_other_settings_or_data_are_refused_by_name(self, tmp_path, monkeypatch, finished):
        output = tmp_path / "r"
        self.fit(output) if finished else self.cut_off(output, monkeypatch)
        edited, holed = self.DATA.x.copy(), self.DATA.x.copy()
        edited[1234, 2] += 0.01
        holed[7, 0] = np.nan
        for x, changes, words in [
            (self.DATA.x, {"criterion": "likelihood"}, "was 'diday' and is now 'likelihood'"),
            (self.DATA.x[:2500], {}, "rows was 3000 and is now 2500"),
            (edited, {}, "changed, in column 'x2'"),
            (holed, {}, "missing values"),
        ]:
            with pytest.raises(InputError, match=words):
                self.fit(output, x, resume=True, **changes)
        assert self.fit(output, resume=True).converged_

    def test_a_lost_chunk_of_labels_is_named(self, tmp_path, monkeypatch):
        output = self.cut_off(tmp_path / "r", monkeypatch)
        (output / "work/slots/c/1/2/0").unlink()
        with pytest.raises(RunError, match="c/1/2/0"):
            self.fit(output, resume=True)

    @pytest.mark.parametrize("criterion", ["diday", "mixture"])
    def test_labels_that_a_late_task_overwrote_are_refused(self, tmp_path, monkeypatch, criterion):
        write, settings = checkpoint.write, {"criterion": criterion, "max_passes": 2}

        def write_and_spoil(job, location, stage):
            write(job, location, stage)
            if stage.state.n_passes >= 2:
                slot = stage.blocks.slots[1]
                replace(slot, kept=1 - slot.current).write(slot.read()[::-1])

        with monkeypatch.context() as patch, pytest.raises(RunError, match="were overwritten"):
            patch.setattr(checkpoint, "write", write_and_spoil)
            self.fit(tmp_path / "r", **settings)
        with pytest.raises(RunError, match="block 1"):
            self.fit(tmp_path / "r", resume=True, **settings)

    def test_a_corrupt_checkpoint_is_named(self, tmp_path, monkeypatch):
        file = self.cut_off(tmp_path / "r", monkeypatch) / checkpoint.CHECKPOINT
        file.write_bytes(file.read_bytes()[:-100])
        with pytest.raises(RunError, match=r"checkpoint\.npz is corrupt"):
            self.fit(tmp_path / "r", resume=True)

    def test_an_unfinished_store_says_so_to_plain_zarr(self, tmp_path, monkeypatch):
        output = self.cut_off(tmp_path / "r", monkeypatch)
        assert zarr.open_group(output, mode="r").attrs["complete"] is False


@pytest.mark.parametrize("finished", [False, True])
@pytest.mark.parametrize(
    "settings", [{}, {"criterion": "likelihood", "trim": True}, {"reduce": 2}], ids=str
)
def test_reordered_rows_and_mended_outliers_are_refused(tmp_path, monkeypatch, settings, finished):
    rng, write = np.random.default_rng(0), checkpoint.write
    data = rng.normal(size=(600, 3)) + 6 * (np.arange(600) % 2)[:, None]
    data[5, 1] = -999 if "trim" in settings else 0
    swapped, mended = data[[2, 1, 0, *range(3, 600)]], data.copy()
    mended[5, 1] += 1

    def fit(rows, **more):
        estimator = TypologicalPCA(2, n_init=1, block_size=200, **settings)
        return estimator.fit(rows, output=tmp_path / "r", **more)

    def write_and_stop(*arguments):
        write(*arguments)
        raise KeyboardInterrupt

    if finished:
        fit(data)
    else:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(checkpoint, "write", write_and_stop)
            fit(data)
    for other in (swapped, mended):
        with pytest.raises(InputError, match="the data has changed"):
            fit(other, resume=True)
    assert fit(data, resume=True).converged_


def test_a_finished_wide_fit_refuses_other_data(tmp_path):
    data, classes = np.random.default_rng(0).normal(size=(30, 3000)), np.arange(30) % 3
    first = TypologicalCVA(1).fit(data, classes, output=tmp_path / "r")
    again = TypologicalCVA(1).fit(data, classes, output=tmp_path / "r", resume=True)
    assert np.array_equal(first.eigenvalues_, again.eigenvalues_)
    with pytest.raises(InputError, match="the data has changed"):
        TypologicalCVA(1).fit(data + 1, classes, output=tmp_path / "r", resume=True)


def test_a_mixture_resumes_from_a_first_pass_that_only_skimmed(tmp_path, monkeypatch):
    rows = planted("shifted", 120_000).x
    rows[:, 0] = rows[:, 0] > 0
    model, output, write = TypologicalPCA(3, n_init=1), tmp_path / "fit.zarr", checkpoint.write

    def write_and_stop(job, location, stage):
        write(job, location, stage)
        assert stage.state.typology.skims
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoint, "write", write_and_stop)
        model.fit(rows, output=output)
    with pytest.raises(InputError, match="the data has changed"):
        model.fit(rows * (1 + (np.arange(len(rows)) == 7))[:, None], output=output, resume=True)
    resumed = np.array(model.fit(rows, output=output, resume=True).labels_), model.log_likelihood_
    assert np.array_equal(resumed[0], model.fit(rows).labels_)
    assert resumed[1] == pytest.approx(model.log_likelihood_, abs=1e-6)
