"""The targets that hold typoclass against a bare read, a clock or itself."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import product
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

import dask.config
import psutil
from driver import own_peak
from measuring import TYPOCLASS, in_new_process, once, run
from workload import CRITERIA, MILLION, K, Row, Workload, bare_read, fit

from typoclass.cli.demo import X, Y
from typoclass.datasets import penguins_path

ROUNDS = 3
#: Runs a command, and then names the modules that it imported from other packages.
LISTING = """
import sys
from typoclass.cli import main
main(standalone_mode=False)
specs = [getattr(module, "__spec__", None) for module in list(sys.modules.values())]
print(*(s.name for s in specs if s and s.has_location and not s.name.startswith("typoclass")))
"""
#: Imports them, with the collector held back as the command line holds it.
IMPORTING = """
import gc, importlib, sys
gc.set_threshold(100_000)
for name in sys.argv[1:]:
    if name not in sys.modules:
        try:
            importlib.import_module(name)
        except ImportError:  # an extension that is listed under a short name
            pass
gc.freeze()
"""


def at_most(measure: str, ours: float, theirs: float, what: str, most: float | None) -> Row:
    times = f"{ours:.2f} s", f"{theirs:.2f} s, {what}"
    verdict = (f"≤ {most:g}×", ours <= most * theirs) if most else ("none", None)
    return Row(measure, *times, f"{ours / theirs:.2f}×", *verdict)


def passes(work: Workload) -> Iterator[Row]:
    for millions, criterion in [*product((8, 40), CRITERIA), *product((2, 8, 40), ["mixture"])]:
        n_rows = millions * MILLION
        timing, model = work.fit(n_rows, criterion)
        rows, soft = f"{work.rows(n_rows):,} rows", criterion == "mixture"
        measure = f"Passes {'to converge' if soft else 'until no row moves'}, `{criterion}`, {rows}"
        ours = f"{model.n_passes_}{'' if model.converged_ else ', not converged'}"
        yield Row(measure, ours, "", "", "≤ 5", model.converged_ and model.n_passes_ <= 5)
        if soft:
            measure = f"Whole `{criterion}` fit, {rows}"
            yield at_most(measure, timing.whole, work.read(n_rows), "bare read", None)


def later_pass(work: Workload) -> Iterator[Row]:
    """Reads and fits alternate: each is brief, and a machine's speed drifts."""
    n_rows = 8 * MILLION
    store = work.store(n_rows)
    work.read(n_rows)
    for criterion, most in zip(CRITERIA, (1.75, 2.5), strict=True):
        work.warm(criterion)
        reads, passes = [], []
        for _ in range(2 * ROUNDS + 1):
            passes.append(fit(store["x"], store["y"], K, criterion, once)[0].later_pass)
            reads.append(once(partial(bare_read, store))[0])
        measure = f"A later `{criterion}` pass (their median), {work.rows(n_rows):,} rows"
        yield at_most(measure, median(passes), median(reads), "bare read", most)


def whole_fit(work: Workload) -> Iterator[Row]:
    """Reads and fits alternate."""
    n_rows = 40 * MILLION
    store = work.store(n_rows)
    work.read(n_rows)
    for criterion, most in {"diday": 4.5, "likelihood": 6, "mixture": 7}.items():
        work.warm(criterion)
        reads, fits = [], []
        for _ in range(ROUNDS):
            reads.append(once(partial(bare_read, store))[0])
            fits.append(fit(store["x"], store["y"], K, criterion, once))
        timing, _ = work.fits[n_rows, criterion] = sorted(fits, key=lambda each: each[0])[
            ROUNDS // 2
        ]
        measure = f"Whole `{criterion}` fit, {work.rows(n_rows):,} rows"
        yield at_most(measure, timing.whole, median(reads), "bare read", most)


@contextmanager
def _confined(count: int) -> Iterator[None]:
    """Hold every thread of this process, Zarr's and BLAS's too, to `count` cores."""

    def allow(cpus: Iterable[int]) -> None:
        for thread in psutil.Process().threads():
            os.sched_setaffinity(thread.id, cpus)

    allowed = sorted(os.sched_getaffinity(0))
    allow(allowed[:count])
    try:
        with dask.config.set(num_workers=count):
            yield
    finally:
        allow(allowed)


def _by_cores(call: Callable[[], Any], rounds: int) -> list[list[Any]]:
    """Return the outcomes on one core and on two. They alternate, as a machine's speed drifts."""
    outcomes = [[], []]
    for _, count in product(range(rounds), (1, 2)):
        with _confined(count):
            outcomes[count - 1].append(call())
    return outcomes


