"""Is a converged fit as cheap as a few reads, and far cheaper than its peers?

Unless said, the work is the "bench" case (8 clusters, 10 + 10 float32 columns, 2 axes) in Blosc-LZ4
Zarr, with 250,000 rows a chunk. Kernels are compiled and the page cache is warm. Times are medians
of three or more, except for GaussianMixture, dask-ml, StepMix, flexmix and the other shapes.
Needs the `bench` extra and 5 GB of disk. Exits with status 1 if a target is missed.
"""

import platform
import sys
import warnings
from contextlib import nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import growth
import kinds
import onedal
import peers
import psutil
import shapes
import targets
from dask.system import CPU_COUNT
from measuring import VERDICTS, print_head, print_row
from workload import Workload

from typoclass import TypoclassWarning

TARGETS = {
    "passes": targets.passes,
    "pass": targets.later_pass,
    "onedal": onedal.onedal,
    "real": onedal.real_tables,
    "memory": targets.beyond_the_input,
    "beyond-plain": kinds.beyond_plain,
    "round": kinds.round_clusters,
    "markov": kinds.markov,
    "classes": kinds.latent_classes,
    "regression": kinds.regressions,
    "assign": kinds.one_row,
    "suite": kinds.small_tables,
    "shapes": shapes.shapes,
    "kmeans": peers.kmeans,
    "reads": targets.whole_fit,
    "mixture": peers.mixture,
    "flexmix": peers.flexmix,
    "classical": peers.classical,
    "cores": targets.cores,
    "rows": targets.ten_times,
    "first-run": targets.first_run,
}
TABLES = {"growth": growth.growth, "peak": growth.peak}


@click.command(help=__doc__)
@click.option("--only", type=click.Choice([*TARGETS, *TABLES]), multiple=True, help="Repeatable.")
@click.option(
    "--data", type=click.Path(file_okay=False, path_type=Path), help="Keep and reuse stores here."
)
@click.option(
    "--scale",
    type=click.FloatRange(0, min_open=True),
    default=1.0,
    help="Multiply the rows of every store and chunk. The targets are set for 1.",
)
@click.option(
    "--suite",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="The folder of real tables that suite.py describes.",
)
def main(only: tuple[str, ...], data: Path | None, scale: float, suite: Path | None) -> None:
    warnings.simplefilter("ignore", TypoclassWarning)
    chosen, missed = only or (*TARGETS, *TABLES), False
    print(
        f"{platform.system()} on {platform.machine()}, {CPU_COUNT} cores, "
        f"{psutil.virtual_memory().total / 1e9:.0f} GB, Python {platform.python_version()}, "
        f"scale {scale:g}."
    )
    with nullcontext(data) if data else TemporaryDirectory() as folder:
        work = Workload(Path(folder).resolve(), scale, suite)
        work.folder.mkdir(parents=True, exist_ok=True)
        if measures := [measure for name, measure in TARGETS.items() if name in chosen]:
            print_head("Measure", "Ours", "Theirs", "Ratio", "Target", "Verdict")
        for measure in measures:
            for *cells, met in measure(work):
                verdict = VERDICTS[met]
                print_row([*cells, verdict])
                missed |= verdict == "missed"
        for name, table in TABLES.items():
            if name in chosen:
                table(work)
    sys.exit(int(missed))


if __name__ == "__main__":
    main()
