"""Fields and spectra: from NetCDF and HDF5 files, and back to their own coordinates."""

import json
import pickle
import sys

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from matplotlib.figure import Figure

import typoclass
from fixtures import release
from typoclass import TypologicalCCA, TypologicalPCA, plots
from typoclass.cli import main
from typoclass.data import Source
from typoclass.errors import InputError, RunError
from typoclass.report.text_table import most_informative
from typoclass.tables import open_table

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")
N = 240


def field(name, shape, seed):
    coordinates = {
        "time": pd.date_range("2001-01-01", periods=N),
        "lat": ("lat", np.linspace(60, 10, shape[0]), {"units": "degrees_north"}),
        "lon": np.linspace(0, 90, shape[1]),
    }
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(N, *shape)) + np.sin(np.arange(N))[:, None, None] * rng.random(shape)
    values[N // 3 :] += 4 * rng.normal(size=shape)
    return xr.DataArray(values, coordinates, list(coordinates), name)


SST, Z = field("sst", (4, 6), 0), field("z", (5, 4), 1)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(command, status=0):
    outcome = CliRunner().invoke(main, command.split(), catch_exceptions=False)
    assert outcome.exit_code == status, outcome.output
    return outcome


def read(paths, spec, row_dims=("time",)):
    """The selected columns, in blocks that cut across files and chunks."""
    with open_table(paths, row_dims=row_dims) as table:
        source = Source([table.select(spec)], block_size=70)
        loaders = [pickle.loads(pickle.dumps(source.loader(b))) for b in range(source.n_blocks)]
        return np.vstack([load().values for load in loaders]), source


def flat(array):
    return array.values.reshape(len(array), -1)


@pytest.mark.parametrize(
    ("kind", "encoding"),
    [
        ("NETCDF3_CLASSIC", {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -9999}),
        ("NETCDF4", {"zlib": True, "chunksizes": (50, 2, 4), "_FillValue": 1e20}),
    ],
)
def test_a_file_reads_as_xarray_decodes_it(kind, encoding):
    SST.where(SST < 5).to_netcdf("a.nc", format=kind, encoding={"sst": encoding})
    expected = xr.load_dataarray("a.nc")
    np.testing.assert_array_equal(read("a.nc", "sst")[0], flat(expected))
    np.testing.assert_array_equal(read("a.nc", "8:11")[0], flat(expected)[:, 8:11])
    by_place = flat(expected.stack(place=["lat", "lon"]).T)
    np.testing.assert_array_equal(read("a.nc", "sst", ["lat", "lon"])[0], by_place)


def test_files_are_joined_by_their_times_whatever_their_names_and_units():
    for name, part in {"c": slice(0, 100), "a": slice(100, 101), "b": slice(101, N)}.items():
        SST[part].to_dataset().assign(depth=SST[0].drop_vars("time")).to_netcdf(f"sst_{name}.nc")
    Z[:130].to_netcdf("z1.nc"), Z[130:].to_netcdf("z2.nc")
    values, source = read("*.nc", "sst,z,time")
    np.testing.assert_array_equal(values[:, :-1], np.hstack([flat(SST), flat(Z)]))
    assert (np.diff(values[:, -1]) == 1).all()
    np.testing.assert_array_equal(source.grids.rows["time"].decoded(), SST.time)
    assert not source.notes
    np.testing.assert_array_equal(read("sst*", "depth", ["lat"])[0], SST[0])


def test_files_of_one_time_each_are_stacked():
    for t in range(3):
        SST[t].to_netcdf(f"{9 - t}.nc")
    np.testing.assert_array_equal(read("*.nc", "sst")[0], flat(SST[:3]))


def test_variables_are_cut_to_the_times_that_they_share():
    SST[:200].to_netcdf("a.nc")
    Z.assign_coords(time=Z.time + np.timedelta64(3, "h"))[40:].to_netcdf("b.nc")
    expected = np.hstack([flat(SST), flat(Z)])[40:200]
    np.testing.assert_array_equal(read("*.nc", "sst,z")[0], expected)
    assert "160 from 2001-02-10 to 2001-07-19" in run("inspect a.nc b.nc").output


def test_times_that_never_meet_are_paired_with_a_note():
    SST.to_netcdf("a.nc"), Z.assign_coords(time=Z.time + np.timedelta64(12, "h")).to_netcdf("b.nc")
    assert "paired by position" in read("*.nc", "sst,z")[1].notes[0]


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (SST[90:], "overlap in 'time'"),
        (SST[100:, ::-1], "their 'lat' differs"),
        (SST[100:, 1:], "has the dimensions"),
        (SST[100:].assign_attrs(units="degC"), "'K' and in 'degC'"),
        (SST[100:].convert_calendar("noleap"), "one unit and calendar"),
    ],
)
def test_files_that_do_not_join_are_refused(second, message):
    SST[:100].assign_attrs(units="K").to_netcdf("a.nc"), second.to_netcdf("b.nc")
    with pytest.raises(InputError, match=message):
        read("*.nc", "sst")


