"""The targets that hold typoclass against a bare read, a clock or itself."""

import os
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import dask.config
from measuring import TYPOCLASS, in_new_process, run, timed
from workload import CRITERIA, MILLION, Row, Timing, Workload

from typoclass.cli.demo import X, Y
from typoclass.datasets import penguins_path


def at_most(measure: str, ours: float, theirs: float, what: str, most: float) -> Row:
    times = f"{ours:.2f} s", f"{theirs:.2f} s, {what}"
    return Row(measure, *times, f"{ours / theirs:.2f}×", f"≤ {most:g}×", ours <= most * theirs)


def passes(work: Workload) -> Iterator[Row]:
    for n_rows in (8 * MILLION, 40 * MILLION):
        for criterion in CRITERIA:
            _, model = work.fit(n_rows, criterion)
            measure = f"Passes until no row moves, `{criterion}`, {work.rows(n_rows):,} rows"
            ours = f"{model.n_passes_}{'' if model.converged_ else ', not converged'}"
            yield Row(measure, ours, "", "", "≤ 5", model.converged_ and model.n_passes_ <= 5)


def later_pass(work: Workload) -> Iterator[Row]:
    n_rows = 8 * MILLION
    for criterion, most in zip(CRITERIA, (1.75, 2.5), strict=True):
        timing, _ = work.fit(n_rows, criterion)
        measure = f"A later `{criterion}` pass (their median), {work.rows(n_rows):,} rows"
        yield at_most(measure, timing.later_pass, work.read(n_rows), "bare read", most)


def whole_fit(work: Workload) -> Iterator[Row]:
    n_rows = 40 * MILLION
    for criterion in CRITERIA:
        timing, _ = work.fit(n_rows, criterion)
        measure = f"Whole `{criterion}` fit, {work.rows(n_rows):,} rows"
        yield at_most(measure, timing.whole, work.read(n_rows), "bare read", 12)


def _fits_on_threads(folder: Path, scale: float, threads: int) -> list[Timing]:
    with dask.config.set(num_workers=threads):
        work = Workload(folder, scale)
        return [work.fit(8 * MILLION, criterion)[0] for criterion in CRITERIA]


def cores(work: Workload) -> Iterator[Row]:
    allowed = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    if len(allowed) < 2:
        yield Row("Two cores against one", "needs Linux and two cores", "", "", "≥ 1.7×", None)
        return
    # A new process inherits the affinity, and so do the threads of Zarr, Blosc and BLAS in it.
    os.sched_setaffinity(0, allowed[:1])
    try:
        on_one = in_new_process(_fits_on_threads, work.folder, work.scale, 1)
        os.sched_setaffinity(0, allowed[:2])
        on_two = in_new_process(_fits_on_threads, work.folder, work.scale, 2)
    finally:
        os.sched_setaffinity(0, allowed)
    for criterion, one, two in zip(CRITERIA, on_one, on_two, strict=True):
        for what, slow, fast in (
            (f"a later `{criterion}` pass", one.later_pass, two.later_pass),
            (f"whole `{criterion}` fit", one.whole, two.whole),
        ):
            measure = f"Two cores against one, {what}, {work.rows(8 * MILLION):,} rows"
            times = f"{fast:.2f} s", f"{slow:.2f} s, one core"
            yield Row(measure, *times, f"{slow / fast:.2f}×", "≥ 1.7×", slow >= 1.7 * fast)


def ten_times(work: Workload) -> Iterator[Row]:
    for criterion in CRITERIA:
        small, large = (work.fit(n * MILLION, criterion)[0].whole for n in (4, 40))
        measure = f"Ten times the rows, whole `{criterion}` fit"
        yield at_most(measure, large, small, f"{work.rows(4 * MILLION):,} rows", 11)


def first_run(work: Workload) -> Iterator[Row]:
    command = [TYPOCLASS, "fit", penguins_path(), "-x", X, "-y", Y, "-k", 3, "--quiet"]
    with TemporaryDirectory() as cache:
        environment = {"NUMBA_CACHE_DIR": cache}
        first = run(*command, environment=environment).seconds
        later, _ = timed(lambda: run(*command, environment=environment))
        unchecked, _ = timed(lambda: run(*command, "--no-check", environment=environment))
    for what, seconds, most in (
        ("First run, compiling,", first, 20),
        ("Later runs", later, 3),
        ("Later runs with `--no-check`", unchecked, 3),
    ):
        measure = f"{what} on the penguins"
        yield Row(measure, f"{seconds:.1f} s", "", "", f"≤ {most} s", seconds <= most)
