"""Labels along time and on the map, against counts made directly."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import typoclass as tc
from typoclass.cli import main
from typoclass.data.coordinates import DATES, coordinate_of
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