@pytest.mark.parametrize("kind", ["NETCDF3_64BIT", "NETCDF4"])
def test_a_file_that_is_cut_short_is_refused(kind, tmp_path):
    SST.to_netcdf(path := tmp_path / "a.nc", format=kind)
    path.write_bytes(path.read_bytes()[:30_000])
    assert "a.nc" in run("inspect a.nc", 2).output


def test_a_file_that_changes_during_a_fit_is_named():
    SST.to_netcdf("a.nc")
    source = read("a.nc", "sst")[1]
    SST[:9].to_netcdf("a.nc")
    with pytest.raises(RunError, match=r"a\.nc .* has changed"):
        source.loader(0)()


def test_what_was_never_written_is_missing():
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createDimension("time", 3)
        file.createVariable("v", "f4", ["time"])[:2] = [1, 2]
    np.testing.assert_array_equal(read("a.nc", "v")[0].ravel(), [1, 2, np.nan])


def test_plain_hdf5_arrays_are_rows_by_columns():
    x, y = np.random.default_rng(0).normal(size=(2, 100, 3))
    for name, rows in {"1.h5": slice(60), "2.h5": slice(60, 100)}.items():
        with h5py.File(name, "w") as file:
            file.create_dataset("x", data=x[rows].astype(">f8"), compression="lzf")
            file["deep/y"], file["kind"] = y[rows], np.array([b"a", b"b"] * 50)[rows]
    np.testing.assert_array_equal(read("*.h5", "x,deep/y", None)[0], np.hstack([x, y]))
    columns = json.loads(run("inspect 1.h5 2.h5 --json").stdout)["columns"]
    assert [each["n_categories"] for each in columns if each["name"] == "kind"] == [2]
    assert "100 rows" in run("import *.h5 copy.zarr").output


def test_a_missing_reader_is_named_with_its_command(monkeypatch):
    SST.to_netcdf("a.nc")
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    assert 'pip install "netCDF4>=1.7" "xarray>=' in run("inspect a.nc", 2).output


@pytest.fixture(scope="module")
def fitted():
    return TypologicalCCA(2, criterion="mixture", row_dims=["time"], n_init=1).fit(SST, Z)


