"""Is a 2 GB CSV imported in under 1 GB, and in at most twice the time of the bare libraries?

The file has 16 columns of decimals, 3 of whole numbers and one of categories. The baseline is
pyarrow's streaming reader, followed by a Zarr write with the same chunks and codecs. Each runs in
its own process and is timed there, after its imports. Exits with status 1 if a target is missed.
Needs twice the file's size of disk. Runs on Linux and macOS.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import click
from measuring import MAX_BYTES, SCRATCH, print_head, print_row, run

MAX_RATIO = 2

WRITE = """
import sys, numpy as np, pandas as pd
rng, n = np.random.default_rng(0), 50_000
frame = pd.DataFrame({f"x{j}": rng.normal(size=n).round(6) for j in range(16)})
frame[["n0", "n1", "n2"]] = rng.integers(0, 10_000, (n, 3))
frame["kind"] = rng.choice(["north", "south", "east", "west"], n)
header, *lines = frame.to_csv(index=False).encode().splitlines(keepends=True)
with open(sys.argv[1], "wb") as file:
    file.write(header)
    while file.tell() < int(sys.argv[2]):
        file.writelines(lines[i] for i in rng.permutation(n).tolist())
"""
START = """
import sys, time, numpy as np, pandas, pyarrow as pa, pyarrow.compute, pyarrow.csv, zarr
from typoclass.data import block_sizes
from typoclass.tables import import_table
from typoclass.storage import stores
start = time.perf_counter()
"""
END = "\nprint(time.perf_counter() - start)"
OURS = "import_table(sys.argv[1], sys.argv[2])"
BASELINE = """
reader = pa.csv.open_csv(sys.argv[1], convert_options=pa.csv.ConvertOptions(auto_dict_encode=True))
group, chunk = zarr.create_group(sys.argv[2]), sizes.default_block_size([], 8 * len(reader.schema))
arrays = [
    stores.create_array(
        group, name, shape=[0], chunks=[chunk], dimensions=["row"],
        dtype="i2" if name == "kind" else "f8",
    )
    for name in reader.schema.names
]
def write(table):
    for array, column in zip(arrays, table.combine_chunks().columns):
        array.append(np.asarray(getattr(column.chunk(0), "indices", column), array.dtype))
held = reader.schema.empty_table()
for batch in reader:
    held = pa.concat_tables([held, pa.table(batch)])
    if len(held) >= chunk:
        write(held[:chunk])
        held = held[chunk:]
if len(held):
    write(held)
"""


@click.command(help=__doc__)
@click.option("--megabytes", type=click.IntRange(1), default=2000, show_default=True)
@SCRATCH
def main(megabytes: int, scratch: Path | None) -> None:
    python, seconds, peaks = [sys.executable, "-W", "ignore", "-c"], [], []
    with TemporaryDirectory(dir=scratch) as folder:
        table = Path(folder, "table.csv")
        run(*python, WRITE, table, megabytes * 10**6)
        size = table.stat().st_size / 1e6
        print_head(f"Reading {size:,.0f} MB", "Seconds", "MB a second", "Peak MB")
        for name, code in (("pyarrow and Zarr", BASELINE), ("typoclass", OURS)):
            with TemporaryDirectory(dir=folder) as target:
                ended = run(*python, START + code + END, table, Path(target, "data.zarr"))
            seconds.append(took := float(ended.output))
            peaks.append(ended.peak)
            print_row([name, f"{took:.1f}", f"{size / took:.0f}", f"{ended.peak / 1e6:.0f}"])
    ratio = seconds[1] / seconds[0]
    print(f"\nThe import takes {ratio:.2f} times as long as the baseline.")
    sys.exit(ratio > MAX_RATIO or peaks[1] >= MAX_BYTES)


if __name__ == "__main__":
    main()
