"""Do a million cells × 20,000 genes fit from an .h5ad file in under 1.5 GB?

Writes a file that is 1% filled, with eight planted types of cell, and fits it from the command
line. A smaller file is fitted on threads, on a Dask cluster, and by a run that is killed twice and
resumed. Exits with status 1 if the memory, the reduction's 5 passes or the same labels are missed.
Needs the extra `cells` and 2 GB of disk. Runs on Linux and macOS.
"""

import json
import resource
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import click
from measuring import SCRATCH, in_new_process, print_head, print_row, run

MAX_BYTES, MAX_PASSES = 1.5e9, 5
N_GENES, N_TYPES, BLOCK = 20_000, 8, 20_000
#: A cell expresses one gene of each run of this many.
RUN = 100


def write(path: Path, n_cells: int) -> None:
    """Write logarithms of counts. Each type makes a twentieth of the genes five times likelier."""
    import h5py
    import numpy as np

    rng, n_runs = np.random.default_rng(0), N_GENES // RUN
    rates = rng.lognormal(0, 0.5, N_GENES) * np.where(rng.random((N_TYPES, N_GENES)) < 0.05, 5, 1)
    rates = rates.reshape(N_TYPES * n_runs, RUN)
    # Drawing one of 1,024 prepared genes is far quicker than drawing by the rates.
    drawn = np.array([rng.choice(RUN, 1024, p=own / own.sum()) for own in rates], np.int32)
    drawn, runs = drawn.reshape(N_TYPES, n_runs, -1), np.arange(n_runs, dtype=np.int32)
    logs = np.log1p(rng.geometric(0.6, 256), dtype=np.float32)
    shares = np.arange(2, N_TYPES + 2)
    types = rng.choice(N_TYPES, n_cells, p=shares / shares.sum()).astype(np.int8)

    def encoded(node: h5py.HLObject, kind: str, version: str, **more: object) -> h5py.HLObject:
        node.attrs.update({"encoding-type": kind, "encoding-version": version, **more})
        return node

    def words(group: h5py.Group, name: str, stem: str, count: int) -> None:
        texts = np.array([f"{stem}{i}" for i in range(count)], h5py.string_dtype())
        encoded(group.create_dataset(name, data=texts), "string-array", "0.2.0")

    with encoded(h5py.File(path, "w"), "anndata", "0.1.0") as root:
        for name, stem, count in ("obs", "cell", n_cells), ("var", "gene", N_GENES):
            columns = np.array(["type"] * (name == "obs"), h5py.string_dtype())
            more = {"_index": "_index", "column-order": columns}
            words(
                encoded(root.create_group(name), "dataframe", "0.2.0", **more),
                "_index",
                stem,
                count,
            )
        kind = encoded(root.create_group("obs/type"), "categorical", "0.2.0", ordered=False)
        encoded(kind.create_dataset("codes", data=types), "array", "0.2.0")
        words(kind, "categories", "type", N_TYPES)
        x = encoded(root.create_group("X"), "csr_matrix", "0.1.0", shape=(n_cells, N_GENES))
        x["indptr"] = np.arange(n_cells + 1) * n_runs
        data, indices = (
            x.create_dataset(name, (n_cells * n_runs,), dtype, chunks=True)
            for name, dtype in (("data", "f4"), ("indices", "i4"))
        )
        for start in range(0, n_cells, BLOCK):
            own = types[start : start + BLOCK, None]
            entries = slice(start * n_runs, (start + len(own)) * n_runs)
            draws = rng.integers(1024, size=(len(own), n_runs), dtype=np.int16)
            indices[entries] = (drawn[own, runs, draws] + RUN * runs).ravel()
            data[entries] = logs[rng.integers(256, size=draws.size, dtype=np.uint8)]


def judged(file: Path, result: Path) -> tuple[float, int, str]:
    """Return the ARI against the planted types, the reduction's passes and the labels' hash."""
    from hashlib import sha256

    import h5py
    from sklearn.metrics import adjusted_rand_score

    from typoclass.results.store import read_result

    fit = read_result(result)
    labels = fit.labels[:]
    with h5py.File(file) as root:
        score = adjusted_rand_score(root["obs/type/codes"][:], labels)
    return score, fit.call["reduction_passes"], sha256(labels.tobytes()).hexdigest()[:8]


def fit_command(file: Path, result: Path, *more: object) -> list[str]:
    settings = ["--model", "pca", "-x", "X", "--reduce", 20, "-k", N_TYPES, "--no-check", "--json"]
    words = [sys.executable, "-m", "typoclass", "fit", file, *settings, "-q", "-o", result, *more]
    return list(map(str, words))


def kill_at(command: list[str], result: Path, pattern: str) -> None:
    """Start a fit, and kill it as soon as it has written such a file."""
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as child:
        while not any(result.glob(pattern)):
            if child.poll() is not None:
                sys.exit(f"The fit ended before it wrote {pattern}.")
            time.sleep(0.01)
        child.kill()


def measured(name: str, file: Path, result: Path, *more: object) -> tuple[int, int, str]:
    """Fit and print a row. Return the peak bytes, the reduction's passes and the labels' hash."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    output, peak, seconds = run(*fit_command(file, result, *more))
    cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    score, passes, labels = in_new_process(judged, file, result)
    cells, figures = json.loads(output)["n_rows"], (peak / 1e6, seconds, cpu)
    print_row([name, f"{cells:,}", *map(round, figures), passes, f"{score:.3f}", labels])
    return peak, passes, labels


@click.command(help=__doc__)
@click.option("--cells", type=(int, int), default=(1_000_000, 60_000), help="Large, and small.")
@click.option("--only", type=click.Choice(["large", "small"]), help="Fit one file only.")
@SCRATCH
def main(cells: tuple[int, int], only: str | None, scratch: Path | None) -> None:
    met = True
    print_head("Run", "Cells", "Peak MB", "Seconds", "CPU", "Reduction's passes", "ARI", "Labels")
    with TemporaryDirectory(dir=scratch) as folder:
        file, at = Path(folder, "cells.h5ad"), Path(folder).joinpath
        if only != "small":
            in_new_process(write, file, cells[0])
            peak, passes, _ = measured("threads", file, at("large.zarr"))
            met = peak < MAX_BYTES and passes <= MAX_PASSES
        if only != "large":
            in_new_process(write, file, cells[1])
            cluster, cut = ("--scheduler", "processes", "--workers", 2), at("cut.zarr")
            runs = [measured("threads", file, at("threads.zarr"))]
            runs += [measured("two Dask workers", file, at("cluster.zarr"), *cluster)]
            for pattern in "work/coordinates_0/c/*/*", "work/checkpoint*":
                kill_at(fit_command(file, cut, "--resume"), cut, pattern)
            runs += [measured("killed twice, resumed", file, cut, "--resume")]
            met &= len({labels for *_, labels in runs}) == 1
    sys.exit(int(not met))


if __name__ == "__main__":
    main()