def test_tables_lie_over_the_coordinates_of_the_input(fitted):
    maps = fitted.to_xarray()
    assert maps.x_loadings.dims == ("cluster", "axis", "lat", "lon")
    assert maps.y_loadings.dims == ("cluster", "axis", "z_lat", "z_lon")
    assert maps.lat.units == "degrees_north"
    np.testing.assert_array_equal(maps.time, SST.time)
    np.testing.assert_array_equal(maps.labels, np.arange(N) < N // 3)
    own = SST.where(maps.labels == 1, drop=True)
    np.testing.assert_allclose(maps.means_sst[1], own.mean("time"), atol=0.05)
    scores = xr.dot(own, maps.x_weights.sel(cluster=1, axis=1), dim=["lat", "lon"])
    correlations = xr.corr(own, scores, "time")
    np.testing.assert_allclose(maps.x_loadings.sel(cluster=1, axis=1), correlations, atol=0.05)


def test_a_stored_result_a_pickle_and_an_export_keep_them(fitted):
    fitted.save("r.zarr")
    run("export r.zarr -o maps.nc")
    copies = typoclass.load("r.zarr"), pickle.loads(pickle.dumps(fitted))
    for other in (*(each.to_xarray() for each in copies), xr.load_dataset("maps.nc")):
        assert {*other.variables} == {*fitted.to_xarray().variables}
        xr.testing.assert_allclose(other, fitted.to_xarray())
    assert "exists" in run("export r.zarr -o maps.nc", 2).output


def test_the_commands_take_files_and_predict_finds_the_rows(fitted):
    SST.to_netcdf("a.nc"), Z.to_netcdf("b.nc", format="NETCDF3_CLASSIC")
    sets = "a.nc b.nc -x sst -y z --row-dims time --criterion mixture --n-init 1"
    run(f"fit {sets} -k 2 --no-check -o r.zarr")
    run("predict r.zarr a.nc b.nc --memberships -o new.nc")
    predicted = xr.load_dataset("new.nc")
    xr.testing.assert_equal(predicted.labels, fitted.to_xarray().labels)
    np.testing.assert_array_equal(predicted.membership_1 > 0.5, predicted.labels)
    np.testing.assert_allclose(flat(predicted.predicted_z), fitted.predict(SST), atol=1e-6)
    np.testing.assert_array_equal(predicted.predicted_z.lat, Z.lat)


def test_a_dimension_may_be_called_as_ours_are():
    data = SST.rename(time="cluster", lon="axis")
    maps = TypologicalPCA(1, row_dims=["cluster"]).fit(data).to_xarray()
    assert maps.labels.dims == ("cluster",)
    assert maps.loadings.dims == ("cluster_", "axis", "sst_lat", "sst_axis")


def test_maps_show_the_tables(fitted):
    maps = fitted.to_xarray()
    (mesh,) = plots.loading_map(fitted, 1, 2, "z", ax=Figure().add_subplot()).collections
    np.testing.assert_allclose(mesh.get_array(), maps.y_loadings.sel(cluster=1, axis=2))
    (mesh,) = plots.mean_map(fitted, 0, "z", ax=Figure().add_subplot()).collections
    np.testing.assert_allclose(
        mesh.get_array(), Z[N // 3 :].mean("time") - Z.mean("time"), atol=0.1
    )


def test_levels_and_stations_are_mapped():
    levels = xr.concat([SST * 0 + 1, SST], pd.Index([850, 500], name="level"))
    fit = TypologicalPCA(1, row_dims=["time"]).fit(levels)
    assert "at level 500" in plots.loading_map(fit, ax=Figure().add_subplot()).get_title("left")
    stations = SST.stack(station=["lat", "lon"]).reset_index("station")
    fit = TypologicalPCA(1).fit(stations)
    (points,) = plots.loading_map(fit, ax=Figure().add_subplot()).collections
    np.testing.assert_array_equal(points.get_offsets(), np.c_[stations.lon, stations.lat])


def test_a_spectrum_is_a_curve_and_numbered_columns_are_not():
    bands = np.arange(400, 448, 2)
    named = pd.DataFrame(flat(SST), columns=[f"nm{band}" for band in bands])
    for data in (named, xr.DataArray(flat(SST), {"band": bands}, ["sample", "band"])):
        fit = TypologicalPCA(1).fit(data)
        curve = plots.loading_curves(fit, ax=Figure().add_subplot()).lines[0]
        np.testing.assert_allclose(curve.get_xydata(), np.c_[bands, fit.clusters_[0].loadings[1]])
    assert "loading_curves" not in plots.applicable(TypologicalPCA(1).fit(flat(SST)))


def test_a_long_table_shows_the_largest_of_each_axis():
    values = np.random.default_rng(0).uniform(-0.5, 0.5, (3000, 2)) * [1, 0.1]
    values[[2500, 1700, 5], [0, 1, 0]] = -0.9, 0.2, np.nan
    shown, which = most_informative(pd.DataFrame(values, columns=pd.Index([1, 2], name="axis")))
    assert (which, shown.index[0], shown.index[6]) == ("12 largest of 3,000", 2500, 1700)


def test_a_reduced_field_comes_back_with_its_mask(tmp_path):
    land = SST.lat + SST.lon > 100
    SST.where(~land).to_netcdf("a.nc")
    fit = "fit a.nc --row-dims time --model pca -x sst --reduce 3 --column-weights latitude"
    run(f"{fit} -k 2 --n-init 1 --no-check -o r.zarr")
    run("export r.zarr -o maps.nc")
    maps = xr.load_dataset("maps.nc")
    assert (maps.loadings.isnull() == land).all() and (maps.means.isnull() == land).all()
    np.testing.assert_allclose(maps.means[1], SST.where(~land)[: N // 3].mean("time"), atol=0.3)
    run("report r.zarr --no-check")
    page = (tmp_path / "report.html").read_text()
    assert "A map of the loadings on axis 2" in page and "A map of the mean" in page


def test_inspect_proposes_the_components_of_a_field():
    field("t", (9, 12), 2).to_netcdf("a.nc")
    proposal = "typoclass fit a.nc --row-dims time --model pca -x t --reduce 6 -k 2"
    assert json.loads(run("inspect a.nc --json").stdout)["command"] == proposal


@pytest.mark.parametrize("name", ["ca", "cva", "gcca"])
def test_other_models_give_their_tables_and_a_file(name):
    fit = release.fitted(name)
    fit.to_xarray().to_netcdf("maps.nc")
    maps = xr.load_dataset("maps.nc")
    for key, table in fit.clusters_[0].tables().items():
        if table.size:
            own, expected = maps[key].values[0], table.to_numpy(float)
            assert sorted(own[~np.isnan(own)]) == sorted(expected[~np.isnan(expected)])
