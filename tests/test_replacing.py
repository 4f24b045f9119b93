"""What a cut-off `overwrite` left beside a complete result lets no other fit replace that."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import typoclass
from typoclass import InputError, TypologicalCVA, TypologicalPCA

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")

TRUTH = np.arange(120) % 3
X = np.random.default_rng(0).normal(size=(120, 4)) + 8 * TRUTH[:, None]
EDITED = X + (np.arange(120) == 70)[:, None]
#: How far a replacement has come. "reduced" has only the checkpoint of its reduction.
LEFTOVERS = ("begun", "reduced", "checkpointed", "complete")
EARLY, LATE = LEFTOVERS[:2], LEFTOVERS[2:]


def fit(folder, k, x=X, *, overwrite=False, resume=True, **changes):
    estimator = TypologicalPCA(k, **{"reduce": 2, "n_init": 1} | changes)
    return estimator.fit(x, output=folder / "r", overwrite=overwrite, resume=resume)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder): path.read_bytes() for path in files}


def leave_behind(folder, copies, overwrite):
    """Copy the folder as a kill would leave it, at each stage of a replacement."""
    partial = folder / "r.partial"

    def keep(name):
        if not (copies / name).exists():
            shutil.copytree(folder, copies / name, ignore=shutil.ignore_patterns("*.lock"))

    def watched(source, target, replace=os.replace):
        if Path(target) == folder / "r/zarr.json":
            keep("complete")
        replace(source, target)
        if Path(target) == partial / "zarr.json":
            keep("begun")
        elif Path(target).parent == partial / "work" and Path(target).suffix == ".npz":
            keep("checkpointed" if Path(target).stem == "checkpoint" else "reduced")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "replace", watched)
        return overwrite()


@pytest.fixture(scope="module")
def cut_off(tmp_path_factory):
    """Three clusters being replaced by two: the copies, and the labels of an unbroken run."""
    live, copies = tmp_path_factory.mktemp("live"), tmp_path_factory.mktemp("copies")
    fit(live, 3)
    whole = leave_behind(live, copies, lambda: fit(live, 2, overwrite=True, resume=False))
    return copies, whole.labels_


@pytest.fixture
def folder(cut_off, leftover, tmp_path):
    return shutil.copytree(cut_off[0] / leftover, tmp_path / "out")


@pytest.mark.parametrize("leftover", LEFTOVERS)
def test_no_other_fit_replaces_the_result(folder, leftover):
    before = contents(folder)
    assert sorted(os.listdir(folder)) == ["r", "r.partial"]
    for k in (2, 3):
        for changes in ({"x": EDITED}, {"random_state": 1}, {"reduce": 3}, {"reduce": None}):
            with pytest.raises(InputError, match="holds another fit"):
                fit(folder, k, **changes)
    with pytest.raises(InputError, match=f"n_clusters was {3 if leftover in EARLY else 2} and"):
        fit(folder, 4)
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("leftover", "overwrite"), [(each, True) for each in LEFTOVERS] + [(x, False) for x in LATE]
)
def test_the_replacement_itself_is_finished(cut_off, folder, overwrite):
    fit(folder, 2, overwrite=overwrite)
    assert_array_equal(typoclass.load(folder / "r").labels_, cut_off[1])
    assert os.listdir(folder) == ["r"]


@pytest.mark.parametrize("leftover", EARLY)
def test_before_the_first_pass_resuming_alone_repeats_only_the_result(folder):
    labels = typoclass.load(folder / "r").labels_.compute()
    with pytest.raises(InputError, match=r"n_clusters was 3 and is now 2.*`overwrite=True`"):
        fit(folder, 2)
    fit(folder, 3)
    assert_array_equal(typoclass.load(folder / "r").labels_, labels)
    assert os.listdir(folder) == ["r"]


def from_a_partition(seed, **options):
    start = np.random.default_rng(seed).permutation(TRUTH)
    return TypologicalPCA(3, criterion="likelihood", init=start).fit(X, **options)


def wide(seed, **options):
    x = np.random.default_rng(seed).normal(size=(12, 1001))
    return TypologicalCVA(1).fit(x, TRUTH[:12], **options)


@pytest.mark.parametrize("make", [from_a_partition, wide])
def test_a_fit_that_cannot_be_compared_needs_overwrite(make, tmp_path):
    (live := tmp_path / "live").mkdir()
    make(0, output=live / "r")
    whole = leave_behind(live, tmp_path, lambda: make(1, output=live / "r", overwrite=True))
    before = contents(folder := tmp_path / "begun")
    with pytest.raises(InputError, match=r"may hold another fit.*`overwrite=True`.*r\.partial"):
        make(1, output=folder / "r", resume=True)
    assert contents(folder) == before
    make(1, output=folder / "r", resume=True, overwrite=True)
    assert_array_equal(typoclass.load(folder / "r").eigenvalues_, whole.eigenvalues_)
