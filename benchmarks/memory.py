"""Does the memory of `typoclass fit` stay flat as the data grow?

Fits the "bench" case (20 float32 columns, 8 clusters) at two sizes, and reads the peak resident
memory of each fitting process. Exits with status 1 unless the larger stays under 1 GB and within
1.25 times the smaller. 50 million rows need about 4 GB of disk. Runs on Linux and macOS.
"""

import json
import os
import subprocess
import sys
import sysconfig
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import click

TYPOCLASS = Path(sysconfig.get_path("scripts"), "typoclass")
MAX_BYTES, MAX_GROWTH = 10**9, 1.25


def run(*arguments: str | Path) -> tuple[bytes, int, float]:
    """Run typoclass; return its standard output, its own peak bytes and its seconds."""
    start = perf_counter()
    with subprocess.Popen([TYPOCLASS, *arguments], stdout=subprocess.PIPE) as child:
        assert child.stdout is not None
        output = child.stdout.read()
        # Unlike RUSAGE_CHILDREN, wait4 leaves out the children that came before.
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        sys.exit(f"typoclass {arguments[0]} ended with status {child.returncode}.")
    return (
        output,
        usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024),
        perf_counter() - start,
    )


def measure(n_rows: int, scratch: Path | None) -> tuple[int, str]:
    """Generate and fit a store; return the fit's peak bytes and a line for the table."""
    with TemporaryDirectory(dir=scratch) as folder:
        store, result = Path(folder, "data.zarr"), Path(folder, "result.zarr")
        run("generate", store, "--case", "bench", "--rows", str(n_rows))
        settings = ["-x", "x", "-y", "y", "-k", "8", "-m", "2", "--json"]
        output, peak, seconds = run("fit", store, *settings, "-o", result)
    fit = json.loads(output)
    return peak, (
        f"| {fit['n_rows']:,} | {peak / 1e6:.0f} | {seconds:.0f} | {fit['passes']} "
        f"| {fit['converged']} | {fit['objective']:.4f} |"
    )


@click.command(help=__doc__)
@click.option("--rows", type=(int, int), default=(5_000_000, 50_000_000), show_default=True)
@click.option(
    "--scratch",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="Where to put the temporary stores.",
)
def main(rows: tuple[int, int], scratch: Path | None) -> None:
    # Compiling takes memory, which would raise the first peak and flatter the ratio.
    measure(50_000, scratch)
    print("| Rows | Peak MB | Seconds | Passes | Converged | Objective |")
    print("|---|---|---|---|---|---|")
    peaks = []
    for n_rows in sorted(rows):
        peak, line = measure(n_rows, scratch)
        peaks.append(peak)
        print(line, flush=True)
    small, large = peaks
    print(f"\nThe larger peak is {large / small:.2f} times the smaller.")
    sys.exit(int(large >= MAX_BYTES or large > MAX_GROWTH * small))


if __name__ == "__main__":
    main()
