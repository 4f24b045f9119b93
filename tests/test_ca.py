"""Local correspondence analysis: R's numbers, the paper's identities, and the search."""

import json
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2_contingency

from typoclass import InputError, TypoclassWarning, TypologicalCA
from typoclass.models.ca.inertia import FilledCells, principal_axes
from typoclass.models.cell_model import SplitRequest

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")
R = json.loads((Path(__file__).parent / "reference" / "ca.json").read_text())


def from_r(name):
    return pd.DataFrame(R[name]["counts"], R[name]["rows"], R[name]["columns"])


def inertias(table):
    """The eigenvalues of eq. (21), less the trivial one."""
    table = table[table.any(axis=1)][:, table.any(axis=0)]
    matrix = (table / table.sum(axis=1)[:, None]) @ (table / table.sum(axis=0)).T
    return np.sort(np.linalg.eigvals(matrix).real)[::-1][1:]


def objective(counts, split, k, m, goal, floor):
    tables = [counts * (split == i) for i in range(k)]
    if min(table.sum() for table in tables) < floor * counts.sum():
        return np.inf
    total = sum(inertias(table)[:m].sum() for table in tables)
    return total if goal == "independence" else k * m - total


@pytest.mark.parametrize("name", ["smoke", "caith"])
def test_one_cluster_equals_r(name):
    theirs, fit = R[name], TypologicalCA(1).fit_table(from_r(name))
    (ours,) = fit.clusters_
    assert_allclose(fit.eigenvalues_[0], theirs["inertias"], rtol=1e-11)
    assert_allclose(ours.chi_square[["chi2", "df"]], [theirs["chi2"], theirs["df"]], rtol=1e-13)
    assert_allclose(ours.inertias["share"].sum(), 1)
    # Our sign makes positive the row whose indicator correlates most with the axis.
    masses = np.array(theirs["row"]["masses"])[:, None]
    loadings = theirs["row"]["coordinates"] * np.sqrt(masses / (1 - masses))
    signs = np.sign(loadings[np.abs(loadings).argmax(axis=0), range(3)])
    for side, part in product(["row", "column"], theirs["row"]):
        table = getattr(ours, f"{side}_{part}")
        expected = np.array(theirs[side][part]) * (signs if part == "coordinates" else 1)
        assert_allclose(table, expected, atol=1e-12)
        assert list(table.index) == theirs[f"{side}s"]


@pytest.mark.parametrize("search", ["transfers", "factors"])
@pytest.mark.parametrize("goal", ["association", "independence"])
def test_tables_sum_to_the_input_and_w_is_that_of_section_3_3(goal, search):
    counts = from_r("caith")
    fit = TypologicalCA(3, goal=goal, search=search, min_cluster_size=0.2).fit_table(counts)
    tables = [cluster.counts.to_numpy() for cluster in fit.clusters_]
    assert_array_equal(sum(tables), counts)
    assert_array_equal(tables, [counts * (fit.cell_clusters_ == i) for i in range(3)])
    assert_array_equal(fit.labels_, fit.cell_clusters_.to_numpy().ravel())
    assert fit.cluster_sizes_.min() >= 0.2 * 5387

    trimmed = [t[t.any(axis=1)][:, t.any(axis=0)] for t in tables]
    phi2 = [chi2_contingency(t, correction=False).statistic / t.sum() for t in trimmed]
    assert_allclose([cluster.chi_square["phi2"] for cluster in fit.clusters_], phi2, atol=1e-12)
    expected = sum(phi2) if goal == "independence" else 3 * (4 - 1) - sum(phi2)
    assert fit.objective_ == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("shape", "k", "m", "goal", "floor"),
    [
        ((3, 3), 2, 2, "association", 0.02),
        ((2, 3), 3, 1, "association", 0.02),
        ((3, 3), 2, 2, "association", 0.4),
        ((3, 3), 2, 1, "association", 0.3),
        ((3, 3), 2, 2, "independence", 0.3),
    ],
)
def test_tiny_tables_reach_the_optimum_of_exhaustive_search(shape, k, m, goal, floor):
    for counts in np.random.default_rng(0).integers(1, 50, (3, *shape)):
        splits = np.array(list(product([0], *[range(k)] * (counts.size - 1)))).reshape(-1, *shape)
        best = min(objective(counts, split, k, m, goal, floor) for split in splits)
        fit = TypologicalCA(k, m, goal=goal, min_cluster_size=floor).fit_table(counts)
        assert fit.objective_ == pytest.approx(best, abs=1e-10)


@given(st.integers(0, 10**6), st.sampled_from(["association", "independence"]), st.integers(2, 3))
def test_no_single_transfer_improves_the_result(seed, goal, m):
    rng = np.random.default_rng(seed)
    counts = rng.lognormal(0, 2, (4, 5)) * (rng.random((4, 5)) < 0.9)
    start = rng.permutation(20).reshape(4, 5) % 2
    fit = TypologicalCA(2, m, goal=goal, init=start, min_cluster_size=0).fit_table(counts)
    split = fit.cell_clusters_.to_numpy()
    assert fit.history_[0] == pytest.approx(objective(counts, start, 2, m, goal, 0), abs=1e-10)
    assert fit.objective_ == pytest.approx(objective(counts, split, 2, m, goal, 0), abs=1e-10)
    assert (np.diff(fit.history_) < 0).all()
    for cell in map(tuple, np.argwhere(counts)):
        moved = split.copy()
        moved[cell] = 1 - moved[cell]
        assert objective(counts, moved, 2, m, goal, 1e-300) > fit.objective_ - 1e-9


