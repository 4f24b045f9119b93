"""Time a call, measure a process, and print a table. Runs on Linux and macOS.

A child's peak memory starts from its parent's, so this module imports nothing heavy, and a script
that reads peaks leaves its own heavy work to `in_new_process`.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any, NamedTuple, Self, TypeVar

import click

T = TypeVar("T")

TYPOCLASS = Path(sysconfig.get_path("scripts"), "typoclass")
MAX_BYTES = 10**9
#: A call that takes less than this is made three times.
CHEAP_SECONDS = 4
SCRATCH = click.option(
    "--scratch",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="Where to put the temporary stores.",
)
UPDATE = click.option(
    "--update",
    "page",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Also put each table in this Markdown page, in place of the one with its first heading.",
)
VERDICTS = {True: "met", False: "missed", None: ""}


class Ended(NamedTuple):
    """A process's standard output, its peak resident bytes and its seconds."""

    output: bytes
    peak: int
    seconds: float


def run(
    *command: object, environment: Mapping[str, str] | None = None, may_refuse: bool = False
) -> Ended:
    """Run a command, with `environment` added to ours; exit if it fails, or refuses unasked."""
    words, start = [str(word) for word in command], perf_counter()
    variables = {**os.environ, **(environment or {})}
    with subprocess.Popen(words, stdout=subprocess.PIPE, env=variables) as child:
        try:
            output = child.stdout.read()
            # Unlike RUSAGE_CHILDREN, wait4 leaves out the children that came before.
            _, status, usage = os.wait4(child.pid, 0)
        except BaseException:
            # It must not go on writing to a folder that is about to be deleted.
            child.kill()
            child.wait()
            raise
        child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode and not (may_refuse and child.returncode == 2):
        sys.exit(f"{Path(words[0]).name} {words[1]} ended with status {child.returncode}.")
    unit = 1 if sys.platform == "darwin" else 1024
    return Ended(output, usage.ru_maxrss * unit, perf_counter() - start)


@cache
def r_has(package: str) -> bool:
    probe = ["Rscript", "-e", f"library({package})"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(probe, capture_output=True).returncode
    )


def generate(store: Path, case: str, n_rows: int, *options: object) -> None:
    """Write a planted store from the command line, without the Bayes rule's labels."""
    run(TYPOCLASS, "generate", store, "--case", case, "--rows", n_rows, "--no-bayes", *options)


def fit_store(store: Path, result: Path, *options: object) -> Ended:
    """Fit `x` and `y` on two axes from the command line. The output is the JSON summary."""
    sets = ["-x", "x", "-y", "y", "-m", 2, "--no-check"]
    return run(TYPOCLASS, "fit", store, *sets, "--json", "-o", result, "--overwrite", *options)


def in_new_process(function: Callable[..., T], *arguments: Any) -> T:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def once(call: Callable[[], T]) -> tuple[float, T]:
    """Return the seconds that a call takes, and its result."""
    start = perf_counter()
    result = call()
    return perf_counter() - start, result


def timed(call: Callable[[], T]) -> tuple[float, T]:
    """Like `once`, but a cheap call is made three times, and the median one is returned."""
    trials = [once(call)]
    if trials[0][0] < CHEAP_SECONDS:
        trials += [once(call), once(call)]
    middle = median(seconds for seconds, _ in trials)
    return next(trial for trial in trials if trial[0] == middle)


class Timed(NamedTuple):
    """A call's median seconds, and what it last returned."""

    seconds: float
    result: Any


def in_turn(*calls: Callable[[], Any], rounds: int = 3) -> list[Timed]:
    """Time calls in turn, as a machine's speed drifts, after one round that compiles."""
    trials = [[once(call) for call in calls] for _ in range(1 + rounds)][1:]
    by_call = zip(*trials, strict=True)
    return [Timed(median(seconds for seconds, _ in each), each[-1][1]) for each in by_call]


def print_large_fits(draw: Callable[[int, int], Mapping[str, Any]], *options: object) -> None:
    """Fit 4 and 40 million rows from Zarr. `draw(n_rows, seed)` gives a chunk of each set."""
    print_head("Rows", "Passes", "Seconds", "Peak MB")
    for n_rows in (4_000_000, 40_000_000):
        with TemporaryDirectory() as folder:
            names = in_new_process(_write_store, store := Path(folder, "rows.zarr"), draw, n_rows)
            sets = [word for name in names for word in (f"-{name}", name)]
            quietly = "--no-check", "--json", "-q", "-o", Path(folder, "fit")
            output, peak, seconds = run(TYPOCLASS, "fit", store, *sets, *options, *quietly)
        print_row([f"{n_rows:,}", json.loads(output)["passes"], f"{seconds:.0f}", peak // 10**6])


def _write_store(path: Path, draw: Callable[..., Mapping[str, Any]], n_rows: int) -> list[str]:
    import zarr

    group, size = zarr.open_group(path), 250_000
    for start in range(0, n_rows, size):
        for name, chunk in draw(size, start).items():
            layout = {"shape": (n_rows, *chunk.shape[1:]), "chunks": chunk.shape}
            group.require_array(name, dtype=chunk.dtype, **layout)[start : start + size] = chunk
    return list(group)


def print_head(*names: str) -> None:
    print("\n" + _head(names), flush=True)


def print_row(cells: Iterable[object]) -> None:
    print(_row(cells), flush=True)


def _head(names: tuple[str, ...]) -> str:
    return f"{_row(names)}\n|{'---|' * len(names)}"


def _row(cells: Iterable[object]) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


class Table:
    """Prints its rows as they come. Once whole, it replaces its older self in `page`, if given."""

    def __init__(self, *names: str, page: Path | None = None) -> None:
        self.page, self.lines = page, [_head(names)]
        self.older = re.compile(rf"(?<=\n\n)\| {re.escape(names[0])} \|.*(\n\|.*)+")
        if page and len(self.older.findall(page.read_text("utf-8"))) != 1:
            sys.exit(f"{page} must have exactly one table whose first heading is {names[0]!r}.")
        print_head(*names)

    def add(self, *cells: object) -> None:
        self.lines.append(_row(cells))
        print_row(cells)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type | None, *_: object) -> None:
        if self.page and not error:
            text = self.older.sub(lambda _: "\n".join(self.lines), self.page.read_text("utf-8"))
            self.page.write_text(text, "utf-8")


def run_parts(description: str, *parts: Callable[[], object]) -> None:
    """Be the command that runs a benchmark's parts, or those named by `--only`."""
    by_name = {part.__name__: part for part in parts}

    @click.command(help=description)
    @click.option("--only", type=click.Choice(list(by_name)), multiple=True, help="Repeatable.")
    def main(only: tuple[str, ...]) -> None:
        for name in only or by_name:
            by_name[name]()

    main()
