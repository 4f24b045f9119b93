"""Time `import` and `inspect` on wide tables: python benchmarks/wide_tables.py [ROWSxCOLUMNS ...]

Each table has an id, a class and its numbers to three decimals. Times are of the whole command.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

SHAPES = ["50x2000", "50x100000", "2000x20000"]


def write(folder: Path, n_rows: int, width: int) -> None:
    thousandths = np.random.default_rng(0).integers(0, 10_000, (n_rows, width), np.int16)
    spelt = np.array([f"{value / 1000:.3f}" for value in range(10_000)], object)
    names = ["id", "kind", *(f"gene_{j}" for j in range(width))]
    ids, kinds = [f"s{i}" for i in range(n_rows)], ["ab"[i % 2] for i in range(n_rows)]
    with open(folder / "t.csv", "w") as file:
        print(",".join(names), file=file)
        for *first, row in zip(ids, kinds, thousandths, strict=True):
            print(",".join([*first, *spelt[row]]), file=file)
    columns = [ids, kinds, *(column / 1000 for column in thousandths.T)]
    pq.write_table(pa.table(columns, names), folder / "t.parquet", use_dictionary=False)


def timed(*words: str | Path) -> str:
    start = time.perf_counter()
    command = subprocess.Popen(
        [sys.executable, "-m", "typoclass", *words], stdout=subprocess.DEVNULL
    )
    _, status, used = os.wait4(command.pid, 0)
    if status:
        raise SystemExit(f"{words[0]} failed")
    wall, cpu = time.perf_counter() - start, used.ru_utime + used.ru_stime
    return f"{wall:.1f} s, {cpu:.1f} s of CPU, {used.ru_maxrss / 1024:.0f} MB"


if __name__ == "__main__":
    from concurrent.futures import ProcessPoolExecutor

    for shape in sys.argv[1:] or SHAPES:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            with ProcessPoolExecutor(1) as pool:  # a command's peak starts from this process's
                pool.submit(write, folder, *map(int, shape.split("x"))).result()
            for file in (folder / "t.csv", folder / "t.parquet"):
                cost = timed("import", file, folder / "d.zarr", "--overwrite")
                size = file.stat().st_size / 1e6
                print(f"{shape} import {file.name} ({size:.0f} MB): {cost}", flush=True)
            print(f"{shape} inspect t.csv: {timed('inspect', folder / 't.csv')}", flush=True)
