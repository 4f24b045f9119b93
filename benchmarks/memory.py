"""Does the memory of `typoclass fit` stay flat as the data grow, and under its projection?

"flat" fits the "bench" case (20 float32 columns, 8 clusters) at two sizes, and reads the peak
resident memory of each fitting process. The larger must stay under 1 GB and within 1.25 times the
smaller. 50 million rows need about 4 GB of disk. "mixture" does the same under that criterion, and
"gaps" with 30% of the cells missing too, so that most rows have a pattern of their own. Such rows
are slow, so it makes three passes over a fifth as many.

"projection" fits four shapes under --memory-limit, for three passes. No peak may exceed what was
projected.

"options" fits with groups, a join, items, a chain and a reduction under a limit of 600 MB, at a
fifth of the smaller --rows and at ten times that. Each must stay under it, or be refused.
Exits with status 1 if a check fails. Runs on Linux and macOS.
"""

import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import click
from measuring import (
    MAX_BYTES,
    SCRATCH,
    TYPOCLASS,
    fit_store,
    generate,
    in_new_process,
    print_head,
    print_row,
    run,
)

MAX_GROWTH = 1.25


class Flat(NamedTuple):
    """A fit whose peak must not grow: its options, its share of missing cells and of --rows."""

    options: tuple[object, ...] = ()
    missing: float = 0.0
    scale: float = 1.0


FLAT = {
    "flat": Flat(),
    "mixture": Flat(("--criterion", "mixture")),
    "gaps": Flat(("--criterion", "mixture", "--max-passes", 3), missing=0.3, scale=0.2),
}


class Shape(NamedTuple):
    n_rows: int
    chunk_rows: int
    n_columns: int
    k: int
    limit: str


SHAPES = [
    Shape(5_000_000, 250_000, 20, 8, "600MB"),
    Shape(6_000_000, 1_000_000, 20, 4, "1GB"),
    Shape(500_000, 50_000, 200, 4, "1GB"),
    Shape(2_000_000, 250_000, 20, 32, "800MB"),
]


def blank_cells(store: Path, share: float) -> None:
    import numpy as np
    import zarr

    rng = np.random.default_rng(0)
    for name in "xy":
        array = zarr.open_array(store / name, mode="r+")
        for chunk in range(array.cdata_shape[0]):
            cells = array.blocks[chunk]
            array.blocks[chunk] = np.where(rng.random(cells.shape) < share, np.nan, cells)


def measure(flat: Flat, n_rows: int, scratch: Path | None) -> tuple[int, list[object]]:
    """Generate and fit a store; return the fit's peak bytes and a line for the table."""
    with TemporaryDirectory(dir=scratch) as folder:
        store = Path(folder, "data.zarr")
        generate(store, "bench", n_rows)
        if flat.missing:
            in_new_process(blank_cells, store, flat.missing)
        result = Path(folder, "result.zarr")
        output, peak, seconds = fit_store(store, result, "-k", 8, *flat.options)
    fit = json.loads(output)
    cost = [f"{fit['n_rows']:,}", f"{peak / 1e6:.0f}", f"{seconds:.0f}"]
    return peak, [*cost, fit["passes"], fit["converged"], f"{fit['objective']:.4f}"]


def stays_flat(name: str, rows: list[int], scratch: Path | None) -> bool:
    print_head("Check", "Rows", "Peak MB", "Seconds", "Passes", "Converged", "Objective")
    peaks = []
    for n_rows in sorted(rows):
        peak, line = measure(FLAT[name], n_rows, scratch)
        peaks.append(peak)
        print_row([name, *line])
    small, large = peaks
    print(f"\nThe larger peak is {large / small:.2f} times the smaller.")
    return large < MAX_BYTES and large <= MAX_GROWTH * small


def write_and_project(store: Path, shape: Shape) -> tuple[int, int, int]:
    """Return the bytes projected for the fit, and the block size and threads that it will use."""
    from dask.system import CPU_COUNT
    from workload import write_shaped

    from typoclass.core.settings import Settings
    from typoclass.data import Source
    from typoclass.engine import memory
    from typoclass.engine.job import FitJob
    from typoclass.models.cca import CCA
    from typoclass.tables import open_table

    write_shaped(store, shape.k, shape.n_columns, shape.n_rows, shape.chunk_rows)
    with open_table(store) as table:
        source = Source([table.select("x"), table.select("y")])
        job = memory.within(FitJob(source, CCA(), Settings(shape.k, 2), memory_limit=shape.limit))
        threads = job.runner.workers or CPU_COUNT
        return memory.projected(job).total(threads), int(job.source.bounds[1]), threads


