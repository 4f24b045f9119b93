"""Labels along time and on the map, against counts made directly."""

import pickle
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import typoclass as tc
from typoclass import plots
from typoclass.cli import main
from typoclass.data.coordinates import DATES, coordinate_of
from typoclass.plots import grids, label_plots
from typoclass.report import figures
from typoclass.results.labels import StoredLabels
from typoclass.results.store import read_result

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")

COORDINATES = {
    "time": pd.date_range("2001-03-01", periods=450, freq="6h"),
    "lat": ("lat", [60.0, 50.0, 45.0], {"units": "degrees_north"}),
    "lon": [0, 10, 20, 30],
}
DAYS = (COORDINATES["time"] - pd.Timestamp(0)) / pd.Timedelta(days=1)


@pytest.fixture(scope="module")
def fields():
    """The north-west, and later the whole west, lies far from the rest. One cell is masked."""
    time, lat, lon = np.indices((450, 3, 4))
    apart = (lon < 2) & ((lat == 0) | (time >= 300))
    values = np.random.default_rng(0).normal(size=(2, *apart.shape)) + 12 * apart
    values[:, :, 2, 3] = np.nan
    dims = tuple(COORDINATES)
    return xr.Dataset({"a": (dims, values[0]), "b": (dims, values[1])}, COORDINATES)


@pytest.fixture(scope="module")
def fit(fields):
    return tc.TypologicalPCA(2, criterion="likelihood", n_init=1).fit(fields)


def test_the_scales_of_a_store_and_of_a_dataset_are_kept(fields, fit, tmp_path):
    fields.to_zarr(tmp_path / "fields.zarr", consolidated=False)
    options = ["--model", "pca", "-x", "a,b", "-k", "1", "--criterion", "likelihood", "-o"]
    CliRunner().invoke(main, ["fit", str(tmp_path / "fields.zarr"), *options, str(tmp_path / "r")])
    for result in (read_result(tmp_path / "r"), pickle.loads(pickle.dumps(fit))._result):
        time, lat, _ = result.coordinates.values()
        assert (time.units, len(time.values)) == (DATES, 150)
        np.testing.assert_allclose(time.at(np.arange(450)), DAYS, rtol=1e-12)
        assert lat == ([60, 50, 45], 1, "degrees_north")


@pytest.mark.parametrize("values", [["a", "b"], [1, 3, 2], [1.0, np.inf], [5]])
def test_only_numbers_in_order_make_a_scale(values):
    assert coordinate_of(len(values), np.array(values).__getitem__, {}) is None


@pytest.mark.parametrize(
    ("units", "calendar", "first"),
    [
        ("hours since 1970-1-3 00:00:0.0", "gregorian", 3.0),
        ("days since 1970-01-03", "360_day", None),
        ("days since 1500-01-01", "standard", None),
        ("months since 1970-01-01", "standard", None),
    ],
)
def test_times_are_dates_only_in_todays_calendar(units, calendar, first):
    found = coordinate_of(2, np.array([24, 48]).__getitem__, {"units": units, "calendar": calendar})
    assert (found.values[0], found.units) == ((first, DATES) if first else (24, units))


def draw(name, fit, **options):
    return getattr(plots, name)(fit, ax=Figure().subplots(), **options)


def test_shares_along_time_are_those_of_the_labels(fit):
    ax, pairs = draw("labels_along", fit), fit.labels_.reshape(225, -1)
    tops, edges, _ = ax.patches[0].get_data()
    np.testing.assert_allclose(tops, (pairs == 0).sum(axis=1) / (pairs >= 0).sum(axis=1))
    np.testing.assert_allclose(edges[:-1], DAYS[::2] - 1 / 8)
    assert {"Apr", "May"} <= {label.get_text() for label in ax.get_xticklabels()}


def test_the_map_has_north_up_and_leaves_the_mask_blank(fit):
    ax = draw("label_map", fit, cluster=1)
    (mesh,) = ax.collections
    shares = np.where(fit.labels_ < 0, np.nan, fit.labels_ == 1).mean(axis=0)
    np.testing.assert_allclose(mesh.get_array().filled(np.nan), shares)
    assert mesh.get_coordinates()[:, 0, 1].tolist() == [65, 55, 47.5, 42.5]
    assert (ax.get_ylim(), ax.get_ylabel()) == ((42.5, 65), "lat (degrees north)")
    colours = draw("label_map", fit).collections[0].get_array()
    assert [to_hex(colours[j, 0]).upper() for j in (1, 0)] == plots.colours(2)
    np.testing.assert_allclose(colours[:, [0, 3], 3], [[1, 1], [2 / 3, 1], [2 / 3, 0]])


@given(shape=st.tuples(*[st.integers(2, 9)] * 3), chunk=st.integers(1, 99), most=st.integers(1, 9))
def test_chunks_and_runs_change_no_count(fit, shape, chunk, most):
    own = np.random.default_rng(0).choice([-4, -3, -1, 0, 1], shape)  # the first two are outliers
    result = replace(
        fit._result, labels=own.ravel(), row_shape=tuple(zip("abc", shape, strict=True))
    )
    a, _, c = (each._replace(most=most) for each in label_plots.dimensions_of(result))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(label_plots, "CHUNK_ROWS", chunk)
        counts = label_plots.count_labels(result, [c, a]).counts
    expected = np.zeros((2, c.n_runs, a.n_runs), int)
    for (i, _, j), label in np.ndenumerate(own):
        if label != -1:
            expected[int(label in (1, -4)), j // c.run, i // a.run] += 1
    assert (counts == expected).all() and max(counts.shape[1:]) <= most


@pytest.mark.parametrize(
    ("dims", "expected"),
    [
        ("lon lat time", "lat lon"),
        ("time y x level", "y x"),
        ("time station", "station time"),
        ("time lat", "lat time"),
        ("member time row column", "row column"),
    ],
)
def test_the_sides_of_a_map(dims, expected):
    dimensions = [grids.Dimension(name, 5) for name in dims.split()]
    assert [dimensions[j].name for j in grids.sides(dimensions)] == expected.split()


def test_the_page_has_time_and_maps_and_outlives_its_labels(fit, tmp_path):
    def pictures(result):
        shown = islice(figures.sections(result), 2, 4)
        return [bool(each.data) for s in shown for panel in s.panels for each in panel.pictures]

    assert pictures(fit._result) == [True] * 4
    gone = StoredLabels(str(tmp_path / "gone"), fit.labels_.size)
    assert pictures(replace(fit._result, labels=gone)) == [False]
