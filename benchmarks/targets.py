"""The targets that hold typoclass against a bare read, a clock or itself."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import product
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

import dask.config
import psutil
from measuring import TYPOCLASS, once, run, timed
from workload import CRITERIA, MILLION, K, Row, Workload, bare_read, fit

from typoclass.cli.demo import X, Y
from typoclass.datasets import penguins_path

ROUNDS = 3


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
    n_rows = 40 * MILLION
    for criterion in CRITERIA:
        timing, _ = work.fit(n_rows, criterion)
        measure = f"Whole `{criterion}` fit, {work.rows(n_rows):,} rows"
        yield at_most(measure, timing.whole, work.read(n_rows), "bare read", 12)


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


def _in_turn(call: Callable[[], Any], rounds: int) -> list[list[Any]]:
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
        reads = _in_turn(partial(once, partial(bare_read, store)), ROUNDS)
        seconds = ([each[0] for each in side] for side in reads)
        yield _speed_up(f"a bare read, {rows}", *seconds, target=False)
        for criterion in CRITERIA:
            work.warm(criterion)
            fits = _in_turn(partial(fit, store["x"], store["y"], K, criterion, once), ROUNDS)
            for what, name in (("a later", "later_pass"), ("whole", "whole")):
                seconds = ([getattr(timing, name) for timing, _ in side] for side in fits)
                noun = "fit" if name == "whole" else "pass"
                yield _speed_up(f"{what} `{criterion}` {noun}, {rows}", *seconds)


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