def stays_under_projection(shapes: list[Shape], scratch: Path | None) -> bool:
    sizes = ("Limit", "Block rows", "Threads", "Projected MB", "Peak MB", "Peak / projected")
    print_head("Rows", "Chunk rows", "Columns", "k", *sizes)
    under = True
    for shape in shapes:
        with TemporaryDirectory(dir=scratch) as folder:
            store = Path(folder, "data.zarr")
            need, block_rows, threads = in_new_process(write_and_project, store, shape)
            options = ["-k", shape.k, "--memory-limit", shape.limit, "--max-passes", 3, "--quiet"]
            peak = fit_store(store, Path(folder, "result.zarr"), *options).peak
        plan = [*(f"{n:,}" for n in shape[:4]), shape.limit, f"{block_rows:,}", threads]
        print_row([*plan, f"{need / 1e6:.0f}", f"{peak / 1e6:.0f}", f"{peak / need:.2f}"])
        under &= peak <= need
    return under


LIMIT = 600 * 10**6
OPTIONS = {
    "groups of 20 rows": "--model pca -x x --groups class",
    "groups of 2 rows": "--model pca -x x --groups pair",
    "join": "--model pca -x x --join {folder}/side.parquet --on pair --describe age",
    "items": "--model lca -x items",
    "chain": "--model pca -x x --markov --sequence class",
    "reduce": "--model pca -x wide --reduce 3",
}


def write_for_options(folder: Path, n_rows: int) -> None:
    """Write four clusters in runs of 20 rows, and a second table with a row for every two."""
    import numpy as np
    import pandas as pd
    import zarr

    rng, group = np.random.default_rng(0), zarr.open_group(folder / "data.zarr", mode="w")
    centres = 6 * rng.normal(size=(4, 40)).astype(np.float32)
    for start in range(0, n_rows, 100_000):
        rows = np.arange(start, min(start + 100_000, n_rows))
        own = centres[rng.integers(0, 4, len(rows))[(rows - start) // 20]]
        wide = (own + rng.standard_normal(own.shape, np.float32)).round(1)
        items = (wide[:, :10] > rng.normal(0, 4, (len(rows), 10))).astype(np.int8)
        arrays = {"x": wide[:, :3], "wide": wide, "items": items}
        for name, values in (arrays | {"pair": rows // 2, "class": rows // 20}).items():
            if start:
                group[name].append(values)
            else:
                group.create_array(name, data=values, chunks=values.shape)
    side = {"pair": rng.permutation(n_rows // 2), "age": rng.normal(size=n_rows // 2)}
    pd.DataFrame(side).to_parquet(folder / "side.parquet")


def holds_the_limit(n_rows: int, scratch: Path | None) -> bool:
    print_head("Option", "Rows", "Outcome", "Peak MB", "Seconds")
    holds = True
    for size in (n_rows, 10 * n_rows):
        with TemporaryDirectory(dir=scratch) as folder:
            in_new_process(write_for_options, Path(folder), size)
            for name, words in OPTIONS.items():
                command = [TYPOCLASS, "fit", f"{folder}/data.zarr", "-k", 4, "--no-check", "-q"]
                command += [word.format(folder=folder) for word in words.split()]
                command += ["--max-passes", 4, "--n-init", 1, "--memory-limit", LIMIT]
                output, peak, seconds = run(*command, may_refuse=True)
                outcome = "fitted" if output else "refused"
                print_row([name, f"{size:,}", outcome, f"{peak / 1e6:.0f}", f"{seconds:.0f}"])
                holds &= peak <= LIMIT
    return holds


@click.command(help=__doc__)
@click.option("--only", type=click.Choice([*FLAT, "projection", "options"]))
@click.option("--rows", type=(int, int), default=(5_000_000, 50_000_000), show_default=True)
@click.option("--scale", type=float, default=1.0, help="Multiply every number of rows.")
@SCRATCH
def main(only: str | None, rows: tuple[int, int], scale: float, scratch: Path | None) -> None:
    passed = True
    for name, flat in FLAT.items():
        if only in (None, name):
            # Compiling takes memory, which would raise the first peak and flatter the ratio.
            measure(flat, round(1_000_000 * scale), scratch)
            passed &= stays_flat(name, [round(n * scale * flat.scale) for n in rows], scratch)
    if only in (None, "projection"):
        measure(FLAT["flat"], round(1_000_000 * scale), scratch)
        shapes = [Shape(round(n * scale), round(c * scale), *rest) for n, c, *rest in SHAPES]
        passed &= stays_under_projection(shapes, scratch)
    if only in (None, "options"):
        passed &= holds_the_limit(round(rows[0] * scale / 5), scratch)
    sys.exit(int(not passed))


if __name__ == "__main__":
    main()
