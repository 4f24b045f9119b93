"""Time is known as time: in any input, through to exports, descriptions, plots and the verdict."""

import json
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
import zarr
from click.testing import CliRunner
from matplotlib.dates import date2num
from matplotlib.figure import Figure

import typoclass
from typoclass import InputError, TypologicalPCA, plots
from typoclass.cli import main
from typoclass.data import row_times as time_module
from typoclass.data.chronology import chronology
from typoclass.data.coordinates import as_dates
from typoclass.data.row_times import Times
from typoclass.diagnostics.cycles import time_pattern
from typoclass.results.store import read_result

pytestmark = pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")
FIT = "-x", "a,b", "--model", "pca", "--n-init", "1"
N = 480


def run(*words, status=0):
    outcome = CliRunner().invoke(main, [str(word) for word in words])
    assert outcome.exit_code == status, (outcome.output, outcome.exception)
    return outcome


def by_day(zone=None):
    """Twenty days in which the eight hours from 9:00 differ from the rest."""
    index = pd.date_range("2024-03-20", periods=N, freq="h", tz=zone, name="when")
    values = np.random.default_rng(0).normal(size=(N, 2))
    values[(index.hour >= 9) & (index.hour < 17)] += 9
    return pd.DataFrame(values, index, ["a", "b"])


def times_of(fit):
    times = (read_result(fit) if isinstance(fit, Path) else fit._result).times
    return times and times.reader(0, len(times))()


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("time")
    by_day().assign(born="1980-05-17").to_csv(folder / "log.csv")
    described = "--describe", "time.hour,a,when.dayofweek,born.month"
    out = run("fit", folder / "log.csv", *FIT, *described, "--json", "-o", folder / "fit.zarr")
    return folder, json.loads(out.stdout)


def test_a_table_is_described_by_the_calendar(fitted):
    hour, a, day, born = fitted[1]["described"]["columns"]
    assert (hour["name"], a["name"], born["categories"]) == ("time.hour", "a", ["May"])
    assert np.flatnonzero(hour["shares"][1]).tolist() == list(range(9, 17))
    counts = by_day().index.day_name().str[:3].value_counts(normalize=True)
    assert day["shares"][-1] == pytest.approx(counts[day["categories"]].tolist())


def test_the_verdict_names_the_hour(fitted):
    structure = fitted[1]["structure"]
    assert structure["real"] and structure["follows"] == ["hour"]
    assert structure["follows_share"] == pytest.approx(1)
    shown = " ".join(run("show", fitted[0] / "fit.zarr").stdout.split())
    assert "These clusters follow the hour" in shown and "are real groups" not in shown
    chosen = typoclass.select(TypologicalPCA(n_init=1), by_day(), None, [1, 2], stability=False)
    assert "follow the hour" in chosen.words()


@pytest.mark.parametrize("ending", ["csv", "parquet", "zarr", "nc"])
def test_exports_and_predictions_carry_the_time(fitted, tmp_path, ending):
    read = {
        "csv": lambda path: pd.read_csv(path, parse_dates=["when"]),
        "parquet": pd.read_parquet,
        "zarr": zarr.open_group,
        "nc": xarray.load_dataset,
    }[ending]
    result, data = fitted[0] / "fit.zarr", fitted[0] / "log.csv"
    for command in (["export", result], ["predict", result, data]):
        run(*command, "-o", out := tmp_path / f"{command[0]}.{ending}")
        assert (np.asarray(read(out)["when"][:]) == by_day().index.values).all()


def test_the_time_is_not_written_twice_nor_demanded(fitted, tmp_path):
    result, data = fitted[0] / "fit.zarr", fitted[0] / "log.csv"
    run("export", result, "--data", data, "--id", "when", "-o", tmp_path / "a.csv")
    assert pd.read_csv(tmp_path / "a.csv").columns[:3].tolist() == ["row", "when", "cluster"]
    by_day().to_csv(tmp_path / "bare.csv", index=False)
    run("predict", result, tmp_path / "bare.csv", "-o", tmp_path / "b.csv")
    assert pd.read_csv(tmp_path / "b.csv").columns[0] == "cluster"


