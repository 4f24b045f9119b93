"""Local correspondence analysis of two categorical columns, and of tables in files."""

import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import typoclass
from typoclass import InputError, TypoclassWarning, TypologicalCA
from typoclass.data import Source
from typoclass.data.contingency import cells_of_table
from typoclass.tables import open_table

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    x = rng.integers(4, size=1500)
    y = (x + rng.choice(5, size=1500, p=[0.5, 0.3, 0.1, 0.1, 0])) % 5
    return pd.Series(np.array([*"abcd"])[x], name="letter"), pd.Series(y, name="digit")


@pytest.fixture(scope="module")
def fit(rows):
    return TypologicalCA(3).fit(*rows)


def test_rows_give_the_fit_of_their_table(rows, fit):
    table = TypologicalCA(3).fit_table(pd.crosstab(*rows))
    pd.testing.assert_frame_equal(fit.cell_clusters_, table.cell_clusters_)
    assert fit.objective_ == pytest.approx(table.objective_, abs=1e-12)
    of_cell = fit.cell_clusters_.stack()[list(zip(*rows, strict=True))]
    assert_array_equal(fit.labels_, of_cell)
    assert_array_equal(fit.assign(*rows), fit.labels_)
    assert_array_equal(table.assign(*rows), fit.labels_)


@pytest.mark.parametrize("schedule", ["parallel", "sequential"])
def test_zarr_is_streamed_in_two_passes(rows, fit, schedule, tmp_path, monkeypatch):
    x = zarr.create_array(tmp_path / "x", data=pd.factorize(rows[0], sort=True)[0], chunks=(250,))
    y = zarr.create_array(tmp_path / "y", data=rows[1].to_numpy(), chunks=(250,))
    read, loader = [], Source.loader
    monkeypatch.setattr(Source, "loader", lambda self, b: read.append(b) or loader(self, b))
    streamed = TypologicalCA(3, block_size=250, wave_size=4, schedule=schedule).fit(x, y)
    assert sorted(read) == sorted([*range(6)] * 2)
    assert (streamed.n_passes_, streamed.converged_) == (2, True)
    assert_array_equal(streamed.labels_.compute(), fit.labels_)
    assert_array_equal(streamed.assign(x, y).compute(), fit.labels_)


def test_weights_are_repeated_rows_and_missing_rows_are_left_out(rows):
    x, y = rows[0].where(np.arange(1500) % 100 > 0), rows[1]
    weights = np.random.default_rng(1).integers(3, size=1500)
    weighted = TypologicalCA().fit(x, y, weights)
    repeated = TypologicalCA().fit(x.repeat(weights), y.repeat(weights))
    assert_array_equal(weighted.labels_.repeat(weights), repeated.labels_)
    assert_array_equal(weighted.labels_ < 0, x.isna() | (weights == 0))
    assert_allclose(weighted.eigenvalues_, repeated.eigenvalues_, atol=1e-13)


def test_a_partition_that_cuts_cells_is_analysed_as_given_and_then_improved(rows):
    init = (np.arange(1500) % 3 == 0).astype(int)
    given = TypologicalCA(init=init, max_passes=1).fit(*rows)
    assert_array_equal(given.labels_, init)
    assert (given.n_passes_, given.converged_) == (1, False)
    for i in (0, 1):
        alone = TypologicalCA(1).fit(rows[0][init == i], rows[1][init == i])
        assert_allclose(given.eigenvalues_[i], alone.eigenvalues_[0], atol=1e-13)

    improved = TypologicalCA(init=init).fit(*rows)
    assert improved.history_[0] == given.objective_ > improved.history_[1]
    assert_array_equal(improved.assign(*rows), improved.labels_)


def test_a_partition_that_whole_cells_cannot_match_is_kept():
    tables = np.array([np.outer([4, 2, 2], [3, 1, 1]), np.outer([1, 1, 2], [1, 2, 3])])
    init, x, y = np.indices(tables.shape).reshape(3, -1)
    kept = TypologicalCA(goal="independence", init=init, min_cluster_size=0.3)
    kept.fit(x, y, tables.ravel())
    assert_array_equal(kept.labels_, init)
    assert kept.converged_
    assert any("shares 9 of its cells" in note for note in kept.notes_)


def test_a_result_is_a_fixed_point(rows, fit):
    again = TypologicalCA(3, init=fit.labels_).fit(*rows)
    assert_array_equal(again.labels_, fit.labels_)
    assert (again.n_passes_, again.converged_) == (1, True)


def test_new_rows_may_lack_categories_or_bring_one(rows, fit):
    x, y = rows
    some = (x != "a") & (y != 0)
    for whole, part in zip(fit.transform(x, y), fit.transform(x[some], y[some]), strict=True):
        assert_allclose(part, whole[some], atol=1e-13)
    assert_allclose(fit.transform(x[some]), fit.transform(x)[some], atol=1e-13)
    with pytest.warns(TypoclassWarning, match="did not see.*'z'"):
        assert fit.assign(["z", "b"], [1, 1]).tolist() == [-1, fit.cell_clusters_.loc["b", 1]]
    assert fit.predict(["c", "z", "a"]).tolist() == [2, None, 0]


def test_scores_are_standard_coordinates(rows):
    fit = TypologicalCA(1).fit(*rows)
    (cluster,), roots = fit.clusters_, np.sqrt(fit.eigenvalues_)
    of_x, of_y = fit.transform(*rows)
    assert_allclose(of_x * roots, cluster.row_coordinates.loc[rows[0]], atol=1e-13)
    assert_allclose(of_y * roots, cluster.column_coordinates.loc[rows[1]], atol=1e-13)


def test_an_unseen_cell_joins_the_cluster_that_has_its_row_and_column():
    counts = np.array([[0, 9, 0, 0], [9, 9, 0, 0], [0, 0, 5, 5], [0, 0, 5, 0]])
    init = np.repeat([0, 1], 8)
    fit = TypologicalCA(init=init, max_passes=1).fit_table(counts)
    assert fit.assign([0, 3, 0], [0, 3, 2]).tolist() == [0, 1, 1]


def test_save_and_load(rows, fit, tmp_path):
    fit.save(tmp_path / "result.zarr")
    loaded = typoclass.load(tmp_path / "result.zarr")
    pd.testing.assert_frame_equal(loaded.cell_clusters_, fit.cell_clusters_)
    assert_array_equal(loaded.assign(*rows), fit.labels_)
    stored = zarr.open_array(tmp_path / "result.zarr" / "tables" / "counts", mode="r")
    assert_array_equal(stored[:].sum(axis=0), pd.crosstab(*rows))


def test_more_than_two_columns_are_refused(rows):
    with pytest.raises(InputError, match="fit_table"):
        TypologicalCA().fit(pd.concat(rows, axis=1), rows[1])


def test_a_table_in_a_file(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("year,town,yes,no\n2001,York,1,2\n2002,Bath,3,4\n2003,Ely,5,0\n")
    with open_table(path) as table:
        source = cells_of_table(table, None, "yes,no")
        named = [variable.categories for variable in source.variables.categorical]
        assert named == [("York", "Bath", "Ely"), ("yes", "no")]
        assert source.loader(0)().weights.tolist() == [1, 2, 3, 4, 5, 0]
        by_year = cells_of_table(table, "year", None).variables.categorical
        assert [variable.categories for variable in by_year] == [(2001, 2002, 2003), ("yes", "no")]
        with pytest.raises(InputError, match="'town' holds text"):
            cells_of_table(table, "year", "town,yes")
