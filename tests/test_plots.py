"""The plots show the result's own numbers, for every model, on a figure with no pyplot."""

import io
import runpy
from dataclasses import replace
from functools import cache
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import chi2

import typoclass as tc
from typoclass import InputError, plots

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")

EXAMPLES = Path(__file__).parents[1] / "examples"
rng = np.random.default_rng(0)
CLASS = np.arange(120) % 3
X = rng.normal(size=(120, 3)) + 2 * np.eye(3)[CLASS]
Y = X[:, :2] + rng.normal(size=(120, 2))
MIXED = pd.DataFrame({"a": X[:, 0] + 1e6, "b": np.array(list("pqr"))[CLASS]})
WIDE = rng.normal(size=(12, 40)) + rng.normal(size=(3, 40))[CLASS[:12]]
COUNTS = np.array([[30, 5, 0, 2], [4, 25, 6, 3], [1, 7, 20, 9], [2, 3, 8, 15]])


def plug_in():
    model = runpy.run_path(str(EXAMPLES / "redundancy.py"))["Redundancy"]()
    return tc.TypologicalAnalysis(1, model=model).fit(X, Y)


FITS = {
    "cca": lambda: tc.TypologicalCCA(2, n_init=1).fit(X, Y),
    "one axis": lambda: tc.TypologicalCCA(1, 1).fit(X, Y),
    "mixed": lambda: tc.TypologicalCCA(1).fit(MIXED, Y),
    "gcca": lambda: tc.TypologicalGCCA(1).fit(X),
    "plug-in": plug_in,
    "lda": lambda: tc.TypologicalLDA(2, n_init=1).fit(X, CLASS),
    "two classes": lambda: tc.TypologicalLDA(1).fit(X, CLASS > 0),
    "cva": lambda: tc.TypologicalCVA(1).fit(X, CLASS),
    "singular": lambda: tc.TypologicalCVA(1).fit(WIDE, CLASS[:12]),
    "wide": lambda: tc.TypologicalCVA(1).fit(np.pad(WIDE, [(0, 0), (0, 1000)]), CLASS[:12]),
    "ca": lambda: tc.TypologicalCA(2, n_init=1).fit_table(COUNTS),
    "two columns": lambda: tc.TypologicalCA(1).fit_table(COUNTS[:, :2]),
}


@cache
def fitted(name):
    return FITS[name]()


def unsampled(name):
    return replace(fitted(name)._result, sample=None)


def draw(name, fit, **options):
    name, *view = name.split(":")
    ax = Figure().subplots()
    assert getattr(plots, name)(fit, *view, ax=ax, **options) is ax
    return ax


def points(ax):
    return np.vstack([each.get_offsets() for each in ax.collections if hasattr(each, "get_sizes")])


def marks(ax):
    return np.vstack([line.get_xydata() for line in ax.lines if len(line.get_xdata()) == 1])


def in_order(rows):
    return rows[np.argsort(rows[:, 0])]


@pytest.mark.parametrize("name", FITS)
def test_every_applicable_plot_draws_finite_data(name):
    for plot in plots.applicable(fitted(name)):
        options = [{}]
        if plot in ("factor_plane", "canonical_means", "metric_view:combined"):
            options.append({"cluster": 0})
        for fit, chosen in zip((fitted(name), unsampled(name)), options, strict=False):
            ax = draw(plot, fit, **chosen)
            for panel in ax.child_axes or [ax]:
                assert panel.has_data(), plot
                assert np.isfinite(panel.dataLim.get_points()).all(), plot


@pytest.mark.parametrize("name", ["cca", "cva", "ca"])
def test_the_other_plots_are_refused(name):
    every = {plot for each in ("singular", "ca") for plot in plots.applicable(fitted(each))}
    others = every - set(plots.applicable(fitted(name)))
    assert others
    for plot in others:
        with pytest.raises(InputError, match="applicable"):
            draw(plot, fitted(name))


