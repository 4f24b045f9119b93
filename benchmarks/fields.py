"""Two large fields in NetCDF files, with two planted regimes: recovery, memory, and a resume.

    python benchmarks/fields.py [--lat 200 --lon 250 --times 1000]

Each field has ten smooth modes under noise, and a third of its cells masked. The regimes last about
25 steps. They have the same means and variances, and differ only in which three pairs of modes
go together. At the default size the files take 400 MB.
"""

import json
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import click
from measuring import MAX_BYTES, SCRATCH, TYPOCLASS, VERDICTS, Table, in_new_process, run

NAMES, N_MODES, N_FILES, CORRELATION = ("sst", "z"), 10, 4, 0.95
#: For each regime, the modes of the second field that follow the first three of the first, and how.
PARTNERS, SIGNS = ((0, 1, 2), (3, 4, 2)), ((1, 1, 1), (1, 1, -1))
PIPELINE = f"""
data = "*_?.nc"
[fit]
x = "sst"
y = "z"
row-dims = "time"
reduce = {N_MODES}
axes = {len(SIGNS[0])}
criterion = "mixture"
[report]
[export]
output = "maps.nc"
"""


def planted(shape: tuple[int, int], n_times: int) -> tuple:
    """Return the regimes (times,), and each field's amplitudes (times, modes) and maps."""
    import numpy as np
    from scipy.ndimage import gaussian_filter

    rng = np.random.default_rng(0)

    def smooth() -> np.ndarray:
        drawn = gaussian_filter(rng.normal(size=shape), np.divide(shape, 12), mode="wrap")
        return (drawn - drawn.mean()) / drawn.std()

    regimes = np.cumsum(rng.random(n_times) < 1 / 25) % 2
    x, y = rng.normal(size=(2, n_times, N_MODES))
    for regime, pairs in enumerate(map(zip, PARTNERS, SIGNS)):
        for mode, (partner, sign) in enumerate(pairs):
            own, r = regimes == regime, CORRELATION - 0.05 * mode
            y[own, partner] = sign * r * x[own, mode] + np.sqrt(1 - r**2) * y[own, partner]
    maps = []
    for _ in NAMES:
        land, modes = smooth(), np.array([smooth() for _ in range(N_MODES)])
        maps.append(np.where(land > np.quantile(land, 2 / 3), np.nan, modes))
    return regimes, (x, y), maps


def write(folder: Path, shape: tuple[int, int], n_times: int) -> None:
    """Write one field as NetCDF 4 and the other as NetCDF 3, each in several files."""
    import numpy as np
    import xarray as xr

    (_, amplitudes, maps), rng = planted(shape, n_times), np.random.default_rng(1)
    grid = {
        "lat": ("lat", np.linspace(-60, 60, shape[0]), {"units": "degrees_north"}),
        "lon": ("lon", np.linspace(0, 240, shape[1]), {"units": "degrees_east"}),
    }
    kinds = ("NETCDF4", "NETCDF3_64BIT")
    for name, own, modes, kind in zip(NAMES, amplitudes, maps, kinds, strict=True):
        for i, steps in enumerate(np.array_split(np.arange(n_times), N_FILES)):
            values = np.tensordot(own[steps], modes, 1) + rng.normal(0, 2, (len(steps), *shape))
            days = np.datetime64("2000-01-01", "ns") + steps.astype("m8[D]")
            field = xr.DataArray(values.astype("f4"), {"time": days} | grid, ["time", *grid], name)
            field.to_netcdf(folder / f"{name}_{i}.nc", format=kind)