def test_the_column_is_chosen_by_its_order_or_named(tmp_path):
    frame = by_day().reset_index()
    frame.insert(0, "born", frame["when"].sample(frac=1, random_state=0).dt.date.to_numpy())
    frame["when"] = frame["when"].astype(str).mask(frame.index == 300, "clock reset")
    frame.to_csv(data := tmp_path / "log.csv", index=False)
    fit = "fit", data, *FIT, "--no-check", "--overwrite", "-o", (result := tmp_path / "fit.zarr")
    assert "'clock reset' in row 301" in run(*fit).stderr
    assert np.flatnonzero(times_of(result) != by_day().index.values).tolist() == [300]
    run(*fit, "--time", "born")
    run("export", result, "-o", tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv")["born"].tolist() == [*map(str, frame["born"])]
    run(*fit, "--time", "none")
    assert times_of(result) is None
    assert "not a column of timestamps" in run(*fit, "--time", "a", status=2).stderr
    assert "unknown" in run(*fit, "--time", "none", "--describe", "time.hour", status=2).stderr


@pytest.mark.parametrize("kind", ["parquet", "imported", "coordinate"])
def test_other_inputs_have_their_times(tmp_path, monkeypatch, kind):
    frame, data = by_day("+05:30" if kind != "coordinate" else None), tmp_path / "data.zarr"
    if kind == "parquet":
        frame.reset_index().to_parquet(data := tmp_path / "data.parquet")
    elif kind == "imported":
        frame.to_csv(tmp_path / "data.csv")
        run("import", tmp_path / "data.csv", data)
    else:
        monkeypatch.setattr("typoclass.data.zarr_tables.MOST_KEPT", 10)
        frame.to_xarray().to_zarr(data, consolidated=False)
    options = "--no-check", "--describe", "time.hour", "--json", "-o", tmp_path / "fit.zarr"
    (hour,) = json.loads(run("fit", data, *FIT, *options).stdout)["described"]["columns"]
    assert np.flatnonzero(hour["shares"][1]).tolist() == list(range(9, 17))
    assert (times_of(tmp_path / "fit.zarr") == frame.index.values).all()


def test_an_index_outlasts_saving_and_pickling(tmp_path):
    frame = by_day("Europe/Paris")  # whose clocks go forward on 31 March
    fit = TypologicalPCA(2, n_init=1).fit(frame)
    fit.save(tmp_path / "fit.zarr")
    loaded = typoclass.load(tmp_path / "fit.zarr")
    for each in (fit, loaded, pickle.loads(pickle.dumps(fit)), pickle.loads(pickle.dumps(loaded))):
        shares = each.describe("time.hour")["time.hour", "share"]
        assert np.flatnonzero(shares.loc[1]).tolist() == list(range(9, 17))
        assert (each.to_xarray()["labels"]["when"] == frame.index.values).all()
    run("export", tmp_path / "fit.zarr", "-o", tmp_path / "out.parquet")
    assert (pd.read_parquet(tmp_path / "out.parquet")["when"] == frame.index).all()
    assert (times_of(fit.partial_fit(frame[:7])) == frame.index.values[:7]).all()
    with pytest.raises(InputError, match="is none of"):
        fit.describe("time.week")
    with pytest.raises(InputError, match="times, which are unknown"):
        fit.partial_fit(frame.to_numpy()).describe("time.month")


def test_a_panel_and_a_lazy_frame_have_times():
    import dask.dataframe

    frame = by_day()
    panel = pd.concat({"north": frame, "south": frame})
    fit = TypologicalPCA(1).fit(panel)
    assert (times_of(fit) == np.tile(frame.index.values, 2)).all()
    fit = TypologicalPCA(1).fit(dask.dataframe.from_pandas(frame, 3))
    assert (times_of(pickle.loads(pickle.dumps(fit))) == frame.index.values).all()


def test_the_timeline_is_in_dates_whatever_the_order_and_shows_a_break():
    frame = by_day().drop(by_day().index[200:300]).sample(frac=1, random_state=0)
    fit = TypologicalPCA(2, n_init=1).fit(frame)
    assert "labels_along" in plots.applicable(fit)
    ax = plots.labels_along(fit, ax=Figure().subplots())
    (first, edges, _), (both, *_) = (each.get_data() for each in ax.patches)

    def at(row):
        return edges.searchsorted(date2num(by_day().index[row])) - 1

    assert (first[at(3)], first[at(12)], both[at(12)], both[at(250)]) == (1, 0, 1, 0)


def test_a_grid_has_the_times_of_its_coordinate(tmp_path):
    dates = xarray.date_range("2000-01-01", periods=48, freq="MS", calendar="noleap")
    values = np.random.default_rng(0).normal(size=(2, 5, 48))
    values += 9 * (dates.month > 8)
    grid = xarray.Dataset({"a": (("site", "t"), values[0]), "b": (("site", "t"), values[1])})
    grid.assign_coords(t=dates).to_netcdf(data := tmp_path / "grid.nc")
    out = run("fit", data, *FIT, "--json", "-o", result := tmp_path / "fit.zarr")
    assert json.loads(out.stdout)["structure"]["follows"] == ["month"]
    run("export", result, "-o", tmp_path / "out.csv")
    rows = pd.read_csv(tmp_path / "out.csv", parse_dates=["t"])
    assert (rows["cluster"] == (rows["t"].dt.month > 8)).all()
    run("export", result, "-o", tmp_path / "out.zarr")
    labels = xarray.open_zarr(tmp_path / "out.zarr", consolidated=False)["cluster"]
    assert (labels == (labels["t"].dt.month > 8)).all()


def test_the_guides_anomalies_are_lazy_and_have_no_seasons():
    dates = pd.date_range("2000-01-01", periods=730, freq="3D")
    rng = np.random.default_rng(0)
    values = (
        rng.normal(size=(730, 3, 4)) + (9 * (dates.month > 6) + np.arange(730) / 200)[:, None, None]
    )
    field = xarray.DataArray(values, {"time": dates}, ("time", "lat", "lon"), "sst")
    page = (Path(__file__).parents[1] / "docs/guides/fields.md").read_text(encoding="utf-8")
    names = {"xr": xarray, "TypologicalPCA": TypologicalPCA, "daily": field.chunk(time=365)}
    exec(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[-1], names)
    assert names["anomalies"].chunks[0] == (365, 365) and float(names["anomalies"].std()) < 1.1
    assert names["fit"].check_structure().follows == ()


HOURS = pd.date_range("2020-01-01", "2024-01-01", freq="5h")
NOISE = np.random.default_rng(0).random(len(HOURS))


@pytest.mark.parametrize(
    ("labels", "parts"),
    [
        (HOURS.quarter % 4, ("month",)),
        ((HOURS.month > 6) ^ (NOISE < 0.1), ("month",)),
        (HOURS.dayofweek > 4, ("dayofweek",)),
        ((HOURS.dayofweek < 5) & (HOURS.hour > 7) & (HOURS.hour < 19), ("dayofweek", "hour")),
        (2 * (HOURS.month > 6) + (HOURS.hour > 11), ("month", "hour")),
        (np.linspace(0, 2.5, len(HOURS)) + NOISE / 2, ("trend",)),
        ((HOURS.year == 2021) & (HOURS.month > 2) & (HOURS.month < 11), None),
        (np.cumsum(NOISE < 0.02) % 2, None),
        (NOISE < 0.05, None),
    ],
)
def test_only_what_repeats_or_lasts_is_a_cause(labels, parts):
    rows, labels = np.arange(len(HOURS)), np.asarray(labels).astype(int)
    found = time_pattern(Times("time", HOURS.values), rows, labels, np.ones(len(rows)))
    assert (found and found.parts) == parts


def test_steps_back_and_breaks_are_found_across_chunks(monkeypatch):
    monkeypatch.setattr(time_module, "CHUNK_ROWS", 50)
    days = pd.bdate_range("2020-01-01", periods=400).values
    series = np.delete(days, np.r_[100:130, 200:260])
    series[[48, 49, 99]] = np.datetime64("NaT")
    alone = chronology(Times("time", series))
    assert alone.backwards is None and alone.usual == np.timedelta64(1, "D")
    assert [(step.row, step.before, step.time) for step in alone.breaks] == [
        (170, days[199], days[260]),
        (100, days[98], days[130]),
    ]
    twice = Times("time", np.tile(series, 2))
    assert chronology(twice).backwards == (310, days[-1], days[0])
    assert chronology(twice, [0, 310])[::2] == (None, 4)


@pytest.mark.parametrize("units", ["days", "hours", "seconds", "nanoseconds"])
def test_counts_since_a_date_give_exact_times(units):
    dates = by_day().index
    counts = ((dates - pd.Timestamp("1950-01-01")) / pd.Timedelta(1, units)).to_numpy()
    counts = counts if units == "days" else counts.astype(np.int64)
    assert (as_dates(counts, {"units": f"{units} since 1950-01-01"}) == dates.values).all()