def _speed_up(what: str, one: Iterable[float], two: Iterable[float], target: bool = True) -> Row:
    slow, fast = median(one), median(two)
    cells = f"{fast:.2f} s", f"{slow:.2f} s, one core", f"{slow / fast:.2f}×"
    verdict = ("≥ 1.7×", slow >= 1.7 * fast) if target else ("none", None)
    return Row(f"Two cores against one, {what}", *cells, *verdict)


def cores(work: Workload) -> Iterator[Row]:
    if not hasattr(os, "sched_getaffinity") or len(os.sched_getaffinity(0)) < 2:
        yield Row(
            "Two cores against one", "skipped", "needs Linux and two cores", "", "≥ 1.7×", None
        )
        return
    for n_rows in (8 * MILLION, 40 * MILLION):
        store, rows = work.store(n_rows), f"{work.rows(n_rows):,} rows"
        work.read(n_rows)
        reads = _by_cores(partial(once, partial(bare_read, store)), ROUNDS)
        seconds = ([each[0] for each in side] for side in reads)
        yield _speed_up(f"a bare read, {rows}", *seconds, target=False)
        for criterion in (*CRITERIA, "mixture"):
            work.warm(criterion)
            fits = _by_cores(partial(fit, store["x"], store["y"], K, criterion, once), ROUNDS)
            for what, name in (("a later", "later_pass"), ("whole", "whole")):
                seconds = ([getattr(timing, name) for timing, _ in side] for side in fits)
                noun = "fit" if name == "whole" else "pass"
                yield _speed_up(f"{what} `{criterion}` {noun}, {rows}", *seconds)


def _peak_of_fit(store: Any, criterion: str) -> int:
    """Return what a fit adds to the resident bytes, once its input and its kernels are loaded."""
    x, y = store["x"][:], store["y"][:]
    fit(x[: len(x) // 80], y[: len(x) // 80], K, criterion, once)
    Path("/proc/self/clear_refs").write_text("5")  # the peak begins anew
    before = own_peak()
    fit(x, y, K, criterion, once)
    return own_peak() - before


def beyond_the_input(work: Workload) -> Iterator[Row]:
    """A label takes ten bytes: eight in `labels_`, and two in the result."""
    store = work.store(8 * MILLION)
    n_rows, block = store["x"].shape[0], 2 * store["x"].blocks[0].nbytes
    for criterion in (*CRITERIA, "mixture") if sys.platform == "linux" else ():
        peak = in_new_process(_peak_of_fit, store, criterion)
        blocks = (peak - 10 * n_rows) / block
        measure = f"Memory beyond {n_rows:,} rows in memory, `{criterion}`"
        ours = f"{peak / 1e6:.0f} MB: the labels and {blocks:.1f} blocks"
        yield Row(measure, ours, "", "", "≤ 6 blocks", blocks <= 6)


def ten_times(work: Workload) -> Iterator[Row]:
    for criterion in CRITERIA:
        small, large = (work.fit(n * MILLION, criterion)[0].whole for n in (4, 40))
        measure = f"Ten times the rows, whole `{criterion}` fit"
        yield at_most(measure, large, small, f"{work.rows(4 * MILLION):,} rows", 11)


def first_run(work: Workload) -> Iterator[Row]:
    """Later runs alternate with a process that imports the same modules of other packages."""
    words = ["fit", str(penguins_path()), "-x", X, "-y", Y, "-k", "3", "--quiet"]
    with TemporaryDirectory() as cache:
        # Without bytecode, every run would compile its imports.
        environment = {"NUMBA_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": ""}
        first = run(TYPOCLASS, *words, environment=environment).seconds
        listing = run(sys.executable, "-c", LISTING, *words, environment=environment).output
        commands = [
            [sys.executable, "-c", IMPORTING, *listing.decode().splitlines()[-1].split()],
            [TYPOCLASS, *words],
            [TYPOCLASS, *words, "--no-check"],
        ]
        rounds = [
            [run(*each, environment=environment).seconds for each in commands] for _ in range(9)
        ]
    imports, later, unchecked = map(median, zip(*rounds, strict=True))
    yield Row(
        "First run on the penguins, compiling", f"{first:.1f} s", "", "", "≤ 20 s", first <= 20
    )
    yield at_most("A later run", later, imports, "importing its libraries", 1.5)
    yield at_most("The same with `--no-check`", unchecked, imports, "importing them", None)