def scored(path: Path, shape: tuple[int, int], n_times: int) -> tuple[list[float], float, bool]:
    """Return the ARIs, the worst map's correlation, and whether the masks are right.

    Beside ours are the Bayes rule's, and that of a mixture of the true amplitudes, which
    scikit-learn starts from the true regimes.
    """
    import numpy as np
    import xarray as xr
    from scipy.stats import norm
    from sklearn.metrics import adjusted_rand_score
    from sklearn.mixture import GaussianMixture

    (regimes, (x, y), maps), found = planted(shape, n_times), xr.load_dataset(path)
    r = CORRELATION - 0.05 * np.arange(3)
    odds = [
        (norm.logpdf(y[:, own], r * signs * x[:, :3], np.sqrt(1 - r**2)) - norm.logpdf(y[:, own]))
        for own, signs in zip(PARTNERS, SIGNS, strict=True)
    ]
    labels, matches, masked = found.labels.values, [], []
    for cluster in range(2):
        regime = np.bincount(regimes[labels == cluster]).argmax()
        for table, modes, first in zip("xy", maps, (0, PARTNERS[regime][0]), strict=True):
            loadings = found[f"{table}_loadings"].sel(cluster=cluster, axis=1).values
            true = modes[first] / np.sqrt((modes**2).sum(axis=0) + 4)
            sea = ~np.isnan(true)
            matches.append(abs(np.corrcoef(loadings[sea], true[sea])[0, 1]))
            masked.append(np.array_equal(np.isnan(loadings), ~sea))
    both = np.hstack([x, y])
    parts = [both[regimes == regime] for regime in range(2)]
    mixture = GaussianMixture(
        2,
        tol=1e-6,
        max_iter=1000,
        weights_init=[len(part) / n_times for part in parts],
        means_init=[part.mean(axis=0) for part in parts],
        precisions_init=[np.linalg.inv(np.cov(part.T)) for part in parts],
    )
    rivals = labels, mixture.fit_predict(both), np.sum(odds, axis=2).argmax(axis=0)
    return [adjusted_rand_score(regimes, each) for each in rivals], min(matches), all(masked)


def killed(command: list[object], result: Path) -> None:
    """Start a fit, and kill it once it has a checkpoint."""
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL) as child:
        while child.poll() is None and not any(result.glob("work/checkpoint*")):
            time.sleep(0.01)
        child.kill()
    if json.loads((result / "zarr.json").read_text())["attributes"]["complete"]:
        raise click.ClickException("The fit ended before it could be killed.")


def labels_of(result: Path) -> bytes:
    run(TYPOCLASS, "export", result, "-o", listed := result.with_suffix(".csv"), "--quiet")
    return listed.read_bytes()


@click.command(help=__doc__)
@click.option("--lat", default=200)
@click.option("--lon", default=250)
@click.option("--times", default=1000)
@click.option("--report", help="Where to keep the page.")
@SCRATCH
def main(lat: int, lon: int, times: int, report: str | None, scratch: Path | None) -> None:
    with tempfile.TemporaryDirectory(dir=scratch) as name, Table("Fields", "Found", "") as table:
        folder, size = Path(name), ((lat, lon), times)
        in_new_process(write, folder, *size)
        fit = [TYPOCLASS, "fit", folder / "*_?.nc", "-x", "sst", "-y", "z", "--row-dims", "time"]
        fit += [
            "--reduce",
            N_MODES,
            "-k",
            2,
            "-m",
            len(SIGNS[0]),
            "--criterion",
            "mixture",
            "--quiet",
            "-o",
        ]
        (pipeline := folder / "regimes.toml").write_text(PIPELINE)
        _, peak, seconds = run(TYPOCLASS, "run", pipeline, "--output-dir", folder / "out")
        found = f"{peak / 1e6:,.0f} MB, {seconds:.0f} s"
        table.add(
            "Fit, check, report and export, by one command", found, VERDICTS[peak < MAX_BYTES]
        )
        first, maps = folder / "out/result.zarr", folder / "out/maps.nc"
        if report:
            shutil.copy(folder / "out/report.html", report)
        aris, match, masked = in_new_process(scored, maps, *size)
        whose = "of the labels", "of GaussianMixture, started from the truth", "of the Bayes rule"
        for each, ari in zip(whose, aris, strict=True):
            table.add(f"ARI {each}", f"{ari:.3f}", "")
        table.add("Least correlation of an axis-1 map with the true one", f"{match:.3f}", "")
        table.add("NaN in the masked cells alone", masked, VERDICTS[masked])
        expected = labels_of(first)
        run(*fit, result := folder / "cluster.zarr", "--scheduler", "processes", "--no-check")
        table.add("Same labels on a cluster", same := labels_of(result) == expected, VERDICTS[same])
        killed([*fit, result := folder / "resumed.zarr"], result)
        run(*fit, result, "--resume", "--no-check")
        table.add("Same labels after a kill", same := labels_of(result) == expected, VERDICTS[same])


if __name__ == "__main__":
    main()
