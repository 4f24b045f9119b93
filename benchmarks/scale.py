"""Does a fit stay small when the store outgrows memory, and when the blocks multiply?

Each command exits with status 1 if its answer is no.
"""

import json
import shutil
import signal
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import psutil
from measuring import (
    MAX_BYTES,
    SCRATCH,
    fit_store,
    generate,
    in_new_process,
    once,
    print_head,
    print_row,
)

#: On disk: 20 float32 values that barely compress, and the labels of the store and the result.
BYTES_A_ROW = 88
MAX_GROWTH = 1.25


@click.group(help=__doc__)
def main() -> None:
    # Unwinding deletes the stores, which the default action would leave behind.
    signal.signal(signal.SIGTERM, signal.default_int_handler)


@main.command()
@click.option("--rows", type=click.IntRange(1), default=420_000_000, show_default=True)
@click.option("--criterion", type=click.Choice(["diday", "likelihood", "mixture"]), default="diday")
@SCRATCH
def large(rows: int, criterion: str, scratch: Path | None) -> None:
    """Fit over 30 GB of the "bench" case under --memory-limit 1GB, then delete the store."""
    options = ["-k", 8, "--criterion", criterion, "--memory-limit", MAX_BYTES]
    with TemporaryDirectory(dir=scratch) as folder:
        need, free = 1.1 * BYTES_A_ROW * rows, shutil.disk_usage(folder).free
        if free < need:
            raise click.UsageError(
                f"This needs {need / 1e9:.0f} GB of disk, and {free / 1e9:.0f} GB are free; "
                "name another place with --scratch, or lower --rows."
            )
        small, store, result = (Path(folder, f"{n}.zarr") for n in ("small", "data", "result"))
        generate(small, "bench", min(rows, 1_000_000))
        fit_store(small, result, *options)  # compiles the kernels
        writing, _ = once(lambda: generate(store, "bench", rows))
        size = sum(file.stat().st_size for file in store.rglob("*") if file.is_file())
        output, peak, seconds = fit_store(store, result, *options)
    fit = json.loads(output)
    cells = {
        "Rows": f"{fit['n_rows']:,}",
        "Store GB": f"{size / 1e9:.1f}",
        "Machine GB": f"{psutil.virtual_memory().total / 1e9:.1f}",
        "Generating s": f"{writing:.0f}",
        "Peak MB": f"{peak / 1e6:.0f}",
        "Fit s": f"{seconds:.0f}",
        "Passes": fit["passes"],
        "Fit s / passes": f"{seconds / fit['passes']:.1f}",
        "Converged": fit["converged"],
        "Objective": f"{fit['objective']:.4f}",
    }
    print_head(*cells)
    print_row(cells.values())
    sys.exit(int(peak >= MAX_BYTES or not fit["converged"]))


@main.command()
@click.option("--blocks", "counts", type=int, multiple=True, default=(100, 1000, 10_000))
@click.option("--rows", type=click.IntRange(1), default=1_000_000, show_default=True)
@click.option("--workers", type=click.IntRange(1), default=2, show_default=True)
@SCRATCH
def blocks(counts: tuple[int, ...], rows: int, workers: int, scratch: Path | None) -> None:
    """Cut one "crossing" store into ever more blocks, and make two passes on a local cluster.

    The driver is a new process each time, apart from the scheduler and the workers. Its peak and
    its largest graph must stay within 1.25 times those with the fewest blocks. Times a task are
    wall time over tasks. The driver's time is all that it spends not waiting for the cluster.
    """
    from driver import drive

    from typoclass.execution.cluster import connect

    times = ("Empty task ms", "Pass 2 s", "Cluster ms a task", "Driver ms a wave")
    print_head("Blocks", "Driver peak MB", "Most tasks in a graph", "Largest graph kB", *times)
    measured = []
    with TemporaryDirectory(dir=scratch) as folder, connect("processes", workers) as runner:
        store, address = Path(folder, "data.zarr"), runner.client.scheduler.address
        generate(store, "crossing", rows, "--chunk-rows", rows // min(counts))
        # The first run only compiles and loads the kernels, on the driver and the workers.
        for attempt, count in enumerate([min(counts), *sorted(counts)]):
            result = Path(folder, f"result-{attempt}.zarr")
            costs = in_new_process(drive, address, store, result, 3, rows // count)
            if attempt:
                measured.append((costs.peak, costs.graph_tasks, costs.graph_bytes))
                sizes = f"{costs.peak / 1e6:.0f}", costs.graph_tasks, costs.graph_bytes // 1000
                task, wave = 1e3 * costs.on_cluster_a_task, 1e3 * costs.on_driver_a_wave
                figures = (
                    f"{t:.1f}" for t in (1e3 * costs.empty_task, costs.whole_pass, task, wave)
                )
                print_row([f"{costs.blocks:,}", *sizes, *figures])
    sys.exit(int(any(max(each) > MAX_GROWTH * each[0] for each in zip(*measured, strict=True))))


@main.command()
@click.option("--blocks", "count", type=click.IntRange(1), default=4000, show_default=True)
@click.option("--wave-size", type=click.IntRange(1), default=4000, show_default=True)
@click.option("--work", default=9.2, show_default=True, help="The workers' seconds in a pass.")
@SCRATCH
def billion(count: int, wave_size: int, work: float, scratch: Path | None) -> None:
    """Is scheduling under a fifth of a pass over a billion rows on 100 workers?

    It fits as many blocks of "bench", of 250 rows each, on a local cluster. Those make as many
    tasks, and send back as many boundary rows. Scheduling is the processor time of the scheduler
    and of the driver, less its settling, as if none of it overlapped with the workers' time.
    """
    from driver import scheduling

    from typoclass.execution.cluster import connect

    with TemporaryDirectory(dir=scratch) as folder, connect("processes", 2) as runner:
        store, result = Path(folder, "data.zarr"), Path(folder, "result.zarr")
        generate(store, "bench", count * 250, "--chunk-rows", 250)
        for _ in range(2):  # the first run loads the kernels
            address = runner.client.scheduler.address
            passes = in_new_process(scheduling, address, store, result, 250, wave_size)
    print_head("Pass", "Scheduler s", "Driver s", "Settling s", "Projected pass s", "Scheduling")
    for n, each in enumerate(passes, 1):
        figures = (f"{seconds:.2f}" for seconds in (*each, sum(each) + work))
        print_row([n, *figures, f"{(each.scheduler + each.driver) / (sum(each) + work):.0%}"])
    spent = sum(each.scheduler + each.driver for each in passes)
    sys.exit(int(5 * spent >= sum(map(sum, passes)) + work * len(passes)))


if __name__ == "__main__":
    main()