@pytest.mark.parametrize(
    ("plot", "options", "words"),
    [
        ("factor_plane", {"cluster": -1}, "from 0 to 1"),
        ("factor_plane", {"axes": (0, 1)}, "from 1 to 2"),
        ("loadings", {"most": 0}, "from 1 up"),
        ("profiles", {"group": "none"}, "no group"),
        ("metric_view:null", {}, "one of"),
    ],
)
def test_bad_options(plot, options, words):
    with pytest.raises(InputError, match=words):
        draw(plot, fitted("lda"), **options)


def test_an_estimator_must_be_fitted():
    with pytest.raises(InputError, match="call fit"):
        plots.convergence(tc.TypologicalCCA())


def test_a_path_gives_the_same_picture(tmp_path):
    fitted("cca").save(tmp_path / "result.zarr")
    stored, held = (draw("factor_plane", f) for f in (tmp_path / "result.zarr", fitted("cca")))
    np.testing.assert_allclose(points(stored), points(held))


def test_x_against_y_shows_the_canonical_correlation():
    fit = fitted("cca")
    shown = points(draw("factor_plane", fit, cluster=1, axes=2))
    assert len(shown) == fit.cluster_sizes_[1]
    assert np.corrcoef(shown.T)[0, 1] == pytest.approx(fit.clusters_[1].correlations[2])


@pytest.mark.parametrize("name", ["cca", "mixed", "gcca", "one axis", "plug-in"])
def test_an_ellipse_has_the_mean_and_covariance_of_its_rows(name):
    rows = np.asarray(draw("factor_plane", fitted(name)).collections[0].get_offsets())
    edge = draw("factor_plane", unsampled(name)).patches[0].get_xy() - rows.mean(axis=0)
    squares = (edge @ np.linalg.inv(np.cov(rows.T, ddof=0)) * edge).sum(axis=1)
    np.testing.assert_allclose(squares, chi2.ppf(0.95, 2), rtol=1e-5)


def test_loadings_are_correlations_and_both_sets_get_a_turn():
    fit = fitted("one axis")
    scores = fit.transform(X, Y)
    best = [
        max((np.corrcoef(column, score[:, 0])[0, 1] for column in data.T), key=abs)
        for data, score in zip((X, Y), scores, strict=True)
    ]
    np.testing.assert_allclose([b.get_width() for b in draw("loadings", fit, most=2).patches], best)


def test_circles_lie_about_the_canonical_means():
    ax = draw("canonical_means", fitted("cva"))
    means = fitted("cva").clusters_[0].canonical_means.to_numpy()
    np.testing.assert_allclose(marks(ax), means)
    radius = np.sqrt(chi2.ppf(0.95, 2) / (120 - 3) / 40)
    for circle, mean in zip(ax.patches, means, strict=True):
        np.testing.assert_allclose(np.linalg.norm(circle.get_xy() - mean, axis=1), radius)


def test_profiles_add_up_to_the_mean_of_the_group():
    total, first, second = (
        line.get_ydata() for line in draw("profiles", fitted("cva"), group=1).lines[:3]
    )
    np.testing.assert_allclose(total, X[CLASS == 1].mean(axis=0) - X.mean(axis=0))
    np.testing.assert_allclose(first + second, total)


def test_profiles_of_unlike_units_are_standardised():
    ax = draw("profiles", tc.TypologicalCVA(1).fit(X * [1, 1, 1000], CLASS), group=1)
    expected = (X[CLASS == 1].mean(axis=0) - X.mean(axis=0)) / X.std(axis=0)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), expected)
    assert "SD" in ax.get_ylabel()


def test_andrews_curves_keep_distances():
    first, second, _ = draw("andrews_curves", fitted("cva")).lines
    integral = np.trapezoid((first.get_ydata() - second.get_ydata()) ** 2, first.get_xdata())
    assert integral == pytest.approx(np.pi * fitted("cva").clusters_[0].distances.loc[0, 1] ** 2)


