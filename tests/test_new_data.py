"""New data meets a fit by names and coordinates, or is refused."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

from typoclass import InputError, TypoclassWarning, TypologicalPCA, TypologicalRegression
from typoclass.cli import main
from typoclass.parsing.categories import match

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")
COORDINATES = {"lat": [-30, -15, 0, 15, 30], "lon": [0, 72, 144, 216, 288], "level": [0.1, 0.7]}


def run(*words):
    return CliRunner().invoke(main, [*map(str, words)])


@pytest.fixture(scope="module")
def field():
    """Two regimes that a transposed or reversed grid would swap."""
    rng, upper = np.random.default_rng(0), np.triu(np.ones((5, 5)), 1)
    regimes = np.where(np.arange(80)[:, None, None] % 2, upper, upper.T)
    values = regimes[..., None] * [1, 2] + 0.3 * rng.normal(size=(80, 5, 5, 2))
    coordinates = {"time": pd.date_range("2001-01-01", periods=80), **COORDINATES}
    return xr.DataArray(values, coordinates, name="t", attrs={"units": "K"})


@pytest.fixture(scope="module")
def fitted(field, tmp_path_factory):
    output = tmp_path_factory.mktemp("fit") / "r.zarr"
    return TypologicalPCA(2, reduce=3, row_dims=["time"]).fit(field, output=output), output


def rearranged(field, rng):
    """The same field, as another program might hand it over."""
    if rng.random() < 0.5:
        field = field.assign_coords(lon=(field.lon + 180) % 360 - 180).sortby("lon")
    for dim in COORDINATES:
        places = np.arange(field.sizes[dim])
        field = field.isel({dim: [places, places[::-1], rng.permutation(places)][rng.integers(3)]})
        kinds = ["f4", "f8", "str"] if dim == "level" else ["f4", "f8", "str", "i2", "i8"]
        field = field.assign_coords({dim: field[dim].values.astype(rng.choice(kinds))})
    return field.transpose(*rng.permutation(field.dims))


@pytest.mark.parametrize("seed", range(40))
def test_any_order_direction_and_type_of_axes_gives_the_same_answers(field, fitted, seed):
    model, other = fitted[0], rearranged(field, np.random.default_rng(seed))
    assert np.array_equal(model.assign(other), model.labels_)
    assert np.allclose(model.transform(other), model.transform(field))


@pytest.mark.parametrize("seed", range(20))
def test_an_axis_without_its_coordinate_is_right_or_refused(field, fitted, seed):
    rng = np.random.default_rng(seed)
    other = rearranged(field, rng).drop_vars(rng.choice([*COORDINATES]))
    try:
        scores = fitted[0].transform(other)
    except InputError as error:
        assert "coordinate" in str(error)
    else:
        assert np.allclose(scores, fitted[0].transform(field))


@pytest.mark.parametrize("seed", range(6))
def test_the_command_line_agrees_with_or_without_x(field, fitted, tmp_path, seed):
    other = rearranged(field, np.random.default_rng(seed)).to_dataset()
    path = tmp_path / ("new.nc" if seed % 3 else "new.zarr")
    other.to_netcdf(path) if seed % 3 else other.to_zarr(path, zarr_format=2)
    done = run("predict", fitted[1], path, "-o", tmp_path / "p.csv", *["-x", "t"][: seed % 2 * 2])
    assert done.exit_code == 0, done.stderr
    assert np.array_equal(pd.read_csv(tmp_path / "p.csv").cluster, fitted[0].labels_)


def test_axes_without_coordinates_go_by_name(field):
    bare = field.drop_vars([*COORDINATES])
    model = TypologicalPCA(1, reduce=3, row_dims=["time"]).fit(bare)
    assert np.allclose(model.transform(bare.transpose(*bare.dims[::-1])), model.transform(bare))


def test_a_single_time_step_is_one_row(field, fitted, tmp_path):
    model, output = fitted
    assert np.allclose(model.transform(field.isel(time=3)), model.transform(field)[3:4])
    field.isel(time=3).to_netcdf(tmp_path / "one.nc")
    assert run("predict", output, tmp_path / "one.nc", "-o", tmp_path / "p.csv").exit_code == 0
    assert pd.read_csv(tmp_path / "p.csv").cluster.tolist() == [np.asarray(model.labels_)[3]]


def test_another_unit_is_named_and_another_spelling_is_not(field, fitted):
    with pytest.warns(TypoclassWarning, match="'t' is in 'degC', but the fit was in 'K'"):
        fitted[0].transform((field - 273.15).assign_attrs(units="degC"))
    with warnings.catch_warnings(action="error"):
        fitted[0].transform(field.assign_attrs(units="kelvin"))


def test_absent_cells_are_named_and_may_count_as_gaps(field, fitted, tmp_path):
    model, output = fitted
    field.isel(lat=slice(1, None)).to_netcdf(tmp_path / "part.nc")
    command = ["predict", output, tmp_path / "part.nc", "-o", tmp_path / "p.csv"]
    refusal = run(*command).stderr
    assert "10 of the 50" in refusal and "t[-30,0,0.1]" in refusal and "--allow-absent" in refusal
    assert run(*command, "--allow-absent").exit_code == 0
    scores = np.asarray(model.transform(field.where(field.lat > -30)))
    assert np.allclose(pd.read_csv(tmp_path / "p.csv").x_axis1, scores[:, 0])


def test_export_refuses_the_fitted_times_in_another_order(field, fitted, tmp_path):
    field.isel(time=slice(None, None, -1)).to_netcdf(tmp_path / "back.nc")
    done = run("export", fitted[1], "--data", tmp_path / "back.nc", "-o", tmp_path / "e.csv")
    assert done.exit_code == 2 and "'time' in a different order" in done.stderr


def test_the_declared_latitude_beats_an_index_named_lat(field):
    true = np.linspace(-78, 80, 25).reshape(5, 5)
    grid = field.isel(level=0, drop=True).assign_coords(lat=range(5), lon=range(5))
    grid = grid.assign_coords(nav=(("lat", "lon"), true, {"units": "degrees_north"}))
    model = TypologicalPCA(1, reduce=3, row_dims=["time"], column_weights="latitude").fit(grid)
    weighted = (grid.values * np.sqrt(np.cos(np.radians(true)))).reshape(80, -1)
    right = np.linalg.eigvalsh(np.cov(weighted.T, bias=True))[-1]
    assert model.eigenvalues_[0, 0] == pytest.approx(right)


@pytest.mark.parametrize("words", [("False", "True"), ("FALSE", "TRUE"), ("false", "true")])
@pytest.mark.parametrize("dtype", [bool, "category"])
def test_a_file_spells_the_booleans_of_a_fit_as_words(dtype, words, tmp_path):
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"a": rng.normal(size=60), "b": rng.random(60) < 0.5})
    y = (x.a + 5 * x.b + rng.normal(size=60)).rename("y")
    fit = TypologicalRegression(1).fit(x.astype({"b": dtype}), y, output=tmp_path / "r.zarr")
    text = x.assign(b=np.take(words, x.b.astype(int)))
    expected = fit.predict(x)
    np.testing.assert_allclose(fit.predict(text), expected)

    text.loc[0, "b"] = None
    text.to_csv(file := tmp_path / "new.csv", index=False)
    for data in (file, "-"):
        words = ["predict", str(tmp_path / "r.zarr"), str(data), "-o", "-"]
        done = CliRunner().invoke(main, words, input=file.read_text())
        assert done.exit_code == 0, done.output
        predicted = pd.read_csv(io.StringIO(done.stdout)).filter(like="predicted").squeeze()
        np.testing.assert_allclose(predicted, [np.nan, *expected[1:]], rtol=1e-5)


@pytest.mark.parametrize(
    ("new", "known", "codes"),
    [
        ([True, False], ["FALSE", "TRUE"], [1, 0]),
        ([0, 1], ["False", "True"], [0, 1]),
        (["true", "maybe"], [0, 1], [1, -1]),
        (["True"], [1, 2, 3], [-1]),
        (["TRUE", "True"], ["True", "true"], [-1, 0]),
    ],
)
def test_truths_are_matched_only_among_truths(new, known, codes):
    assert match(new, known).tolist() == codes
