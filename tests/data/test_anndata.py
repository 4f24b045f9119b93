"""AnnData that anndata itself wrote gives the rows and the names that anndata reads back."""

import json
import pickle
import shlex
import sys

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

from typoclass import TypologicalLDA, TypologicalPCA, load
from typoclass.cli import main
from typoclass.data import Source, anndata_arrays, columns_of
from typoclass.data.anndata_tables import unique_names
from typoclass.errors import InputError
from typoclass.tables import import_table, open_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore:.*chained_assignment")

N = 120
GENES = ["CD3E", "CD4", "XIST", "MT-CO1", "MT-ND1", "Phase"]
rng = np.random.default_rng(0)
KIND = np.arange(N) % 2
COUNTS = rng.poisson(np.where(KIND[:, None], [9, 1, 1, 7, 1, 2], [1, 8, 1, 1, 6, 2])).astype("f4")
PCS = rng.normal(size=(N, 3))


def names(words):
    return pd.Index(words, dtype=object)


def cells(make=sp.csr_matrix):
    obs = pd.DataFrame(
        {
            "kind": pd.Categorical.from_codes([-1, *KIND[1:]], names(["T", "B"])),
            "phase": pd.Categorical(np.arange(N) % 3 * 10),
            "unknown": pd.Categorical([np.nan] * N),
            "depth": COUNTS.sum(axis=1),
            "age": pd.array([None, *range(1, N)], "Int64"),
        },
        names([f"cell{i}" for i in range(N)]),
    )
    data = ad.AnnData(make(COUNTS), obs, pd.DataFrame(index=names(GENES)))
    data.raw = data.copy()
    data.layers["log"] = make(np.log1p(COUNTS))
    data.obsm["X_pca"] = PCS
    data.obsm["protein"] = pd.DataFrame({"CD8": PCS[:, 0]}, obs.index)
    return data


def written(data, path):
    with ad.settings.override(allow_write_nullable_strings=True):
        data.write_zarr(path) if path.suffix == ".zarr" else data.write_h5ad(
            path, compression="lzf"
        )
    return path


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return written(cells(), tmp_path_factory.mktemp("cells") / "cells.h5ad")


def read(columns):
    """Return the values and the codes, as a worker would get them."""
    source = Source([columns], block_size=50)
    blocks = [pickle.loads(pickle.dumps(source.loader(b)))() for b in range(source.n_blocks)]
    return [np.concatenate([getattr(b, part) for b in blocks]) for part in ("values", "codes")]


def run(*words, status=0):
    outcome = CliRunner().invoke(main, list(map(str, words)))
    assert outcome.exit_code == status, outcome.output
    return outcome


@pytest.mark.parametrize(
    "suffix, make",
    [(".h5ad", make) for make in (sp.csr_matrix, sp.csc_matrix, np.array)]
    + [(".zarr", sp.csr_matrix)],
)
def test_every_part_is_read(tmp_path, suffix, make):
    with open_table(written(cells(make), tmp_path / f"cells{suffix}")) as table:
        assert [column.name for column in table.select("X")] == GENES
        for spec, expected in {
            "X": COUNTS,
            "MT-*,CD3E": COUNTS[:, [3, 4, 0]],
            "layers/log": np.log1p(COUNTS),
            "raw/X[CD*]": COUNTS[:, :2],
            "obsm/X_pca[1],obsm/protein": PCS[:, [1, 0]],
            "obs/age": np.r_[np.nan, 1:N][:, None],
        }.items():
            assert_array_equal(read(table.select(spec))[0], expected)
        kind, phase = table.select("obs/kind,obs/phase")
        assert (kind.categories, phase.categories) == (("T", "B"), (0, 10, 20))
        assert_array_equal(read([kind])[1][:, 0], [-1, *KIND[1:]])


def test_genes_come_before_other_names(file):
    with open_table(file) as table:
        found = [column.name for column in table.select("X*,Phase,phase,cd4,kind")]
    assert found == ["XIST", "Phase", "obs/phase", "CD4", "obs/kind"]


def test_repeated_genes_are_numbered_as_anndata_numbers_them():
    given = ["A", "B", "A", "A-1", "A", "B"]
    assert unique_names(given) == list(ad.utils.make_index_unique(names(given)))


def test_many_compressed_columns_are_copied_by_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(anndata_arrays, "SCAN_ENTRIES", 200)
    monkeypatch.setattr(anndata_arrays, "BAND_ENTRIES", 250)
    with open_table(written(cells(sp.csc_matrix), tmp_path / "cells.h5ad")) as table:
        assert isinstance(Source([table.select("X")]).reads[0], anndata_arrays.CsrOrigin)
        assert_array_equal(read(table.select("1:6"))[0], COUNTS[:, 1:])


