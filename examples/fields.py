"""How do Pacific sea temperatures go with the winter air flow over the Atlantic and Europe?

    pip install ".[netcdf]" eofs
    python examples/fields.py

It writes winters.nc and winters.html. The data are the two example files of Andrew Dawson's eofs
package: anomalies of sea surface temperature from November to March, with the land masked, and the
500 hPa height from December to February. They share the 50 winters from 1963 to 2012.
"""

import warnings

import xarray as xr
from eofs.examples import example_data_path

from typoclass import TypologicalCCA


def main() -> None:
    warnings.filterwarnings("ignore", "Ambiguous reference date")  # the heights count from year 1
    sst = xr.load_dataset(example_data_path("sst_ndjfm_anom.nc")).sst
    height = xr.load_dataset(example_data_path("hgt_djf.nc")).z.squeeze(drop=True)
    height = height.reindex(time=sst.time, method="nearest")
    # Cells narrow towards the pole, and should count for less there.
    settings = {"reduce": 3, "column_weights": "latitude", "row_dims": ["time"]}

    whole = TypologicalCCA(1, **settings).fit(sst, height)
    maps = whole.to_xarray().sel(cluster=0)
    land = int(maps.x_loadings.sel(axis=1).isnull().sum())
    print(f"{len(sst)} winters, {sst[0].size - land} sea cells, {height[0].size:,} height cells")
    for axis in maps.axis.values:
        print(f"Axis {axis}: canonical correlation {maps.correlations.sel(axis=axis):.2f}")
        for name, table in (("sea", maps.x_loadings), ("air", maps.y_loadings)):
            own = table.sel(axis=axis)
            peak = own[abs(own).argmax(...)]
            north, east = (float(peak[dim]) for dim in own.dims)
            print(f"  the {name} loads most, {peak:+.2f}, at latitude {north}, longitude {east}")
    whole.to_xarray().to_netcdf("winters.nc")

    # A fit always finds two clusters, so ask whether they are more than halves of one cloud.
    split = TypologicalCCA(2, criterion="mixture", **settings).fit(sst, height)
    labels = split.to_xarray().labels
    print("\nThe winters of the smaller cluster:", *labels.time.dt.year[labels == 1].values)
    print(split.check_structure().words())
    split.report("winters.html", overwrite=True)


if __name__ == "__main__":
    main()
