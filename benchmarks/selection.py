"""How often are the structure check and `select` wrong? Makes the tables of docs/benchmarks.md.

alarms: tables of one population, at 500 and 3,000 rows, under each criterion. The checked fit has
2 to 6 clusters in turn, and `select` tries 1 to 4. At most 5% may be called real, and at most 20%
of any kind.

planted: 3,000 rows under `mixture`. `select` tries 1 to 6. Nine in ten must be right.

real: tables with known classes, by `pca` with the true k. At least eight of the first eleven must
be real. Needs R with mclust and mlbench for four of them.

faint: `crossing` with weaker correlations, checked on more and more rows.

The thresholds were set on seeds under 100, and with those eleven tables in view.
Exits with status 1 if a target is missed.
"""

import sys
import warnings
from collections.abc import Sequence
from itertools import product
from time import perf_counter

import click
import numpy as np
from labelled import HELD_BACK, IN_R, SEEN
from measuring import Table, r_has
from populations import KINDS

from typoclass import TypoclassWarning, TypologicalCCA, TypologicalPCA, select
from typoclass.datasets import planted
from typoclass.datasets.planted import CASES, Case, draw

CRITERIA, ROWS = ("diday", "likelihood", "mixture"), (500, 3000)


def alarms(seeds: range, kinds: Sequence[str]) -> bool:
    rates = []
    heads = [f"Called real, `{criterion}`" for criterion in CRITERIA]
    with Table("One population", *heads, "Unclear", "`select` says over 1") as table:
        for kind in kinds:
            real, unclear, several = dict.fromkeys(CRITERIA, 0), 0, 0
            for seed, n, criterion in product(seeds, ROWS, CRITERIA):
                x, y = np.hsplit(KINDS[kind](np.random.default_rng([seed, n]), n), [5])
                model = TypologicalCCA(2 + seed % 5, criterion=criterion, random_state=seed)
                structure = model.fit(x, y).check_structure()
                real[criterion] += structure.real
                unclear += structure.verdict == "unclear"
                several += select(model, x, y, range(1, 5), stability=False).best_k > 1
            runs = len(seeds) * len(ROWS)
            of_all = (f"{count}/{runs * len(CRITERIA)}" for count in (unclear, several))
            table.add(kind, *(f"{count}/{runs}" for count in real.values()), *of_all)
            rates.append(np.array([sum(real.values()), several]) / runs / len(CRITERIA))
    return bool(np.mean(rates, axis=0).max() <= 0.05 and np.max(rates) <= 0.2)


def planted_cases(seeds: range) -> bool:
    met = True
    with Table("Planted", "Real", "Relations differ", "Right k", "Right k by BIC") as table:
        for case in ("crossing", "unequal", "shifted"):
            k, counts = CASES[case].n_clusters, np.zeros(4, int)
            for seed in seeds:
                x, y = planted(case, 3000, seed=seed)[:2]
                model = TypologicalCCA(k, criterion="mixture", random_state=seed).fit(x, y)
                structure, chosen = model.check_structure(), select(model, x, y, stability=False)
                by_bic = min(chosen.candidates, key=lambda each: each.bic).k
                counts += (
                    structure.real,
                    structure.relations_differ,
                    chosen.best_k == k,
                    by_bic == k,
                )
            table.add(f"`{case}`", *(f"{count}/{len(seeds)}" for count in counts))
            met &= 10 * counts[[0, 2]].min() >= 9 * len(seeds)
    return bool(met)


def real_tables() -> bool:
    passed = 0
    with Table("Table", "Verdict", "Gap", "Margin", "Seconds") as table:
        for name, source in (SEEN | HELD_BACK).items():
            if source.package in IN_R and not r_has(source.package):
                click.echo(f"{name} is left out: it needs R and {source.package}.", err=True)
                continue
            rows, truth = source.load()
            model, start = TypologicalPCA(truth.nunique()).fit(rows), perf_counter()
            found = model.check_structure()
            figures = found.gap, found.margin, perf_counter() - start
            table.add(name, str(found.verdict), *(f"{figure:z.2f}" for figure in figures))
            passed += found.real and name in SEEN
    return passed >= 8


def faint(seeds: range) -> bool:
    sizes = (500, 2000, 20_000)
    with Table("Correlation", *(f"Real on {n:,} rows" for n in sizes)) as table:
        for correlation in (0.8, 0.7, 0.6):
            case, counts = Case((1 / 3,) * 3, 5, 4, correlation=correlation), np.zeros(3, int)
            for seed in seeds:
                drawn = draw(case, sizes[-1], seed, block=0, bayes=False)
                x, y = drawn["x"], drawn["y"]
                model = TypologicalCCA(3, criterion="mixture", random_state=seed).fit(x, y)
                counts += [model.check_structure(x, y, n_rows=n).real for n in sizes]
            table.add(correlation, *(f"{count}/{len(seeds)}" for count in counts))
    return True


@click.command(help=__doc__)
@click.option("--only", type=click.Choice(["alarms", "planted", "real", "faint"]), multiple=True)
@click.option("--kind", "kinds", type=click.Choice(list(KINDS)), multiple=True, default=list(KINDS))
@click.option("--seeds", "count", type=click.IntRange(1), default=10, show_default=True)
@click.option("--first-seed", type=click.IntRange(0), default=1000, show_default=True)
def main(only: Sequence[str], kinds: Sequence[str], count: int, first_seed: int) -> None:
    warnings.simplefilter("ignore", TypoclassWarning)
    seeds = range(first_seed, first_seed + count)
    parts = {
        "alarms": lambda: alarms(seeds, kinds),
        "planted": lambda: planted_cases(seeds),
        "real": real_tables,
        "faint": lambda: faint(seeds),
    }
    met = [parts[name]() for name in only or parts]
    sys.exit(int(not all(met)))


if __name__ == "__main__":
    main()