def test_two_laid_over_patterns_are_parted():
    first, second = np.eye(12), np.roll(np.eye(12), 5, axis=1)
    fit = TypologicalCA(2).fit_table(30 * first + 20 * second)
    assert_array_equal(fit.cell_clusters_, first + 2 * second - 1)
    assert fit.objective_ == pytest.approx(0, abs=1e-12)
    assert sum("12 disconnected parts" in note for note in fit.notes_) == 2


def test_two_independent_tables_are_parted():
    counts = np.vstack([np.outer([1, 2, 3], [9, 1, 4, 2]), np.outer([3, 1, 1], [1, 8, 2, 7])])
    fit = TypologicalCA(2, goal="independence").fit_table(counts)
    assert fit.objective_ == pytest.approx(0, abs=1e-12)
    assert_array_equal(fit.clusters_[0].counts[:3], counts[:3])
    assert not fit.notes_


def test_fixed_factors_improve_a_start():
    counts, start = from_r("caith"), np.random.default_rng(0).integers(2, size=(4, 5))
    for goal in ("association", "independence"):
        fit = TypologicalCA(goal=goal, search="factors", init=start).fit_table(counts)
        assert fit.history_[1] < fit.history_[0]


def test_the_fixed_factor_rule_is_the_change_in_the_criterion_of_section_3_2():
    counts, labels = from_r("smoke").to_numpy(float), np.arange(20) % 3
    cells = FilledCells.of(counts, SplitRequest(3, 2, 0.0), 1.0)
    factors = [principal_axes(table, 2) for table in cells.tables(labels)]

    def w(split):
        total = 0.0
        for table, (a, b, root) in zip(cells.tables(split), factors, strict=True):
            for j in np.flatnonzero(root):
                errors = np.subtract.outer(a[:, j], root[j] * b[:, j])
                total += (table * errors**2).sum() / (table.T * a[:, j] ** 2).sum()
        return total

    moves = product(range(20), range(3))
    direct = [w(labels) - w(np.where(np.arange(20) == cell, i, labels)) for cell, i in moves]
    assert_allclose(cells.fixed_factor_gains(labels).ravel(), direct, atol=1e-12)


def test_an_empty_row_and_column_are_named():
    counts = pd.DataFrame([[30, 10, 0], [10, 30, 0], [0, 0, 0]], [*"abc"], [*"xyz"])
    with pytest.warns(TypoclassWarning, match="no counts in row 'c' or column 'z'"):
        fit = TypologicalCA(1).fit_table(counts)
    assert_allclose(fit.eigenvalues_, [[0.25, 0]], atol=1e-15)
    assert all(np.isfinite(table).all(axis=None) for table in fit.clusters_[0].tables().values())
    assert sum("row 'c'" in note for note in TypologicalCA(2).fit_table(counts).notes_) == 1


def test_a_single_row_is_called_trivially_independent():
    fit = TypologicalCA(goal="independence").fit_table([[5, 1, 9], [2, 8, 3]])
    assert sum("0 by necessity" in note for note in fit.notes_) == 2


@pytest.mark.parametrize("scale", [1e-150, 1e100])
def test_the_unit_of_the_counts_does_not_matter(scale):
    plain, scaled = (TypologicalCA().fit_table(from_r("caith") * s) for s in (1, scale))
    assert_array_equal(plain.labels_, scaled.labels_)
    assert scaled.objective_ == pytest.approx(plain.objective_)


@pytest.mark.parametrize(
    ("counts", "options", "words"),
    [
        ([[1, -2], [3, 4]], {}, "row 0, column 1 is -2"),
        ([[1, 2], [np.nan, 4]], {}, "row 1, column 0 is missing"),
        ([[0, 0], [0, 0]], {}, "0 counts above zero"),
        ([1, 2, 3], {}, "3 × 1"),
        (pd.DataFrame({"a": ["x", "y"], "b": [1, 2]}), {}, "'a' holds text"),
        (pd.DataFrame([[1, 2], [3, 4]], ["a", "a"]), {}, "2 rows named 'a'"),
        ([[97, 1], [1, 1]], {"min_cluster_size": 0.3}, "no way to share"),
        ([[1, 2], [3, 4]], {"init": np.zeros((4, 1))}, "the table's shape"),
        ([[1, 2], [3, 4]], {"goal": "max"}, "`goal` must be"),
        ([[1, 2], [3, 4]], {"criterion": "likelihood"}, "no criterion"),
    ],
)
def test_bad_tables_and_options_are_refused(counts, options, words):
    with pytest.raises(InputError, match=words):
        TypologicalCA(**options).fit_table(counts)
