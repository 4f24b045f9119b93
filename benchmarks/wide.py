"""Does `cva` fit far more columns than rows from Zarr in under 1 GB?

Writes 200 × 500,000 float64 values (800 MB) in four groups, chunked by columns and then by rows.
Each store is fitted from the command line and from Python, and each process's peak resident memory
is read. Exits with status 1 if any reaches 1 GB. Needs 2 GB of disk. Runs on Linux and macOS.
"""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import click
from measuring import MAX_BYTES, SCRATCH, TYPOCLASS, run

WRITE = """
import sys, numpy as np, zarr
store, n, p, *chunks = sys.argv[1], *map(int, sys.argv[2:])
rng, root, groups = np.random.default_rng(0), zarr.create_group(store), np.arange(n) % 4
root.create_array("group", data=groups)
x = root.create_array("x", shape=(n, p), chunks=chunks, dtype="f8")
means = 0.1 * rng.normal(size=(4, p))
for i in range(0, n, chunks[0]):
    for j in range(0, p, chunks[1]):
        rows, columns = slice(i, i + chunks[0]), slice(j, j + chunks[1])
        x[rows, columns] = rng.normal(means[groups[rows], columns])
"""
FIT = """
import sys, zarr, typoclass
data = zarr.open_group(sys.argv[1], mode="r")
fit = typoclass.TypologicalCVA(n_clusters=1, metric="combined").fit(data["x"], data["group"])
assert len(fit.clusters_[0].weights) == data["x"].shape[1]
fit.save(sys.argv[2], overwrite=True)
"""
USE = """
import sys, zarr, typoclass
data, fit = zarr.open_group(sys.argv[1], mode="r"), typoclass.load(sys.argv[2])
assert len(fit.transform(data["x"]).compute()) == data["x"].shape[0]
assert (fit.predict(data["x"]).compute() == data["group"][:]).all()
"""


@click.command(help=__doc__)
@click.option("--shape", type=(int, int), default=(200, 500_000), show_default=True)
@click.option("--by", type=click.Choice(["columns", "rows"]), help="Try one chunking only.")
@SCRATCH
def main(shape: tuple[int, int], by: str | None, scratch: Path | None) -> None:
    python, peaks = [sys.executable, "-W", "ignore", "-c"], []
    print("| Chunks | Step | Peak MB | Seconds |\n|---|---|---|---|")
    layouts = {"columns": (shape[0], 5_000), "rows": (10, shape[1])}
    for chunks in [layouts[by]] if by else layouts.values():
        with TemporaryDirectory(dir=scratch) as folder:
            store, result = Path(folder, "data.zarr"), Path(folder, "result.zarr")
            subprocess.run([*python, WRITE, store, *map(str, (*shape, *chunks))], check=True)
            settings = ["-x", "x", "-y", "group", "--model", "cva", "-k", "1", "-q"]
            steps: dict[str, list[str | Path]] = {
                "`typoclass fit`": [TYPOCLASS, "fit", store, *settings, "-o", result],
                "`typoclass show`": [TYPOCLASS, "show", result],
                "`fit`, `save`": [*python, FIT, store, result],
                "`load`, `transform`, `predict`": [*python, USE, store, result],
            }
            for step, command in steps.items():
                _, peak, seconds = run(*command)
                peaks.append(peak)
                size = f"{chunks[0]:,} × {chunks[1]:,}"
                print(f"| {size} | {step} | {peak / 1e6:.0f} | {seconds:.0f} |", flush=True)
    sys.exit(int(max(peaks) >= MAX_BYTES))


if __name__ == "__main__":
    main()
