"""One cluster is the classical analysis: R's cancor, as recorded by reference/cancor.R."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_allclose

from typoclass import TypologicalCCA
from typoclass.datasets import load_penguins

REFERENCE = Path(__file__).parent / "reference"
CANCOR = json.loads((REFERENCE / "cancor.json").read_text())
TABLES = {"penguins": load_penguins, "savings": lambda: pd.read_csv(REFERENCE / "savings.csv")}


def cosines(columns, scores):
    """Correlations, if the columns are centred: (variables, axes)."""
    norms = np.outer(np.linalg.norm(columns, axis=0), np.linalg.norm(scores, axis=0))
    return columns.T @ scores / norms


@pytest.fixture(params=[True, False], ids=["centred", "uncentred"])
def center(request):
    return request.param


@pytest.fixture(params=TABLES)
def r(request, center):
    """A data set with R's answer, brought to our scale and signs."""
    record = CANCOR[request.param]
    answer = record["centred" if center else "uncentred"]
    table = TABLES[request.param]().dropna(subset=record["x"] + record["y"])
    x_table, y_table = table[record["x"]], table[record["y"]]
    x, y = (t.to_numpy(float) - center * t.mean().to_numpy() for t in (x_table, y_table))

    # R's scores have unit sum of squares; ours have unit mean square.
    a, b = (np.sqrt(len(table)) * np.array(answer[name]) for name in ("xcoef", "ycoef"))
    signs = [np.sign(max(axis, key=abs)) for axis in cosines(x, x @ a).T]
    a, b = a * signs, b * signs
    return SimpleNamespace(
        x=x_table,
        y=y_table,
        correlations=np.array(answer["cor"]),
        x_weights=a,
        y_weights=b,
        x_scores=x @ a,
        y_scores=y @ b,
        x_loadings=cosines(x, x @ a),
        y_loadings=cosines(y, y @ b),
    )


def classical(x, y, **settings):
    return TypologicalCCA(n_clusters=1, n_components=2, **settings).fit(x, y)


def assert_equals_r(model, r):
    assert_allclose(model.eigenvalues_, [r.correlations**2], rtol=1e-8)
    for name in ("correlations", "x_weights", "y_weights", "x_loadings", "y_loadings"):
        ours = getattr(model.clusters_[0], name)
        assert_allclose(ours, getattr(r, name), rtol=1e-8, err_msg=name)


@pytest.mark.parametrize("block_size", [1, 7, 49, 1000])
def test_arrays_equal_cancor_at_any_block_size(r, center, block_size):
    model = classical(r.x.to_numpy(), r.y.to_numpy(), center=center, block_size=block_size)
    assert_equals_r(model, r)


@pytest.mark.parametrize("block_size", [16, 40, 1000])
def test_zarr_equals_cancor_at_any_block_size(r, center, block_size, tmp_path):
    x, y = (
        zarr.create_array(tmp_path / name, data=table.to_numpy(float), chunks=(16, table.shape[1]))
        for name, table in (("x", r.x), ("y", r.y))
    )
    assert_equals_r(classical(x, y, center=center, block_size=block_size), r)


def test_scores_equal_cancor(r, center):
    x_scores, y_scores = classical(r.x, r.y, center=center).transform(r.x, r.y)
    assert_allclose(x_scores, r.x_scores, atol=1e-8)
    assert_allclose(y_scores, r.y_scores, atol=1e-8)


def test_redundancy_is_the_share_of_a_set_that_the_other_explains(r, center):
    redundancy = classical(r.x, r.y, center=center).clusters_[0].redundancy
    for side, loadings in (("x", r.x_loadings), ("y", r.y_loadings)):
        assert_allclose(redundancy[side], (loadings**2).mean(0) * r.correlations**2, rtol=1e-8)


def test_tables_carry_the_column_names(r, center):
    local = classical(r.x, r.y, center=center).clusters_[0]
    assert list(local.x_weights.index) == list(local.x_loadings.index) == list(r.x)
    assert list(local.y_weights.index) == list(local.y_loadings.index) == list(r.y)
    assert list(local.x_weights) == list(local.correlations.index) == list(local.redundancy.index)