@pytest.mark.parametrize("make", [sp.csr_matrix, sp.csc_matrix, np.array])
def test_an_object_is_read_in_memory_or_from_its_file(tmp_path, make):
    data = cells(make)
    backed = ad.read_h5ad(written(data, tmp_path / "cells.h5ad"), backed="r")
    for each in data, data.raw, backed:
        columns = columns_of(each, "x")
        assert [column.name for column in columns] == GENES
        assert columns[0].origin.lazy == (each is backed)
        assert_array_equal(read(columns)[0], COUNTS)
    assert_array_equal(read(columns_of(data[5:70, ["XIST"]], "x"))[0], COUNTS[5:70, [2]])


def test_an_estimator_takes_genes_by_name_and_cells_by_index():
    data = cells()
    model = TypologicalLDA(1).fit(data, data.obs["kind"])
    dense = TypologicalLDA(1).fit(COUNTS[1:], KIND[1:])
    assert list(model.feature_names_in_) == GENES and model.labels_[0] == -1
    assert_allclose(model.clusters_[0].eigenvalues, dense.clusters_[0].eigenvalues)
    assert_array_equal(model.predict(data[:, ::-1]), model.predict(data))
    with pytest.raises(InputError, match="another order"):
        model.describe(data.obs[::-1])


def test_the_commands_name_the_cells(file, tmp_path):
    result, output = tmp_path / "result.zarr", tmp_path / "cells.csv"
    fit = "--model", "pca", "-x", "CD*,MT-*", "-k", 2, "--n-init", 1, "--no-check"
    assert "obs/kind" in run("fit", file, *fit, "--describe", "obs", "-o", result).output
    expected = TypologicalPCA(2, n_init=1).fit(COUNTS[:, [0, 1, 3, 4]]).labels_
    for command in ("predict", result, file), ("export", result, "--data", file):
        run(*command, "-o", output, "--overwrite")
        found = pd.read_csv(output)
        assert list(found["obs_names"]) == [f"cell{i}" for i in range(N)]
        assert_array_equal(found["cluster"], expected)


def test_inspect_gives_a_line_to_each_matrix(file):
    found = json.loads(run("inspect", file, "--json").stdout)
    x, *_, pca, _ = found["matrices"]
    assert (x["name"], x["n_columns"], x["n_entries"]) == ("X", 6, np.count_nonzero(COUNTS))
    assert (pca["name"], pca["n_entries"]) == ("obsm/X_pca", None)
    assert {c["name"]: c["n_missing"] for c in found["columns"]}["obs/kind"] == 1
    assert shlex.split(found["command"])[3:7] == ["--model", "pca", "-x", "obsm/X_pca"]
    assert "CD3E, CD4, XIST" in run("inspect", file).stdout


def test_the_categories_of_anndata_0_7_are_read(tmp_path):
    with h5py.File(path := written(cells(), tmp_path / "old.h5ad"), "r+") as root:
        root.move("obs/kind/categories", "obs/__categories/kind")
        codes = root.pop("obs/kind")["codes"][:]
        root["obs/kind"] = codes
        root["obs/kind"].attrs["categories"] = root["obs/__categories/kind"].ref
    with open_table(path) as table:
        assert table.select("kind")[0].categories == ("T", "B")


@pytest.mark.parametrize(
    "array, value, words",
    [
        ("X/indices", 6, "indices outside"),
        ("X/indptr", 10**6, "out of order"),
        ("X/data", None, "damaged AnnData"),
        ("obs", None, "not AnnData"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, array, value, words):
    with h5py.File(path := written(cells(), tmp_path / "cells.h5ad"), "r+") as root:
        if value is None:
            del root[array]
        else:
            root[array][3] = value
    with pytest.raises(InputError, match=words), open_table(path) as table:
        read(table.select("X"))


def test_mistakes_are_named(file, tmp_path, monkeypatch):
    (cut := tmp_path / "cut.h5ad").write_bytes(file.read_bytes()[:5000])
    for paths, words in [
        (cut, "or is cut short"),
        (tmp_path / "absent.h5ad", "does not exist"),
        ([file, cut], "read alone"),
    ]:
        with pytest.raises(InputError, match=words), open_table(paths):
            pass
    with pytest.raises(InputError, match="parts are 'X', 'layers/log'"), open_table(file) as table:
        table.select("varm/PCs")
    with pytest.raises(InputError, match="needs no import"):
        import_table(file, tmp_path / "copy.zarr")
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert 'pip install "h5py>=' in run("inspect", file, status=2).output


def test_a_reduced_fit_from_a_file_is_that_of_the_dense_rows(file, tmp_path):
    result, output = tmp_path / "result.zarr", tmp_path / "cells.csv"
    fit = "--model", "pca", "-x", "X", "--reduce", 3, "-k", 2, "--n-init", 1, "--no-check"
    run("fit", file, *fit, "-o", result)
    expected = TypologicalPCA(2, reduce=3, n_init=1).fit(COUNTS)
    loadings = load(result).clusters_[0].loadings
    assert list(loadings.index) == GENES
    assert_allclose(loadings, expected.clusters_[0].loadings, atol=1e-6)
    run("predict", result, written(cells()[:, ::-1].copy(), tmp_path / "new.h5ad"), "-o", output)
    assert_array_equal(pd.read_csv(output)["cluster"], expected.labels_)