def test_the_combined_view_has_one_space_s_means_and_the_other_s_spread():
    inside, outside, both = (
        draw(f"metric_view:{view}", fitted("singular"))
        for view in ("range", "intersection", "combined")
    )
    expected = tc.TypologicalCVA(1, metric="intersection").fit(WIDE, CLASS[:12]).clusters_[0]
    np.testing.assert_allclose(marks(outside), expected.canonical_means)
    np.testing.assert_allclose(marks(both), marks(outside))
    factor = float(both.get_title("left").split("×")[1])
    spread = [points(ax) - marks(ax).repeat(4, axis=0) for ax in (inside, both)]
    np.testing.assert_allclose(factor * spread[0], spread[1])


@pytest.mark.parametrize("view", ["range", "combined"])
def test_the_wide_route_gives_the_same_view(view):
    assert fitted("wide")._result.wide and not fitted("singular")._result.wide
    wide, plain = (points(draw(f"metric_view:{view}", fitted(n))) for n in ("wide", "singular"))
    np.testing.assert_allclose(in_order(abs(wide)), in_order(abs(plain)), atol=1e-8)


def test_the_map_and_the_cells_are_those_of_the_fit():
    fit = fitted("ca")
    local = fit.clusters_[0]
    both = np.vstack([local.row_coordinates, local.column_coordinates])[:, :2]
    np.testing.assert_allclose(points(draw("correspondence_map", fit, cluster=0)), both)
    shown = np.full(COUNTS.shape, -1)
    for cluster, cells in enumerate(draw("cell_clusters", fit).collections):
        column, row = cells.get_offsets().astype(int).T
        shown[row, column] = cluster
    np.testing.assert_array_equal(shown, fit.cell_clusters_)


def test_a_cluster_with_no_axis_says_so():
    fit = tc.TypologicalLDA(2, init=(CLASS == 0).astype(int), criterion="likelihood")
    fit.fit(X + 100 * (CLASS == 0)[:, None], CLASS)
    for plot in ("factor_plane", "loadings", "canonical_means", "profiles", "andrews_curves"):
        assert "has no" in draw(plot, fit, cluster=1).texts[0].get_text()


@pytest.mark.filterwarnings("ignore:Glyph")
def test_names_stay_text():
    names = np.array([r"$\nothing{$", "_hidden", "企鹅\0" + "long" * 50 + "end"])
    fit = tc.TypologicalLDA(1).fit(pd.DataFrame(X, columns=names), names[CLASS])
    for plot in ("factor_plane", "loadings", "profiles"):
        page = io.StringIO()
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            draw(plot, fit).figure.savefig(page, format="svg")
        for text in (r">$\nothing{$<", ">_hidden<", ">企鹅 long", "end<"):
            assert text in page.getvalue(), plot
        assert "long" * 8 not in page.getvalue()


def test_colours_are_distinct_and_keep_their_clusters():
    assert len(set(plots.colours(20))) == 20
    assert plots.colours(50)[:3] == plots.colours(3)
    drawn = [each.get_facecolor()[0] for each in draw("factor_plane", fitted("cca")).collections]
    assert [matplotlib.colors.to_hex(each).upper() for each in drawn] == plots.colours(2)


def test_a_map_of_one_axis_among_two_leaves_the_fit_as_it_was():
    counts = np.outer([1, 2, 3], [3, 2, 1]) + 5 * np.outer([1, 0, 0], [0, 0, 1])
    fit = tc.TypologicalCA(1, 2).fit_table(counts)
    before = fit.clusters_[0].row_coordinates.copy()
    rows, columns = plots.correspondence_map(fit, ax=Figure().add_subplot()).collections
    assert (set(rows.get_offsets()[:, 1]), set(columns.get_offsets()[:, 1])) == ({0.5}, {-0.5})
    assert fit.clusters_[0].row_coordinates.equals(before)
